"""Tests whether any volatility within the band explains the quotes on one asset."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from nnbsde.finance.terms.arrays import Array
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.grid_driver import convex_prices, is_log_normal, todays_prices
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.quotes.quote import Quote

_NODES = 201
_GRID_SLACK = 0.003  # each end of the band is moved out by this share, for the grid's own error
ROUNDING = 2e-5  # of the spot, or of a digital's payment; a smaller gain is no arbitrage
_MOST_MARKETS = 120  # if so many neither explain the quotes nor refute them, they are on the edge
_HEAVY = 1e3  # the weight that makes the shares of a mixture add up to one
# Logarithms of the factor by which each end is moved out. Past the last, no band is of any use.
_WIDENINGS = (0.0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6, 0.9, 1.4)
MOST_NAMED = 10


def outside(quotes: Sequence[Quote], asset: Asset, rates: RateCurve) -> list[Quote]:
    """The calls and puts that no volatility within the band explains, each on its own."""
    plain = [quote for quote in quotes if not quote.is_digital]
    limits: dict[Quote, Array] = {}
    for is_exact, slack in ((True, 0.0), (False, _GRID_SLACK)):
        if own := [quote for quote in plain if is_log_normal(asset, quote.maturity) == is_exact]:
            ends = convex_prices(_widened(asset, slack, slack), rates, own, _NODES).T
            limits |= dict(zip(own, ends, strict=True))
    rounding = ROUNDING * asset.spot
    return [
        quote
        for quote in plain
        if quote.limits[0] > limits[quote][1] + rounding
        or quote.limits[1] < limits[quote][0] - rounding
    ]


@lru_cache(maxsize=64)  # a contract is made again for each side, and whenever it is stored
def sure_gain(asset: Asset, rates: RateCurve, *quotes: Quote) -> list[tuple[Quote, float]]:
    """A few holdings that gain whatever volatility does within the band; none if there are none."""
    portfolio = _gaining(asset, rates, quotes, []) if quotes else None
    return [] if portfolio is None else _fewest(asset, rates, quotes, portfolio)


def _gaining(
    asset: Asset, rates: RateCurve, quotes: Sequence[Quote], markets: list[Array]
) -> Array | None:
    """Quantities (quotes,) that cost less than their lowest value; None if there are none.

    This is Wolfe's method for the nearest point. `markets` holds the options' prices in markets
    within the band, and gains more. If a mixture of them meets all quotes, those are explained.
    Otherwise its errors point to a portfolio, whose own worst market is the next to be added.
    """
    from scipy.optimize import nnls  # slow to import, and only quotes need it

    asset, n = _widened(asset, _GRID_SLACK, _GRID_SLACK), len(quotes)
    units = np.array([1.0 if quote.is_digital else asset.spot for quote in quotes])
    limits = np.array([quote.limits for quote in quotes]).T / units + [[-ROUNDING], [ROUNDING]]
    is_binding = np.isfinite(limits.flatten())
    # Each binding side is one row: sides @ prices <= bounds, which a slack makes an equation.
    sides = np.vstack([-np.eye(n), np.eye(n)])[is_binding]
    bounds = np.concatenate([-limits[0], limits[1]])[is_binding]
    if not markets:
        markets += [todays_prices(asset, rates, quotes, w / units, _NODES) for w in (-1, 1)]
    for _ in range(_MOST_MARKETS):
        excess = sides @ (np.array(markets) / units).T - bounds[:, None]
        shares = np.append(np.full(len(markets), _HEAVY * ROUNDING), np.zeros(len(bounds)))
        system = np.vstack([np.hstack([excess, np.eye(len(bounds))]), shares])
        wanted = np.append(np.zeros(len(bounds)), _HEAVY * ROUNDING)
        weights = nnls(system, wanted, maxiter=50 * system.shape[1])[0][: len(markets)]
        misses = (excess @ weights / weights.sum()).clip(0)
        if misses.max(initial=0) < ROUNDING / 2:
            return None
        portfolio = misses @ sides / units
        markets.append(todays_prices(asset, rates, quotes, -portfolio, _NODES))
        if portfolio @ markets[-1] > misses @ bounds:
            return portfolio / abs(portfolio).max()
    return None


def _fewest(
    asset: Asset, rates: RateCurve, quotes: Sequence[Quote], portfolio: Array
) -> list[tuple[Quote, float]]:
    """The largest holdings of `portfolio` that allow a sure gain by themselves."""
    ranked = [i for i in np.argsort(-abs(portfolio)) if portfolio[i]]
    for count in range(1, min(len(ranked), MOST_NAMED)):
        few = [quotes[i] for i in sorted(ranked[:count])]
        if (own := _gaining(asset, rates, few, [])) is not None:
            quotes, portfolio = few, own
            break
    return [pair for pair in zip(quotes, portfolio.tolist(), strict=True) if pair[1]]


def admitting_band(
    asset: Asset, rates: RateCurve, quotes: Sequence[Quote]
) -> tuple[float, float] | None:
    """In percent, and rounded outwards. It holds the present band, and is not much too wide."""
    plain = [quote for quote in quotes if not (quote.is_digital or asset.surface)]
    lows = [q.implied(q.ask, asset, rates) for q in plain if q.ask_size]
    highs = [q.implied(q.bid, asset, rates) for q in plain if q.bid_size]
    low = min([*lows, *(period[1] for period in asset.periods)])
    high = max([*highs, *(period[2] for period in asset.periods)])
    if math.isinf(high):
        return None
    asset = replace(asset, periods=((math.inf, low, high),))

    def admits(down: float, up: float, markets: list[Array]) -> bool:
        return _gaining(_widened(asset, down, up), rates, quotes, markets) is None

    known: list[Array] = []  # a market within one band is within every wider one
    if (step := next((w for w in _WIDENINGS if admits(w, w, known)), None)) is None:
        return None
    one_end = ((0.0, step), (step, 0.0)) if step else ()
    down, up = next((ends for ends in one_end if admits(*ends, [])), (step, step))
    low, high = _widened(asset, down, up).band(0)
    return math.floor(1000 * low + 1e-6) / 10, math.ceil(1000 * high - 1e-6) / 10


def _widened(asset: Asset, down: float, up: float) -> Asset:
    """By these logarithms of the volatility, which with a surface is that at the money."""
    usual = 0.0
    if asset.surface:
        usual = 1.0 if asset.is_relative else float(asset.surface.volatility(0, 1, 0))
    periods = (
        (end, (usual + low) / math.exp(down) - usual, (usual + high) * math.exp(up) - usual)
        for end, low, high in asset.periods
    )
    return replace(asset, periods=tuple(periods))
