"""`nnbsde report`: writes a saved run's page again."""

from argparse import Namespace
from pathlib import Path

from nnbsde.cli.run_folder import RunFolder
from nnbsde.cli.saved_run import saved_solutions
from nnbsde.errors import InputError
from nnbsde.report.page import render_report
from nnbsde.runtime.atomic import write_atomically


def run(options: Namespace) -> None:
    folder = RunFolder(Path(options.run))
    contents, solutions = folder.read("result.json"), saved_solutions(options)
    mid = folder.centre_to_backtest(solutions[0]) if solutions[0].result.solved is None else None
    path = Path(options.output or folder.path / "report.html")
    if path.suffix not in (".html", ".htm"):
        raise InputError(f"--output must name an .html file, not {path}")
    report = render_report(contents, solutions, mid, at_once=False)
    write_atomically(path, report.page)
    print(f"report: {path}")
