"""What the command prints when it has finished."""

import json
from argparse import Namespace
from dataclasses import fields
from typing import Any

from nnbsde.cli.run_folder import RunFolder
from nnbsde.evaluation.result import Result
from nnbsde.report.option_tables import exposure_table, holdings_table, narrowing
from nnbsde.report.tables import detail_table, headline_table, labelled, leg_prices


def show(options: Namespace, data: Any, table: object) -> None:
    """An action's answer, as JSON if that was asked for."""
    print(json.dumps(data, indent=2) if options.json else table)


def print_summary(folder: RunFolder) -> None:
    """A finished run's closing table and warnings."""
    contents = folder.read("result.json")
    results = [
        Result(
            **{f.name: contents[side][f.name] for f in fields(Result) if f.name in contents[side]}
        )
        for side in ("upper", "lower")
        if side in contents
    ]
    quoted = contents["is_contract"]
    print(f"\n{contents['title']}\n{headline_table(results, contents)}\n")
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
