"""A trade's price from the grid, where that is quicker and closer than a rough solve."""

import numpy as np

from nnbsde.errors import InputError
from nnbsde.finance.model.contract import Contract, terms_of
from nnbsde.finance.model.grid import Grid
from nnbsde.problem.base import sign_of
from nnbsde.problem.structure import value_on_a_grid

_NODES, _HALVINGS = (151, 301), 3
_MOST_LAYERS = 16


@value_on_a_grid.register(Contract)
def _value(contract: Contract, side: str) -> tuple[float, float] | None:
    """Its error is taken to be the change from a grid that is half as fine."""
    if contract.n_assets > 1 or terms_of(contract).script.running:
        return None
    try:
        grids = [Grid(contract, sign_of(side), n, halvings=_HALVINGS) for n in _NODES]
    except InputError:  # its variables take too many values
        return None
    if len(grids[-1].layers) > _MOST_LAYERS:
        return None
    coarse, fine = (float(grid.today(np.zeros((1, 0)))[0]) for grid in grids)
    return fine, abs(fine - coarse)
