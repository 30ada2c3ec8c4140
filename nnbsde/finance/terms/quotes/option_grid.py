"""The worst case of plain options on one asset, by explicit finite differences."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.black import growth
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.quotes.quote import Quote
from nnbsde.finance.terms.script.holdings import LEAST_LEFT

Array = NDArray[np.float64]

CELL_POINTS = 16
STABLE_SHARE = 0.8  # of the longest step for which no weight is negative
_REACH = 5.0  # standard deviations on each side of the spot
_FEWEST_STEPS = 16


class Slice(NamedTuple):
    """Values (portfolios, nodes) at one time, of what is paid after it."""

    t: float
    spots: Array
    values: Array


def worst_cases(
    asset: Asset,
    rates: RateCurve,
    quotes: Sequence[Quote],
    holdings: Array,
    n_nodes: int,
    keeps_range: bool = False,
) -> Iterator[Slice]:
    """Every step, from the last expiry back to today. `holdings` is (portfolios, quotes).

    The market makes the first portfolio worth the most, and the others are valued in that market.
    Unless it `keeps_range`, the grid narrows towards today, which suits the short options.
    """
    last = max(quote.maturity for quote in quotes)
    dividends = dict(asset.cash_dividends)
    changes = {*dividends, *dict(rates.periods), *(period[0] for period in asset.periods)}
    dates = sorted({0.0, *(quote.maturity for quote in quotes), *(t for t in changes if t < last)})
    spots, values = _nodes(asset, rates, last, n_nodes), np.zeros((len(holdings), n_nodes))
    for start, end in reversed(list(pairwise(dates))):
        later, spots = spots, _nodes(asset, rates, last if keeps_range else end, n_nodes)
        spacing = math.log(spots[1] / spots[0])
        values = interpolated(later, values, less(spots, dividends.get(end, 0.0)))
        cells = less(np.outer(spots, cell_offsets(spacing)), dividends.get(end, 0.0))
        for quantities, quote in zip(holdings.T, quotes, strict=True):
            if quote.maturity == end:
                values += np.outer(quantities, quote.payoff(cells).mean(1))
        rate = rates.at(start)
        calm, wild = (jump_rates(s, rate - asset.dividend, spacing) for s in asset.band(start))
        n_steps = max(_FEWEST_STEPS, math.ceil((end - start) * sum(wild) / STABLE_SHARE))
        dt = (end - start) / n_steps
        yield Slice(end, spots, values)
        for step in reversed(range(n_steps)):
            step_back(values := values.copy(), 1.0, (calm, wild), dt, spacing)
            values *= math.exp(-rate * dt)
            yield Slice(start + step * dt, spots, values)


def todays_prices(
    asset: Asset, rates: RateCurve, quotes: Sequence[Quote], portfolio: Array, n_nodes: int
) -> Array:
    """Each option's price (quotes,) in the market that makes the `portfolio` worth the most."""
    holdings = np.vstack([portfolio, np.eye(len(quotes))])
    for today in worst_cases(asset, rates, quotes, holdings, n_nodes):  # noqa: B007
        pass
    return interpolated(today.spots, today.values, np.array([asset.spot]))[1:, 0]


def jump_rates(sigma: float, growth_rate: float, spacing: float) -> tuple[float, float]:
    """How fast the spot jumps a node up, and down. Upwind if central would be negative."""
    up, down = math.expm1(spacing), -math.expm1(-spacing)
    variance = max(sigma**2, growth_rate * up, -growth_rate * down)
    return (
        (variance + growth_rate * down) / (up * (up + down)),
        (variance - growth_rate * up) / (down * (up + down)),
    )


def step_back(
    values: Array, sign: float, rates: Sequence[tuple[float, float]], dt: float, spacing: float
) -> None:
    """One undiscounted step of `values` (portfolios, ..., nodes), at the first one's worst.

    `rates` are the jump rates at the two ends of the band.
    """
    calm, wild = rates
    moves = np.diff(values)
    rise, fall = moves[..., 1:], moves[..., :-1]
    is_wild = sign * (wild[0] - calm[0]) * rise[0] > sign * (wild[1] - calm[1]) * fall[0]
    values[..., 1:-1] += rise * np.where(is_wild, wild[0] * dt, calm[0] * dt)
    values[..., 1:-1] -= fall * np.where(is_wild, wild[1] * dt, calm[1] * dt)
    # Far out a value is linear in the spot.
    values[..., 0] = values[..., 1] + (values[..., 1] - values[..., 2]) / math.exp(spacing)
    values[..., -1] = values[..., -2] + (values[..., -2] - values[..., -3]) * math.exp(spacing)


def cell_offsets(spacing: float) -> Array:
    """Factors on a node's spot. Averaging over them keeps second-order accuracy at a kink."""
    offsets = np.exp(spacing * ((np.arange(CELL_POINTS) + 0.5) / CELL_POINTS - 0.5))
    return offsets / offsets.mean()


def spot_range(asset: Asset, rates: RateCurve, until: float) -> tuple[float, float]:
    """The spots that matter up to that time."""
    deviation = max(math.sqrt(asset.variance(0, until, 1)), 0.01)
    reach = math.exp(_REACH * deviation + abs(math.log(growth(asset, rates, 0, until))))
    paid = sum(amount for t, amount in asset.cash_dividends if t <= until)
    return asset.spot * max(1 - paid / asset.spot, 0.1) / reach, asset.spot * reach


def _nodes(asset: Asset, rates: RateCurve, until: float, n_nodes: int) -> Array:
    return np.geomspace(*spot_range(asset, rates, until), n_nodes)


def less(spots: Array, dividend: float) -> Array:
    """The spots after a cash dividend."""
    return np.maximum(spots - dividend, LEAST_LEFT * spots)


def interpolated(spots: Array, values: Array, at: Array) -> Array:
    """`values` (rows, nodes) at other spots, along straight lines that go on past the ends."""
    below = (np.searchsorted(spots, at) - 1).clip(0, len(spots) - 2)
    share = (at - spots[below]) / np.diff(spots)[below]
    return (1 - share) * values[:, below] + share * values[:, below + 1]
