"""`nnbsde risk`: the price's slope in every input and when the trade ends, or else scenarios."""

import os
import shutil
import sys
from argparse import Namespace
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from nnbsde.cli.printing import show
from nnbsde.cli.saved_run import for_each_side, saved_solutions
from nnbsde.errors import InputError
from nnbsde.finance.desk.hedging import contract_of
from nnbsde.finance.desk.marking import require_movable
from nnbsde.finance.desk.risk import Risk, risk
from nnbsde.finance.desk.scenarios import Outcome, priced, scenario_tasks
from nnbsde.finance.desk.sensitivities import Sensitivity, sensitivities
from nnbsde.finance.model.contract import terms_of
from nnbsde.jobs.finished_tasks import KeptTask
from nnbsde.report.desk_tables import band_table, ending_table
from nnbsde.report.quote_tables import scenario_table, sensitivity_table
from nnbsde.runtime.atomic import write_atomically
from nnbsde.runtime.executor import on_cluster
from nnbsde.runtime.settings import count
from nnbsde.solution import Solution


def run(options: Namespace) -> None:
    if options.scenarios:
        return _run_scenarios(options)
    for flag in (each for each in ("output", "scheduler") if getattr(options, each)):
        raise InputError(f"--{flag} is for --scenarios; add those, or drop it")
    solutions = saved_solutions(options)
    sample = {"seed": options.seed} | ({"n_paths": options.paths} if options.paths else {})
    risks = [risk(solution, **sample) for solution in solutions]
    slopes = {} if options.quick else _slopes(solutions, sample)
    terms = terms_of(contract_of(solutions[0]))
    tables = [band_table(risks, terms), ending_table(risks, terms)]
    tables += [sensitivity_table(slopes, terms)] if slopes else []
    data = {each.side: _plain(each, slopes.get(each.side, [])) for each in risks}
    return show(options, data, "\n\n".join(map(str, filter(None, tables))), [risks, slopes])


def _slopes(solutions: list[Solution], sample: dict[str, Any]) -> dict[str, list[Sensitivity]]:
    try:
        require_movable(solutions[0], "each")
    except InputError as error:  # the other tables need less
        print(f"warning: there are no sensitivities by simulation: {error}", file=sys.stderr)
        return {}
    if sys.stderr.isatty():
        print("simulating every input; --quick leaves that out", file=sys.stderr, flush=True)
    found = for_each_side([partial(sensitivities, s, **sample) for s in solutions])
    return {solution.result.side: own for solution, own in zip(solutions, found, strict=True)}


def _plain(found: Risk, slopes: list[Sensitivity]) -> dict[str, Any]:
    between = found.ending_between_dates
    return {
        "bands": [
            band._asdict() | {"low": band.low and asdict(band.low), "high": asdict(band.high)}
            for band in found.bands
        ],
        "endings": [{"time": t, **asdict(chance)} for t, chance in found.endings.items()],
        "ending_between_dates": between and asdict(between),
        "calls": [{"time": t, **asdict(chance)} for t, chance in found.calls.items()],
        "sensitivities": [each._asdict() for each in slopes],
    }


def _run_scenarios(options: Namespace) -> None:
    from nnbsde.plots import scenario_map  # matplotlib, which the other tables do not need
    from nnbsde.plots.canvas import png

    run = Path(options.run)
    path = Path(options.output or (run.parent if run.is_file() else run) / "scenarios.png")
    if path.suffix != ".png":
        raise InputError(f"--output must name a .png file, not {path}")
    if options.paths:
        raise InputError("--paths is not for --scenarios, which take the run's own; drop it")
    solutions, seed = saved_solutions(options), count(options.seed, "--seed", 0)
    kept = run / "finished_scenarios" if run.is_dir() and os.access(run, os.W_OK) else None
    sides = [
        partial(_priced, scenario_tasks(s, options.scenarios, seed, kept), s) for s in solutions
    ]
    with on_cluster(options.scheduler):
        found = for_each_side(sides)
    outcomes = {s.result.side: own for s, own in zip(solutions, found, strict=True)}
    for side, own in outcomes.items():
        for each in own:
            for text in each.warnings:
                print(f"warning ({side}, {each.name}): {text}", file=sys.stderr)
    data = {side: {"scenarios": [each._asdict() for each in own]} for side, own in outcomes.items()}
    show(options, data, scenario_table(outcomes), outcomes)
    write_atomically(path, png(scenario_map(outcomes)))
    if kept:
        shutil.rmtree(kept, ignore_errors=True)
    print(f"heat map: {path}", file=sys.stderr if options.json else sys.stdout)


def _priced(tasks: list[tuple[str, KeptTask]], solution: Solution) -> list[Outcome]:
    def progress(done: int, _: int) -> None:
        line = f"{solution.result.side}: {done} of {len(tasks)} scenarios\n"
        print(line, end="", file=sys.stderr, flush=True)  # one write, as the sides share it

    return priced(tasks, solution, progress)
