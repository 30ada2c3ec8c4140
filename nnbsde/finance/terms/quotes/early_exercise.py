"""Takes the premium for early exercise out of the prices of American options.

The premium is the American price less the European one, at the one volatility that gives the quoted
price. Each option has its own volatility and expiry, so each gets a tree and they share no grid.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nnbsde.finance.terms.arrays import Array
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.book.styles import Style, gains_by_early_exercise
from nnbsde.finance.terms.dividends import after_drop
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.quotes.quote import Quote

_STEPS, _REACH = 128, 48  # nodes on either side, which is about 5 standard deviations
_SPACING = 1.5**0.5  # of a step's deviation; a third of the weight then stays on its node
_VOLATILITIES = 0.02, 4.0
_HALVINGS = 12  # which place the volatility to a thousandth of itself
_TIE = 1e-9  # of the spot


def without_premiums(quotes: Sequence[Quote], asset: Asset, rates: RateCurve) -> list[Quote]:
    """The `quotes` on one asset, each American one with its premiums if they were not known."""
    places = [
        i
        for i, quote in enumerate(quotes)
        if quote.style and quote.style.is_american and quote.premiums is None
        if gains_by_early_exercise(quote.type, quote.maturity, asset, rates)
    ]
    found = list(quotes)
    if places:
        premiums = _premiums([quotes[i] for i in places], asset, rates)
        for i, (of_bid, of_ask) in zip(places, premiums.tolist(), strict=True):
            found[i] = replace(quotes[i], premiums=(of_bid, of_ask))
    return found


def if_american(quotes: Sequence[Quote], asset: Asset, rates: RateCurve) -> list[Quote]:
    """As they would be if the calls and puts of unknown style were American."""
    guessed = (q if q.style or q.is_digital else replace(q, style=Style(True)) for q in quotes)
    return without_premiums(list(guessed), asset, rates)


def _premiums(quotes: list[Quote], asset: Asset, rates: RateCurve) -> Array:
    """(quotes, 2), of each bid and ask."""
    listed = np.array([quote.listed for quote in quotes])
    trees = _Trees([quote for quote in quotes for _ in range(2)], asset, rates)
    # Many volatilities give the intrinsic value. A bid takes the lowest, and an ask the highest.
    wanted = (listed + np.array([-_TIE, _TIE]) * asset.spot).flatten()
    low, high = (np.full(len(wanted), each) for each in _VOLATILITIES)
    for _ in range(_HALVINGS):
        middle = np.sqrt(low * high)
        is_low = trees.prices(middle, is_american=True) < wanted
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    american, european = (trees.prices(np.sqrt(low * high), each) for each in (True, False))
    of_bid, of_ask = np.minimum((american - european).clip(0).reshape(-1, 2), listed).T
    spread = listed[:, 1] - listed[:, 0]
    return np.stack([of_bid, np.minimum(of_ask, of_bid + spread)], 1)  # which leaves none crossed


class _Trees:
    """Trinomial trees whose nodes move with the forward, one for each of n options."""

    def __init__(self, quotes: list[Quote], asset: Asset, rates: RateCurve) -> None:
        self._dt = np.array([quote.maturity for quote in quotes]) / _STEPS
        self._strikes = np.array([quote.strike for quote in quotes])
        self._ways = np.array([1.0 if quote.type == "call" else -1.0 for quote in quotes])
        times = np.arange(_STEPS + 1.0)[:, None] * self._dt
        self._discounts = _discounts(rates, times)
        self._forwards = asset.spot * _discounts(asset.yields, times) / self._discounts
        self._dividends, self._shares_left = np.zeros_like(times), np.ones_like(times)

        def steps_on(t: float) -> Array:
            steps = np.where(t <= times[-1] + 1e-12, (t / self._dt).round().clip(1), -1)
            return np.asarray(np.arange(_STEPS + 1)[:, None] == steps)

        for t, amount in asset.cash_dividends:
            self._dividends += amount * steps_on(t)
        for t, share in asset.proportional_dividends:
            self._shares_left *= 1 - share * steps_on(t)

    def prices(self, volatilities: Array, is_american: bool) -> Array:
        spacing = _SPACING * volatilities * self._dt**0.5
        up, down = np.expm1(spacing), -np.expm1(-spacing)
        p_up, p_down = ((spacing / _SPACING) ** 2 / (way * (up + down)) for way in (up, down))
        factors = np.exp(np.outer(np.arange(-_REACH, _REACH + 1), spacing))  # (nodes, n)

        def exercised(step: int) -> Array:
            """Values are all discounted to today."""
            worth = self._ways * self._discounts[step]
            return factors * (worth * self._forwards[step]) - worth * self._strikes

        values = exercised(_STEPS).clip(0)
        for step in range(_STEPS, 0, -1):
            cash, left = self._dividends[step] / self._forwards[step], self._shares_left[step]
            if cash.any() or (left < 1).any():
                after = after_drop(factors, left, cash)
                values = _interpolated(values, factors, after, spacing)
                values = np.maximum(values, exercised(step)) if is_american else values
            moves = np.diff(values, axis=0)
            values[1:-1] += p_up * moves[1:] - p_down * moves[:-1]
            values = np.maximum(values, exercised(step - 1)) if is_american else values
        return values[_REACH]


def _discounts(curve: RateCurve, times: Array) -> Array:
    knots = [0.0, *(end for end, _ in curve.periods if end < times.max()), float(times.max())]
    return np.exp(np.interp(times, knots, np.log([curve.discount(0, t) for t in knots])))


def _interpolated(values: Array, nodes: Array, points: Array, spacing: Array) -> Array:
    """Along straight lines that go on past the ends. All but `spacing` (n,) are (nodes, n)."""
    below = (np.log(points / nodes[0]) / spacing).astype(int).clip(0, len(nodes) - 2)
    (left, right), (low, high) = (
        [np.take_along_axis(each, below + k, 0) for k in (0, 1)] for each in (nodes, values)
    )
    return low + (high - low) * (points - left) / (right - left)
