"""The actions that need no training: each takes the parsed options."""

import json
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

from nnbsde.cli.outputs import comparison_hedge, leg_prices
from nnbsde.cli.request import own_object
from nnbsde.cli.run_folder import RunFolder
from nnbsde.errors import InputError
from nnbsde.finance.desk import backtest as backtesting
from nnbsde.finance.desk.finite_difference import finite_difference
from nnbsde.finance.desk.hedging import hedge, named_state
from nnbsde.finance.model.contract import Contract
from nnbsde.finance.terms import fields
from nnbsde.finance.terms.summary import contract_summary
from nnbsde.report.page import render_page
from nnbsde.report.tables import Table, backtest_table, hedge_table, side_label
from nnbsde.runtime.atomic import write_atomically
from nnbsde.runtime.settings import count
from nnbsde.solution import record_of


def _show(options: Namespace, data: Any, table: object) -> None:
    print(json.dumps(data, indent=2) if options.json else table)


def check(options: Namespace) -> None:
    for term, text in contract_summary(Contract.from_file(options.contract)):
        print(f"{term}: {text}")


def query(options: Namespace) -> None:
    solutions = RunFolder(Path(options.run)).solutions(options.side)
    if not all("=" in state for state in options.states):
        raise InputError("give states as NAME=VALUE, as in ACME=95")
    states = dict(state.rsplit("=", 1) for state in options.states)
    if isinstance(solutions[0].problem, Contract):
        hedges = {s.result.side: hedge(s, options.time, states) for s in solutions}
        data: dict[str, Any] = {
            side: asdict(h) | {"correlation": {", ".join(k): v for k, v in h.correlation.items()}}
            for side, h in hedges.items()
        }
        _show(options, data, hedge_table(hedges))
        return
    t = fields.number(options.time, "time")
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
    _show(options, data, Table(["", *data], rows))


def evaluate(options: Namespace) -> None:
    problem = options.problem and own_object({"_target_": options.problem}, "--problem")
    data, rows = {}, []
    for solution in RunFolder(Path(options.run)).solutions(options.side, problem):
        if not record_of(solution).can_simulate:
            raise InputError("this run solved a problem of your own; add --problem MODULE.CLASS")
        p2 = solution.evaluate(options.paths, seed=options.seed, n_substeps=options.substeps)
        side, (low, high) = solution.result.side, p2.interval
        data[side] = {"policy_value": p2.value, "policy_stderr": p2.stderr, "n_paths": p2.n_paths}
        cells = f"{p2.value:.6g} +- {p2.stderr:.2g}", f"[{low:.6g}, {high:.6g}]", f"{p2.n_paths:,}"
        rows.append([side, *cells])
    _show(options, data, Table(["", "P2, policy", "95% interval", "paths"], rows))


def backtest(options: Namespace) -> None:
    folder = RunFolder(Path(options.run))
    solutions = folder.solutions(options.side)
    if (mid := comparison_hedge(folder, solutions[0])) is None:
        raise InputError("a backtest needs a contract, solved with solver.dispersion above 0")
    tests = [
        backtesting.backtest(solution, n_paths=options.paths, seed=options.seed, mid=mid)
        for solution in solutions
    ]
    text = "\n\n".join(f"{side_label(t.side, True)}\n{backtest_table(t)}" for t in tests)
    _show(options, {test.side: test.summary() for test in tests}, text)


def report(options: Namespace) -> None:
    folder = RunFolder(Path(options.run))
    contents, solutions = folder.read("result.json"), folder.solutions()
    mid = comparison_hedge(folder, solutions[0])
    path = Path(options.output or folder.path / "report.html")
    if path.suffix not in (".html", ".htm"):
        raise InputError(f"--output must name an .html file, not {path}")
    write_atomically(path, render_page(contents["title"], solutions, leg_prices(contents), mid))
    print(f"report: {path}")


def grid(options: Namespace) -> None:
    contract, n_nodes = Contract.from_file(options.contract), count(options.nodes, "--nodes", 11)
    rows, spot = [], contract.assets[0].spot
    for side in ("upper", "lower"):
        solved = finite_difference(contract, side, n_nodes=n_nodes)
        figures = solved.value(spot), solved.delta(spot)
        rows.append([side_label(side, True), *(f"{figure:.5g}" for figure in figures)])
    print(Table(["", "price", "delta"], rows))
