"""One asset's price and Greeks on a grid, as an independent check."""

import warnings
from dataclasses import dataclass
from typing import Any, SupportsFloat

import numpy as np

from nnbsde.errors import InputError
from nnbsde.finance.model.contract import Contract, terms_of
from nnbsde.finance.model.grid import Grid, ignored_by_the_grid
from nnbsde.finance.model.options.hedged_contract import options_of
from nnbsde.finance.terms.arrays import Array
from nnbsde.finance.terms.times import years
from nnbsde.problem.base import sign_of


@dataclass(frozen=True)
class GridSolution:
    """The price and its Greeks at one time, on a grid of `spots`; all are (nodes,)."""

    spots: Array
    values: Array
    deltas: Array
    gammas: Array

    def value(self, spot: float) -> float:
        return float(np.interp(spot, self.spots, self.values))

    def delta(self, spot: float) -> float:
        return float(np.interp(spot, self.spots, self.deltas))


def finite_difference(
    contract: Contract, side: str = "upper", t: Any = 0.0, n_nodes: int = 1201
) -> GridSolution:
    """Solve a one-asset contract back to time `t` (years, a span or a date).

    Its variables may take only a few values, and the answer is for today's.
    Every node's new value is an average of old ones with weights that are not negative, so the
    scheme converges to the viscosity solution. The cost grows as `n_nodes` cubed.
    """
    if not isinstance(contract, Contract) or contract.n_assets > 1:
        raise InputError("the finite-difference solver takes a contract on one asset")
    if own := ignored_by_the_grid(contract):
        raise InputError(
            f"the finite-difference solver would ignore this contract's own {', '.join(own)}; "
            "use nnbsde.solve"
        )
    if options_of(contract):
        raise InputError("the finite-difference solver takes no options; give it the trade alone")
    if terms_of(contract).quotes:
        warnings.warn("the grid leaves out the quotes, so its price is unhedged", stacklevel=2)
    t = float(t) if isinstance(t, SupportsFloat) else years(t, "t", contract.valuation_date)
    if not 0 <= t < contract.horizon or n_nodes < 11:
        raise InputError(f"t must lie in [0, {contract.horizon:g}), and n_nodes be 11 or more")
    _, spots, values = Grid(contract, sign_of(side), n_nodes).solved(t)
    deltas = np.gradient(values[0, 0], spots)
    return GridSolution(spots, values[0, 0], deltas, np.gradient(deltas, spots))
