"""Minimises a convex price whose value and slope are known exactly, and bounds what is left."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nnbsde.static_hedge.local_model import Array, Listing, Proposal, tidied

# These are in lots, or shares of the model risk.
# The box is about the best point, and grows and shrinks with success.
_FIRST_RADIUS, _WIDE_RADIUS = 0.05, 1.0
_GROWTH, _SHRINKAGE, _WIDENING = 1.5, 0.95, 4.0
_CLOSE_ENOUGH = 4e-4
_PLANES_AN_INSTRUMENT, _FEWEST_PLANES, _MOST_PLANES = 8, 40, 300


class Plane(NamedTuple):
    """At some holdings: the price without their cost, and the instruments' mean payoffs (n,)."""

    value: float
    payoffs: Array


def lowest_price(
    plane_at: Callable[[Array], Plane],
    listing: Listing,
    start: Array,
    model_risk: float,
    care: float,
    progress: Callable[[float], None],
) -> Proposal:
    """The best holdings found, and the most that any within one lot of them could still gain.

    Each trial adds a plane that lies below the price everywhere. The next trial is the lowest
    point above all planes, which is a linear programme. More `care` than 1 searches longer.
    """
    from scipy.optimize import linprog  # slow to import, and only a static hedge needs it

    n, units = len(start), model_risk / listing.unit_risks
    bids, asks = listing.prices * units / model_risk
    slopes, heights = list[Array](), list[float]()

    def lowest_near(centre: Array, radius: float) -> tuple[Array, float]:
        """The unknowns are the amounts bought, those sold, and the height above the planes."""
        bounds = [*listing.bounds(units, centre, radius), (None, None)]
        found = linprog([*asks, *-bids, 1], np.array(slopes), heights, bounds=bounds)
        return (found.x[:n] - found.x[n:-1], found.fun) if found.success else (centre, -np.inf)

    centre = trial = start / units
    best, radius, level = np.inf, _FIRST_RADIUS, None
    n_planes = _FEWEST_PLANES + round(min(_PLANES_AN_INSTRUMENT * n, _MOST_PLANES) * care)
    enough = _CLOSE_ENOUGH / max(care, 0.25)
    for done in range(n_planes):
        value, payoffs = plane_at(trial * units)
        level = value if level is None else level  # so that the programme's numbers stay small
        value, slope = (value - level) / model_risk, -payoffs * units / model_risk
        slopes.append(np.concatenate([slope, -slope, [-1]]))
        heights.append(float(slope @ trial) - value)
        price = value + np.where(trial > 0, asks, bids) @ trial
        radius *= _GROWTH if price < best else _SHRINKAGE
        centre, best = (trial, price) if price < best else (centre, best)
        trial, floor = lowest_near(centre, radius)
        while best - floor < enough * min(radius, 1) and radius < _WIDE_RADIUS:
            trial, floor = lowest_near(centre, radius := _WIDENING * radius)
        progress((done + 1) / n_planes)
        if best - floor < enough and radius >= _WIDE_RADIUS:
            break
    left = min(max(best - lowest_near(centre, _WIDE_RADIUS)[1], 0.0), 1.0)
    quantities = tidied(centre, units, listing, _CLOSE_ENOUGH)
    return Proposal(quantities.tolist(), float(left * model_risk))
