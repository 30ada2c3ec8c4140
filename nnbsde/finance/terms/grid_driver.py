"""The one driver of the monotone explicit scheme. Alone it values plain options on one asset."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnbsde.finance.terms.arrays import Array
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.black import black_price, growth
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.quotes.quote import Quote

CELL_POINTS = 16
_STABLE_SHARE = 0.8  # of the longest step for which no weight is negative
_REACH = 5.0  # standard deviations on each side of the spot
_REACH_STEPS, _FARTHEST = 20, 7.0  # a wild wing is not followed past this log distance
_QUANTO_VOLATILITIES = 5  # that are tried in a band
_LARGEST_SHIFT = 0.25  # of a node's spacing, by which a surface may move and count as still


class Slice(NamedTuple):
    """Values (portfolios, layers, nodes) of what is paid after `t`. The next step changes them."""

    t: float
    spots: Array
    values: Array

    def on(self, spots: Array) -> "Slice":
        return self if spots is self.spots else Slice(self.t, spots, self.at(spots))

    def at(self, spots: Array) -> Array:
        """The values at other spots, along straight lines that go on past the ends."""
        below, share = cell_of(self.spots, spots)
        return (1 - share) * self.values[..., below] + share * self.values[..., below + 1]


class Driver:
    """The market makes the first portfolio its worst, and the others are valued in that market.

    The last layer holds the options alone. A subclass may put the layers of a trade before it.
    """

    n_layers, has_option_layer, fewest_steps = 1, True, 16

    def __init__(
        self, asset: Asset, rates: RateCurve, quotes: Sequence[Quote], sign: float = 1.0
    ) -> None:
        self.asset, self.rates, self.quotes, self.sign = asset, rates, quotes, sign

    def slices(
        self, holdings: Array, nodes: Callable[[float], Array], dates: Iterable[float] = (0.0,)
    ) -> Iterator[Slice]:
        """Every step, from the last expiry or the last of the `dates` back to the first of those.

        `holdings` is (portfolios, quotes), and `nodes` gives the spots that serve up to a date.
        """
        first, stops = min(dates), {*dates, *(quote.maturity for quote in self.quotes)}
        changes = self.asset.dates.union(dict(self.rates.periods))
        times = sorted(t for t in stops | changes if first <= t <= max(stops))
        spots = nodes(times[-1])
        now = Slice(times[-1], spots, np.zeros((len(holdings), self.n_layers, len(spots))))
        for start, end in reversed(list(pairwise(times))):
            self.cross_date(now := now.on(nodes(end)), holdings)
            for until, spots in self.stretches(start, now):
                yield (now := now.on(spots))
                yield from self._steps(now, until)
                now = now._replace(t=until)

    def cross_date(self, now: Slice, holdings: Array) -> None:
        """Turn the values just after a date into those just before it."""
        for quantities, quote in zip(holdings.T, self.quotes, strict=True):
            if quote.maturity == now.t:
                now.values[:] += quantities[:, None, None] * quote.payoff(cells(now.spots)).mean(1)
        self.run_events(now)
        if self.has_option_layer and now.t in self.asset.dividend_dates:
            now.values[:, -1] = now.at(self.asset.after_dividend(now.t, now.spots))[:, -1]

    def run_events(self, now: Slice) -> None:
        """A trade's, which follow a dividend and come before the options expire."""

    def stretches(self, start: float, end: Slice) -> Iterable[tuple[float, Array]]:
        """Latest first, the times back to `start` and the nodes on which each is reached."""
        return [(start, end.spots)]

    def constraint(self, start: float, end: Slice) -> Callable[[Slice], None]:
        """What a trade's barriers and exercise do to the values at each step of a stretch."""
        return lambda now: None

    def _steps(self, end: Slice, start: float) -> Iterator[Slice]:
        asset, spots, values = self.asset, end.spots, end.values
        spacing, rate = math.log(spots[1] / spots[0]), self.rates.at(start)
        carry, constrain = asset.carry(self.rates, start), self.constraint(start, end)
        constrain(end)
        for first, last in reversed(list(pairwise(_cuts(asset, start, end.t, carry / spacing)))):
            band = volatility_band(asset, self.rates, first, last, spots[1:-1])
            rates = [_jump_rates(*choice, spacing) for choice in _choices(asset, band, carry)]
            fewest = self.fewest_steps * ((last - first) / (end.t - start))
            fastest = max(np.max(up + down) for up, down in rates)
            n_steps = math.ceil(max(fewest, (last - first) * fastest / _STABLE_SHARE))
            dt = (last - first) / n_steps
            chances = np.array(rates) * dt
            for step in reversed(range(n_steps)):
                _step_back(values, self.sign, chances, spacing)
                values[:] *= math.exp(-rate * dt)
                constrain(now := end._replace(t=first + step * dt))
                yield now


def _cuts(asset: Asset, start: float, end: float, speed: float) -> list[float]:
    """Times between which the volatility stands still. A surface moves by `speed` nodes a year."""
    if asset.surface is None:
        return [start, end]
    cuts = [start]
    for first, last, _ in asset.surface.pieces(start, end):
        count = max(math.ceil(abs(speed) * (last - first) / _LARGEST_SHIFT), 1)
        cuts += np.linspace(first, last, count + 1)[1:].tolist()
    return cuts


