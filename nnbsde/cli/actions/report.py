"""`nnbsde report`: writes a saved run's page again."""

from argparse import Namespace
from pathlib import Path

from nnbsde.cli.run_folder import RunFolder
from nnbsde.cli.saved_run import saved_solutions
from nnbsde.errors import InputError
from nnbsde.problem.structure import structure_of
from nnbsde.report.page import render_report
from nnbsde.report.records import to_workbook
from nnbsde.runtime.atomic import write_atomically


def run(options: Namespace) -> None:
    folder = RunFolder(Path(options.run))
    contents, solutions = folder.read("result.json"), saved_solutions(options)
    path, problem = Path(options.output or folder.path / "report.html"), solutions[0].problem
    if path.suffix == ".xlsx":
        to_workbook(solutions, path)
        return print(f"workbook: {path}")
    if path.suffix not in (".html", ".htm"):
        raise InputError(f"--output must name an .html or .xlsx file, not {path}")
    has_backtest = solutions[0].result.solved is None and not structure_of(problem).parts()
    mid = folder.centre_to_backtest(solutions[0]) if has_backtest else None
    report = render_report(contents, solutions, mid, at_once=False)
    write_atomically(path, report.page)
    return print(f"report: {path}")
