"""A portfolio's tables: what each trade adds, and the price of one more."""

from collections.abc import Sequence
from typing import Any

from nnbsde.amounts import amount, decimals_for, decimals_within
from nnbsde.evaluation.result import Result
from nnbsde.finance.desk.one_more import Addition
from nnbsde.finance.desk.sides import QUOTES
from nnbsde.finance.terms.numbers import as_typed
from nnbsde.report.tables import Table


def trades_table(results: Sequence[Result]) -> Table | None:
    """Each trade's share of the netted price, beside its own worst case."""
    if not results[0].trades:
        return None
    results = sorted(results, key=lambda result: result.side)
    places = decimals_for(*(row["share"] for r in results for row in r.trades or ()), figures=5)
    cells: dict[str, dict[str, str]] = {}
    for result in results:
        total: dict[str, Any] = {
            "id": "",
            "share": result.value,
            "standalone_value": result.standalone_value,
        }
        for row in [*(result.trades or ()), total]:
            own = cells.setdefault(row["id"] + " (not netted)" * (not row.get("netted", True)), {})
            own["quantity"] = "" if row.get("quantity") is None else as_typed(row["quantity"])
            for word, key in ("share", "share"), ("alone", "standalone_value"):
                figure = "unknown" if row[key] is None else amount(row[key], places)
                own[f"{QUOTES[result.side]}, {word}"] = figure
    header = list(cells[""])
    ids = sorted(cells, key=lambda name: not name)  # the two sides may hold other options
    rows = [[name or "in all", *(cells[name].get(key, "") for key in header)] for name in ids]
    return Table(["trade", *header], rows)


def addition_table(additions: Sequence[Addition]) -> Table:
    places = decimals_within([e.price for e in additions], [e.stderr for e in additions], 5)
    rows = [
        [
            f"{QUOTES[each.side]}, with {each.quantity:+g}",
            amount(each.change, places),
            f"{amount(each.price, places)} +- {amount(each.stderr, places)}",
            amount(each.standalone_price, places),
        ]
        for each in sorted(additions, key=lambda each: each.side)
    ]
    return Table(["the portfolio's", "changes by", "for each unit", "a unit alone"], rows)
