"""`nnbsde reprice`: marks a saved run's trade in a new market, as a new run."""

import contextlib
from argparse import Namespace
from functools import partial
from importlib import import_module
from itertools import cycle
from pathlib import Path
from typing import Any

import yaml

from nnbsde.cli.monitor import CommandMonitor, erase_bars
from nnbsde.cli.printing import print_summary
from nnbsde.cli.result_file import result_file
from nnbsde.cli.run_folder import RunFolder
from nnbsde.cli.saved_run import for_each_side, saved_solutions
from nnbsde.errors import InputError
from nnbsde.evaluation.result import Result
from nnbsde.experiments.catalogue import load, solution_path
from nnbsde.finance.desk.reference import reference_beside
from nnbsde.finance.desk.reprice import repriced, trade_in
from nnbsde.finance.model.contract import Contract
from nnbsde.runtime.atomic import write_atomically
from nnbsde.runtime.monitor import reporting_to
from nnbsde.runtime.settings import count
from nnbsde.runtime.startup import collector_paused, reuse_freed_memory
from nnbsde.simulation.estimate import Estimate
from nnbsde.solution import Solution


def run(options: Namespace) -> None:
    reuse_freed_memory()
    old, new = RunFolder(Path(options.run)), RunFolder(Path(options.out).expanduser().resolve())
    if new.path == old.path.resolve():
        raise InputError("--out is the run itself; give a new folder")
    seed, earlier = count(options.seed, "--seed", 0), old.read("result.json")
    solutions, config = saved_solutions(options), old.recorded_config()
    # The sides share one trade, unless each was solved for its own value of a parameter.
    n_trades = 1 if solutions[0].result.solved is None else len(solutions)
    contracts = [trade_in(solution, options.market) for solution in solutions[:n_trades]]
    has_report, source = config.get("report", True), {"repriced": str(old.path.resolve())}
    with new.locked():
        new.claim(source, resume=False, overwrite=options.overwrite, how="--overwrite")
        config |= source | {"market": options.market, "seed": seed}
        write_atomically(new.path / "config.yaml", yaml.safe_dump(config, sort_keys=False))
        tasks = [
            partial(_mark, solution, contract, new, options.retrain, seed, line)
            for line, (solution, contract) in enumerate(zip(solutions, cycle(contracts)))
        ]
        try:
            marks = for_each_side(solutions, tasks, _import_report if has_report else None)
        finally:
            erase_bars()
        results = [result for result, _ in marks]
        reference = marks[0][1] if n_trades == 1 else None
        contents = result_file(contracts[0], results, reference, earlier["title"])
        if has_report:
            _write_report(new, contents, results)
        new.write("result.json", contents)
    print_summary(new, options.json)


def _mark(
    old: Solution, contract: Contract, folder: RunFolder, retrain: bool, seed: int, line: int
) -> tuple[Result, Estimate | None]:
    """The first side also finds the reference."""
    side = old.result.side
    monitor = CommandMonitor(side, folder.curves(side), line)
    with contextlib.closing(monitor), reporting_to(monitor):
        new = repriced(old, contract, retrain, seed)
    new.save(solution_path(folder.path, side))
    return new.result, None if line else reference_beside(new, seed)


def _import_report() -> None:
    with collector_paused():
        import_module("nnbsde.report.page")


def _write_report(folder: RunFolder, contents: dict[str, Any], results: list[Result]) -> None:
    from nnbsde.report.page import render_report

    solutions = [load(folder.path, side=result.side) for result in results]
    report = render_report(contents, solutions, None, at_once=False, is_brief=True)
    write_atomically(folder.path / "waterfall.png", report.waterfall)
    write_atomically(folder.path / "report.html", report.page)
