"""`nnbsde grid`: prices a one-asset contract by finite differences."""

import sys
from argparse import Namespace

from nnbsde.amounts import amount
from nnbsde.cli.changes import typed_changes
from nnbsde.finance.desk.finite_difference import finite_difference
from nnbsde.finance.desk.sides import side_label
from nnbsde.finance.model.contract import Contract, terms_of
from nnbsde.finance.model.portfolio import Portfolio
from nnbsde.finance.terms.portfolio.file import is_portfolio_file
from nnbsde.report.tables import Table
from nnbsde.runtime.settings import count


def run(options: Namespace) -> None:
    kind = Portfolio if is_portfolio_file(options.contract) else Contract
    contract = kind.from_file(options.contract, **typed_changes(options.changes))
    n_nodes = count(options.nodes, "--nodes", 11)
    if target := terms_of(contract).target:
        name = target.parameter.name
        value = target.parameter.words()
        print(f"warning: the grid ignores solve_for, and takes {name} as {value}", file=sys.stderr)
    rows, spot = [], contract.assets[0].spot
    for side in ("upper", "lower"):
        solved = finite_difference(contract, side, n_nodes=n_nodes)
        figures = solved.value(spot), solved.delta(spot)
        # Without separators, since scripts read this table.
        cells = (amount(figure, figures=5).replace(",", "") for figure in figures)
        rows.append([side_label(side, True), *cells])
    print(Table(["", "price", "delta"], rows))
