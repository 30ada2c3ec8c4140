"""What the command prints when it has finished."""

import json
from argparse import Namespace
from dataclasses import fields
from typing import Any

from nnbsde.cli.run_folder import RunFolder
from nnbsde.evaluation.result import Result
from nnbsde.report.tables import labelled_warnings, leg_prices, price_table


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
    table = price_table(results, leg_prices(contents), contents["is_contract"])
    print(f"\n{contents['title']}\n{table}\n")
    for note in [*results[0].notes, *contents.get("book_notes", [])]:
        print(note)
    for side, warning in labelled_warnings(results):
        print(f"warning{f' ({side})' if side else ''}: {warning}")
    page = folder.path / "report.html"
    print(f"report: {page}" if page.exists() else f"results: {folder.path}")
