"""What the command prints when it has finished."""

import json
from argparse import Namespace
from typing import Any

from nnbsde.cli.result_file import results_in
from nnbsde.cli.run_folder import RunFolder
from nnbsde.report.option_tables import exposure_table, holdings_table, narrowing
from nnbsde.report.portfolio_tables import trades_table
from nnbsde.report.quote_tables import explain_table, solved_table
from nnbsde.report.records import to_workbook
from nnbsde.report.tables import detail_table, headline_table, labelled, leg_prices


def show(options: Namespace, data: Any, table: object, answers: Any = None) -> None:
    """An action's answer, as JSON if that was asked for. The `answers` may go to a workbook."""
    print(json.dumps(data, indent=2) if options.json else table)
    if answers is not None and options.xlsx:
        to_workbook(answers, options.xlsx)


def print_summary(folder: RunFolder, as_json: bool = False) -> None:
    """A finished run's closing table and warnings."""
    contents = folder.read("result.json")
    if as_json:
        print(json.dumps(contents, indent=2))
        return
    results, quoted = results_in(contents), contents["is_contract"]
    first = [solved_table(results, contents), headline_table(results, contents)]
    print(f"\n{contents['title']}")
    print(
        *filter(None, [*first, explain_table(results), trades_table(results)]),
        sep="\n\n",
        end="\n\n",
    )
    if results[0].quotes:
        parts = narrowing(results), holdings_table(results), exposure_table(results)
        print(*filter(None, parts), sep="\n\n", end="\n\n")
    print(f"{detail_table(results, leg_prices(contents), quoted)}\n")
    for side, note in labelled(results, "notes"):
        print(f"{side}: {note}" if side else note)
    for note in contents.get("book_notes", []):
        print(note)
    for side, warning in labelled(results, "warnings"):
        print(f"warning{f' ({side})' if side else ''}: {warning}")
    page = folder.path / "report.html"
    print(f"report: {page}" if page.exists() else f"results: {folder.path}")
