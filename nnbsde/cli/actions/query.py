"""`nnbsde query`: a saved run's value, hedge and control, at one state or on a ladder of them."""

import csv
import sys
from argparse import Namespace
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from nnbsde.cli.printing import show
from nnbsde.cli.saved_run import saved_solutions
from nnbsde.errors import InputError
from nnbsde.finance.desk.hedging import Hedge, hedges
from nnbsde.finance.desk.ladder import USUAL_RANGE, ladder_states
from nnbsde.finance.desk.states import state_names
from nnbsde.finance.model.contract import Contract
from nnbsde.finance.terms.formula.parser import EACH
from nnbsde.finance.terms.times import duration, years
from nnbsde.problem.base import ControlProblem
from nnbsde.report.desk_tables import hedge_tables, ladder_columns, ladder_table
from nnbsde.report.tables import Table
from nnbsde.solution import Solution

Answers = dict[str, list[dict[str, Any]]]  # for each side, one entry for each state
Columns = dict[str, list[float]]


def run(options: Namespace) -> None:
    if options.xlsx and (options.csv or options.check):
        raise InputError("--xlsx goes with neither --csv nor --check; drop one")
    if options.csv and options.json:
        raise InputError("give --csv or --json, not both")
    if not all("=" in state for state in options.states):
        raise InputError("give states as NAME=VALUE, as in ACME=95")
    solutions = saved_solutions(options)
    problem, given = solutions[0].problem, dict(state.rsplit("=", 1) for state in options.states)
    is_ladder = any(":" in value for value in given.values())
    if options.ladder and not is_ladder:
        if not isinstance(problem, Contract):
            raise InputError("--ladder is for contracts; give a range, as in x0=0:2:0.5")
        given, is_ladder = given | {EACH: USUAL_RANGE}, True
    is_contract = isinstance(problem, Contract)
    today = problem.valuation_date if isinstance(problem, Contract) else None
    t = years(options.time, "time", today) if is_contract else duration(options.time, "time")
    x, ended = ladder_states(problem, t, given)
    if options.check:
        if is_ladder or options.csv or ended[0]:
            raise InputError("--check takes one state of a live trade; drop the ladder or --csv")
        return show(options, *_checked(solutions, t, x[0], options))
    if is_contract:
        found = {solution.result.side: hedges(solution, t, x, ended) for solution in solutions}
        answers, columns, table = _for_a_contract(found, problem, x, is_ladder)
    elif options.xlsx:
        raise InputError("--xlsx is for contracts; use --csv")
    else:
        answers, columns, table = _for_any_problem(solutions, t, x, is_ladder)
    states = dict(zip(state_names(problem), x.T.tolist(), strict=True))
    if options.csv:
        # A fixed word comes first, so that a spreadsheet takes no name for a formula.
        columns = {f"state {name}": values for name, values in states.items()} | columns
        rows = ([f"{value:.9g}" for value in row] for row in zip(*columns.values(), strict=True))
        csv.writer(sys.stdout, lineterminator="\n").writerows([columns, *rows])
        return
    entries = [{side: each[i] for side, each in answers.items()} for i in range(len(x))]
    ladder = [
        {"state": {name: values[i] for name, values in states.items()}} | entry
        for i, entry in enumerate(entries)
    ]
    show(options, ladder if is_ladder else entries[0], table, found if is_contract else None)


def _checked(
    solutions: list[Solution], t: float, x: Tensor, options: Namespace
) -> tuple[dict[str, Any], Table]:
    problem, data, rows = solutions[0].problem, {}, []
    word = "delta" if isinstance(problem, Contract) else "gradient"
    names = ["value", *(f"{word} {name}" for name in state_names(problem))]
    for s in solutions:
        found = s.check(t, x, n_paths=options.paths, seed=options.seed)
        fitted = [float(s.value(t, x)), *s.gradient(t, x).tolist()]
        data[s.result.side] = own = {
            name: {"fitted": fit, "simulated": each.value, "stderr": each.stderr}
            for name, fit, each in zip(names, fitted, [found.value, *found.gradient], strict=True)
            if each
        }
        rows += [
            [f"{s.result.side} {name}", *map("{:.{}g}".format, figures.values(), (6, 6, 2))]
            for name, figures in own.items()
        ]
    return data, Table(["", "fitted", "simulated", "standard error"], rows)


def _for_a_contract(
    found: dict[str, list[Hedge]], contract: ControlProblem, x: Tensor, is_ladder: bool
) -> tuple[Answers, Columns, object]:
    answers = {
        side: [
            asdict(h) | {"correlation": {", ".join(k): v for k, v in h.correlation.items()}}
            for h in each
        ]
        for side, each in found.items()
    }
    if is_ladder:
        tables = [ladder_table(contract, x, found)]
    else:
        tables = hedge_tables({side: each[0] for side, each in found.items()})
    return answers, ladder_columns(found), "\n\n".join(map(str, tables))


def _for_any_problem(
    solutions: list[Solution], t: float, x: Tensor, is_ladder: bool
) -> tuple[Answers, Columns, object]:
    answers, columns, cells = {}, Columns(), []
    for s in solutions:
        side, parts = s.result.side, (s.value(t, x), s.gradient(t, x), s.control(t, x))
        rows = zip(*(part.tolist() for part in parts), strict=True)
        answers[side] = [{"value": v, "gradient": g, "control": a} for v, g, a in rows]
        names = ["value", *(f"gradient {i}" for i in range(x.shape[1]))]
        names += [f"control {i}" for i in range(parts[2].shape[1])]
        figures = torch.column_stack(parts).T.tolist()
        columns |= {f"{side} {name}": each for name, each in zip(names, figures, strict=True)}
        cells.append([f"{each[0]:.6g}" for each in figures])
    if not is_ladder:
        return (
            answers,
            columns,
            Table(["", *answers], [*map(list, zip(names, *cells, strict=True))]),
        )
    states = zip(state_names(solutions[0].problem), x.T.tolist(), strict=True)
    shown = {name: values for name, values in states if len(set(values)) > 1} | columns
    lines = [[f"{value:.6g}" for value in row] for row in zip(*shown.values(), strict=True)]
    return answers, columns, Table(list(shown), lines)
