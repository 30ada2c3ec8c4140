"""`nnbsde reprice`: marks a saved run's trade in a new market, as a new run."""

import contextlib
import warnings
from argparse import Namespace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from nnbsde.cli.printing import print_summary
from nnbsde.cli.result_file import result_file, results_in
from nnbsde.cli.run_folder import RunFolder
from nnbsde.cli.saved_run import for_each_side, saved_solutions
from nnbsde.errors import InputError, InputWarning, NumericalError
from nnbsde.evaluation.result import Result
from nnbsde.finance.desk.hedging import contract_of
from nnbsde.finance.desk.reference import reference_beside
from nnbsde.finance.desk.reprice import reprice
from nnbsde.finance.model.contract import Contract, terms_of, with_terms
from nnbsde.finance.terms.contract import Terms
from nnbsde.loading import solution_path
from nnbsde.runtime.atomic import write_atomically
from nnbsde.runtime.display import Display, erase_bars
from nnbsde.runtime.executor import on_cluster
from nnbsde.runtime.monitor import reporting_to
from nnbsde.runtime.settings import Settings, count
from nnbsde.runtime.startup import collector_paused, reuse_freed_memory
from nnbsde.simulation.estimate import Estimate
from nnbsde.solution import record_of
from nnbsde.storage.solution_file import solution_bytes


class _Mark(NamedTuple):
    """What one side's process sends back."""

    result: Result
    settings: Settings
    terms: Terms
    file: bytes
    reference: Estimate | None


def run(options: Namespace) -> None:
    """Nothing is written, or replaced, until every side has its mark."""
    reuse_freed_memory()
    old, new = RunFolder(Path(options.run)), RunFolder(Path(options.out).expanduser().resolve())
    if new.path == old.path.resolve():
        raise InputError("--out is the run itself; give a new folder")
    seed, earlier = count(options.seed, "--seed", 0), old.read("result.json")
    new.require_free(options.overwrite, "--overwrite")
    results, config = results_in(earlier), old.recorded_config()
    sides = [options.side] if options.side else [result.side for result in results]
    # Under solve_for each side has its own trade, so they share no reference.
    has_reference = len(sides) == 1 or results[0].solved is None
    tasks = [
        partial(_mark, options, side, seed, line, has_reference and line == 0)
        for line, side in enumerate(sides)
    ]
    has_report, source = config.get("report", True), {"repriced": str(old.path.resolve())}
    try:
        with on_cluster(options.scheduler):
            marks = for_each_side(tasks, _import_report if has_report else None)
    finally:
        erase_bars()
    contracts = [with_terms(mark.terms) for mark in marks]
    results = [mark.result for mark in marks]
    contents = result_file(contracts[0], results, marks[0].reference, earlier["title"])
    contents["book_notes"] = _notes(marks)
    with new.locked():
        new.claim(source, resume=False, overwrite=options.overwrite)
        config |= source | {"market": options.market, "seed": seed}
        write_atomically(new.path / "config.yaml", yaml.safe_dump(config, sort_keys=False))
        for mark in marks:
            write_atomically(solution_path(new.path, mark.result.side), mark.file)
        if has_report:
            priced = list(zip(results, contracts, strict=True))
            _write_report(new, contents, priced, marks[0].settings)
        new.write("result.json", contents)
    print_summary(new, options.json)


def _mark(options: Namespace, side: str, seed: int, line: int, with_reference: bool) -> _Mark:
    (old,) = saved_solutions(Namespace(**vars(options) | {"side": side}))
    monitor = Display(side, None, line)
    with contextlib.closing(monitor), reporting_to(monitor), warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # the closing table has them, once
        new = reprice(old, options.market, retrain=options.retrain, seed=seed)
    record, terms, reference = record_of(new), terms_of(contract_of(new)), None
    try:
        reference = reference_beside(new, seed) if with_reference else None
    except NumericalError as error:  # the marks are sound; keep them
        warnings.warn(f"there is no reference price: {error}", stacklevel=1)
    return _Mark(new.result, record.settings, terms, solution_bytes(record), reference)


def _notes(marks: list[_Mark]) -> list[str]:
    """After solve_for the sides are of different trades, so some notes are one side's alone."""
    by_side = {}
    for mark in marks:
        values = (f"{p.name} is {p.words()}" for p in mark.terms.parameters)
        by_side[mark.result.side] = [*values, *mark.terms.notes]
    shared = [note for note in marks[0].terms.notes if all(note in n for n in by_side.values())]
    return shared + [
        f"{side}: {note}"
        for side, notes in by_side.items()
        for note in notes
        if any(note not in other for other in by_side.values())
    ]


def _import_report() -> None:
    with collector_paused():
        import_module("nnbsde.report.page")


def _write_report(
    folder: RunFolder,
    contents: dict[str, Any],
    sides: list[tuple[Result, Contract]],
    settings: Settings,
) -> None:
    from nnbsde.report.page import render_brief  # matplotlib, which report=false does not need

    report = render_brief(contents, sides, settings)
    write_atomically(folder.path / "waterfall.png", report.waterfall)
    write_atomically(folder.path / "report.html", report.page)
