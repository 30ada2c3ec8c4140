"""`nnbsde grid`: prices a one-asset contract by finite differences."""

from argparse import Namespace

from nnbsde.finance.desk.finite_difference import finite_difference
from nnbsde.finance.desk.sides import side_label
from nnbsde.finance.model.contract import Contract
from nnbsde.report.tables import Table
from nnbsde.runtime.settings import count


def run(options: Namespace) -> None:
    contract, n_nodes = Contract.from_file(options.contract), count(options.nodes, "--nodes", 11)
    rows, spot = [], contract.assets[0].spot
    for side in ("upper", "lower"):
        solved = finite_difference(contract, side, n_nodes=n_nodes)
        figures = solved.value(spot), solved.delta(spot)
        rows.append([side_label(side, True), *(f"{figure:.5g}" for figure in figures)])
    print(Table(["", "price", "delta"], rows))
