"""`nnbsde query`: a saved run's value, hedge and control at one time and state."""

from argparse import Namespace
from dataclasses import asdict
from typing import Any

from nnbsde.cli.printing import show
from nnbsde.cli.saved_run import saved_solutions
from nnbsde.errors import InputError
from nnbsde.finance.desk.hedging import hedge, named_state
from nnbsde.finance.model.contract import Contract
from nnbsde.finance.terms.times import duration
from nnbsde.report.tables import Table, hedge_table


def run(options: Namespace) -> None:
    solutions = saved_solutions(options)
    if not all("=" in state for state in options.states):
        raise InputError("give states as NAME=VALUE, as in ACME=95")
    states = dict(state.rsplit("=", 1) for state in options.states)
    if isinstance(solutions[0].problem, Contract):
        hedges = {s.result.side: hedge(s, options.time, states) for s in solutions}
        data: dict[str, Any] = {
            side: asdict(h) | {"correlation": {", ".join(k): v for k, v in h.correlation.items()}}
            for side, h in hedges.items()
        }
        show(options, data, hedge_table(hedges))
        return
    t = duration(options.time, "time")
    x = named_state(solutions[0].problem, t, states)
    answers = ("value", "gradient", "control")
    data = {s.result.side: {a: getattr(s, a)(t, x).tolist() for a in answers} for s in solutions}
    columns = [[side["value"], *side["gradient"], *side["control"]] for side in data.values()]
    controls = range(solutions[0].problem.controls.dim)
    names = [
        "value",
        *(f"gradient {i}" for i in range(len(x))),
        *(f"control {i}" for i in controls),
    ]
    rows = [[name, *(f"{column[i]:.6g}" for column in columns)] for i, name in enumerate(names)]
    show(options, data, Table(["", *data], rows))
