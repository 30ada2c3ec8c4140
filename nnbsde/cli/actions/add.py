"""`nnbsde add`: the price of one more trade, given a solved portfolio."""

from argparse import Namespace
from functools import partial

from nnbsde.cli.changes import typed_changes
from nnbsde.cli.printing import show
from nnbsde.cli.saved_run import for_each_side, saved_solutions
from nnbsde.finance.desk.one_more import Addition, one_more
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.portfolio.table import KEYS
from nnbsde.report.portfolio_tables import addition_table
from nnbsde.solution import Solution


def run(options: Namespace) -> None:
    """It is priced both ways, since a desk quotes to buy and to sell."""
    own = [key for key in KEYS if key not in ("id", "contract")]
    trade = fields.mapping(typed_changes(options.changes), "the changes", own)
    quantity = numbers.amount(trade.get("quantity", 1), "quantity")
    how = {"market": options.market, "n_paths": options.paths, "seed": options.seed}

    def both_ways(solution: Solution) -> list[Addition]:
        entries = (
            trade | {"contract": options.trade, "quantity": q} for q in (quantity, -quantity)
        )
        return [one_more(solution, entry, **how) for entry in entries]

    found = for_each_side([partial(both_ways, each) for each in saved_solutions(options)])
    data = {own[0].side: [each._asdict() for each in own] for own in found}
    show(options, data, addition_table([each for own in found for each in own]))