def volatility_band(
    asset: Asset, rates: RateCurve, start: float, end: float, spots: Array
) -> Sequence[Any]:
    """Its two ends over that time. With a surface, each has a value for each of the `spots`."""
    if asset.surface is None:
        return asset.band(start)
    forward = asset.spot * growth(asset, rates, 0, (start + end) / 2)
    local = asset.surface.volatility(start, end, np.log(spots / forward))
    return [asset.volatility(local, control) for control in asset.band(start)]


def is_log_normal(asset: Asset, until: float) -> bool:
    """Whether Black's formula holds up to that time, at either end of the band."""
    return not (asset.surface or asset.until(until).cash_dividends)


def convex_prices(asset: Asset, rates: RateCurve, quotes: Sequence[Quote], n_nodes: int) -> Array:
    """The lowest and the highest prices (2, quotes) of calls and puts, at the band's two ends."""
    if is_log_normal(asset, max(q.maturity for q in quotes)):
        terms = [(q.type, q.strike, q.maturity) for q in quotes]
        return np.array(
            [
                [black_price(asset, rates, *t, asset.variance(0, t[2], i)) for t in terms]
                for i in (0, 1)
            ]
        )
    ends = (tuple((each[0], each[i], each[i]) for each in asset.periods) for i in (1, 2))
    nothing = np.zeros(len(quotes))
    return np.array(
        [todays_prices(replace(asset, periods=e), rates, quotes, nothing, n_nodes) for e in ends]
    )


def todays_prices(
    asset: Asset, rates: RateCurve, quotes: Sequence[Quote], portfolio: Array, n_nodes: int
) -> Array:
    """Each option's price (quotes,) in the market that makes the `portfolio` worth the most.

    The grid narrows towards today, which suits the short options.
    """
    *_, today = Driver(asset, rates, quotes).slices(
        np.vstack([portfolio, np.eye(len(quotes))]),
        lambda until: np.geomspace(*spot_range(asset, rates, until), n_nodes),
    )
    return today.at(np.array([asset.spot]))[1:, 0, 0]


def _choices(asset: Asset, band: Sequence[Any], carry: float) -> list[tuple[Any, Any]]:
    """The market's, each a volatility and a rate of growth. A quanto's growth falls with its
    volatility, so the worst of that may lie inside the band."""
    if not (quanto := asset.quanto):
        return [(sigma, carry) for sigma in band]
    count = 1 if np.array_equal(*band) else _QUANTO_VOLATILITIES
    return [
        (sigma, carry - rho * quanto.volatility * sigma)
        for sigma in np.linspace(band[0], band[1], count)
        for rho in sorted(set(quanto.correlation))
    ]


def _jump_rates(sigma: Any, growth_rate: Any, spacing: float) -> tuple[Any, Any]:
    """How fast the spot jumps a node up, and down. Upwind if central would be negative."""
    up, down = math.expm1(spacing), -math.expm1(-spacing)
    variance = np.maximum(sigma**2, np.maximum(growth_rate * up, -growth_rate * down))
    return (
        (variance + growth_rate * down) / (up * (up + down)),
        (variance - growth_rate * up) / (down * (up + down)),
    )


def _step_back(values: Array, sign: float, chances: Array, spacing: float) -> None:
    """One undiscounted step of `values` (portfolios, ..., nodes), at the first one's worst.

    The `chances` (choices, 2, ...) are of a jump up and down.
    """
    moves = np.diff(values)
    rise, fall = moves[..., 1:], moves[..., :-1]
    (up, down), *others = chances
    for other_up, other_down in others:
        is_worse = sign * (other_up - up) * rise[0] > sign * (other_down - down) * fall[0]
        up, down = np.where(is_worse, other_up, up), np.where(is_worse, other_down, down)
    values[..., 1:-1] += rise * up
    values[..., 1:-1] -= fall * down
    # Far out a value is linear in the spot.
    values[..., 0] = values[..., 1] + (values[..., 1] - values[..., 2]) / math.exp(spacing)
    values[..., -1] = values[..., -2] + (values[..., -2] - values[..., -3]) * math.exp(spacing)


def cells(spots: Array) -> Array:
    """Points (nodes, points) around each node. Their mean keeps second-order accuracy at a kink."""
    offsets = (spots[1] / spots[0]) ** ((np.arange(CELL_POINTS) + 0.5) / CELL_POINTS - 0.5)
    return np.outer(spots, offsets / offsets.mean())


def cell_of(nodes: Array, spots: Array) -> tuple[NDArray[np.intp], Array]:
    """The node below each spot, and the share of the way to the next."""
    below = (np.searchsorted(nodes, spots) - 1).clip(0, len(nodes) - 2)
    return below, (spots - nodes[below]) / np.diff(nodes)[below]


def spot_range(
    asset: Asset, rates: RateCurve, until: float, reach: float = _REACH
) -> tuple[float, float]:
    """The spots within so many deviations up to that time, which are wider where a smile rises."""
    ends = np.zeros(2)
    for _ in range(n_steps := _REACH_STEPS if asset.surface else 1):
        deviations = np.sqrt([asset.variance(0, until, 1, moneyness) for moneyness in ends])
        ends += deviations.clip(0.01) * [-reach / n_steps, reach / n_steps]
    farthest = max(_FARTHEST, reach * math.sqrt(asset.variance(0, until, 1)))
    drift = abs(math.log(growth(asset, rates, 0, until)))
    down, up = (math.exp(min(abs(end), farthest) + drift) for end in ends)
    paid = sum(amount for t, amount in asset.cash_dividends if t <= until)
    return asset.spot * max(1 - paid / asset.spot, 0.1) / down, asset.spot * up
