"""The best holdings for a trade on one asset, or for a sum of such trades, by a grid.

A close hedge leaves little gamma over wide regions, and the price then lies in a narrow valley. It
takes dozens of exact prices to follow that, which a grid can give and a network cannot.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from nnbsde.errors import InputError
from nnbsde.finance.model.contract import Contract, payoff_is_function, terms_of
from nnbsde.finance.model.grid import Grid
from nnbsde.finance.terms.arrays import Array
from nnbsde.finance.terms.quotes.quote import Quote
from nnbsde.problem.structure import structure_of
from nnbsde.runtime.settings import Settings
from nnbsde.static_hedge.cutting_planes import Plane, lowest_price
from nnbsde.static_hedge.local_model import LocalModel, Proposal

# The grid's time steps grow as the square of its nodes, and so in proportion to the solver's.
_NODES, _USUAL_STEPS, _FEWEST_NODES = 301, 128, 101
_MOST_LAYERS = 16  # with more, the search would take longer than several solves
# Portfolios times layers times dates with a jump, up to which the nodes are halved four times, and
# so on down to once. One price then takes up to about half a second. A search finds any gain that
# is only the grid's error, as when near strikes and a jump share one cell.
_WORK_FOR_HALVINGS = 100, 200, 400, 1600


def holdings_by_grid(
    contract: Contract,
    sign: float,
    unhedged: LocalModel,
    settings: Settings,
    progress: Callable[[float], None],
) -> Proposal | None:
    """None if some quoted asset does not stand alone, or its variables take many values."""
    quotes, alone = terms_of(contract).quotes, _alone(contract)
    care = settings.n_steps / _USUAL_STEPS
    n_nodes = max(round(_NODES * care**0.5), _FEWEST_NODES)
    grids = [
        _grids(alone.get(quotes[members[0]].asset), sign, n_nodes, [quotes[i] for i in members])
        for members in (block.listing.members for block in unhedged.blocks)
    ]
    if None in grids:
        return None
    quantities, left = np.array(unhedged.proposal().quantities), 0.0
    known = -math.inf, math.inf
    for done, (block, pair) in enumerate(zip(unhedged.blocks, grids, strict=True)):
        members, model_risk = block.listing.members, float(block.margins.sum())
        if pair and model_risk > 0:
            (grid, finer), tell = pair, partial(_overall, progress, done, len(grids))
            plane_at, start = partial(_plane, grid), quantities[members]
            best = lowest_price(plane_at, block.listing, start, model_risk, care, tell)
            quantities[members] = held = np.array(best.quantities)
            # A search profits from its own grid's error, so a grid that it never saw has the price.
            price, searched = _price(finer, held), _price(grid, held)
            offset = _price(finer, 0 * held) - _price(grid, 0 * held)
            left += best.gain + abs(price - searched - offset)
            if contract.n_assets == 1:
                cost = sum(quotes[i].cost(n) for i, n in zip(members, held, strict=True))
                middle, error = sign * (price + cost), abs(price - searched)
                known = float(middle - error), float(middle + error)
    return Proposal(quantities.tolist(), float(left), known)


def _grids(
    trade: Contract | None, sign: float, n_nodes: int, quotes: list[Quote]
) -> tuple[Grid, Grid] | None:
    """The one to search on, and one with twice its nodes, four times at a jump."""
    if trade is None or terms_of(trade).script.running:
        return None
    try:
        if (n_layers := len(Grid(trade, sign, n_nodes).layers)) > _MOST_LAYERS:
            return None
        dates = {*trade.event_times, trade.horizon, *(q.maturity for q in quotes if q.is_digital)}
        work = (1 + len(quotes)) * (1 + n_layers) * len(dates)
        halvings = sum(work <= most for most in _WORK_FOR_HALVINGS)
        grid = Grid(trade, sign, n_nodes, quotes, halvings)
        return grid, Grid(trade, sign, 2 * n_nodes - 1, quotes, halvings + 1)
    except InputError:  # too many layers
        return None


def _alone(contract: Contract) -> dict[int, Contract]:
    """The parts of the contract that are on one asset, by that asset."""
    if contract.n_assets == 1:
        return {0: contract}
    split = None if payoff_is_function(contract) else structure_of(contract).split()
    parts = (group for group in (split.groups if split else ()) if len(group.members) == 1)
    return {g.members[0]: g.problem for g in parts if isinstance(g.problem, Contract)}


def _plane(grid: Grid, quantities: Array) -> Plane:
    today = grid.today(np.vstack([-grid.sign * quantities, np.eye(len(quantities))]))
    return Plane(grid.sign * today[0], today[1:])


def _price(grid: Grid, quantities: Array) -> float:
    """Without the options' cost."""
    return float(grid.sign * grid.today(-grid.sign * quantities[None])[0])


def _overall(progress: Callable[[float], None], done: int, planned: int, share: float) -> None:
    progress((done + share) / planned)
