"""`nnbsde report`: writes a saved run's page again."""

from argparse import Namespace
from pathlib import Path

from nnbsde.cli.run_folder import RunFolder
from nnbsde.errors import InputError
from nnbsde.report.page import render_report
from nnbsde.report.tables import leg_prices
from nnbsde.runtime.atomic import write_atomically


def run(options: Namespace) -> None:
    folder = RunFolder(Path(options.run))
    contents, solutions = folder.read("result.json"), folder.solutions()
    mid = folder.mid_solution_for(solutions[0])
    path = Path(options.output or folder.path / "report.html")
    if path.suffix not in (".html", ".htm"):
        raise InputError(f"--output must name an .html file, not {path}")
    report = render_report(contents["title"], solutions, leg_prices(contents), mid, at_once=False)
    write_atomically(path, report.page)
    print(f"report: {path}")
