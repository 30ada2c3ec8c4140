"""The quoted implied volatilities of a surface, and those of them that a fit can use."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nnbsde.finance.terms.arrays import Array
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.black import forward_price
from nnbsde.finance.terms.periods import RateCurve

# In deviations at an option's own volatility. Further out its price is under 1e-5 of one deviation.
FARTHEST = 4.0
_NEAR = 1.5  # an expiry needs a strike this near, which tells how wide its smile is
MOST_EXPIRIES = 64  # the fit's time grows as their cube


class Point(NamedTuple):
    """The bid and the ask are implied volatilities."""

    expiry: float
    strike: float
    bid: float
    ask: float
    where: str


class Expiry(NamedTuple):
    """The arrays are by rising strike."""

    time: float
    forward: float
    points: list[Point]
    log_strikes: Array  # over the forward
    usual: Array  # volatilities, of which no lone one is far from its neighbours

    @property
    def at_the_money(self) -> float:
        return float(np.interp(0, self.log_strikes, self.usual))


def by_expiry(points: Sequence[Point], asset: Asset, rates: RateCurve) -> list[Expiry]:
    """Without the points that are too far out, and with at most `MOST_EXPIRIES`."""
    grouped, found = defaultdict(list), []
    for point in sorted(points):
        grouped[point.expiry].append(point)
    for time, own in grouped.items():
        forward = forward_price(asset, rates, time)
        log_strikes = np.log([point.strike / forward for point in own])
        usual = _running_median(np.array([(point.bid + point.ask) / 2 for point in own]))
        distances = abs(log_strikes) / (usual * math.sqrt(time))
        if distances.min() <= _NEAR:
            kept = np.flatnonzero(distances <= FARTHEST)
            found.append(
                Expiry(time, forward, [own[i] for i in kept], log_strikes[kept], usual[kept])
            )
    while len(found) > MOST_EXPIRIES:
        roots = np.sqrt([each.time for each in found])
        del found[int((roots[2:] - roots[:-2]).argmin()) + 1]
    return found


def _running_median(values: Array) -> Array:
    """Of three. Each end takes the median of itself, its neighbour, and their line continued."""
    if len(values) < 3:
        return values
    padded = np.concatenate([2 * values[1:2] - values[2], values, 2 * values[-2:-1] - values[-3]])
    return np.median([padded[:-2], padded[1:-1], padded[2:]], axis=0)
