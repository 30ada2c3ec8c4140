"""Prices a trade on one index, G = prod S_i^w_i, by implicit differences and policy iteration.

The assets are independent, so the worst volatility of each follows from G's delta and gamma alone.
One asset is the index with w = 1.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.linalg.lapack import dgtsv

from proving_ground.case import Truth

Array = np.ndarray
_NODES, _STEPS = 400, 200  # of the coarser of the two grids
_DEVIATIONS = 8  # from the spot to each end
_FINEST = 0.002  # deviations from a level, within which the nodes are evenly spaced
_MOST_ITERATIONS = 30
_QUANTO_VOLATILITIES = 17


@dataclass(frozen=True)
class Index:
    spot: float
    rate: float
    weights: Array  # (d,)
    dividends: Array  # (d,)
    bands: Array  # (d, 2)
    # For one asset: the band's ends (2, n) from a start to an end, at n spots. `bands` is a scale.
    local_band: Callable[[float, float, Array], Array] | None = None
    # For one asset: a quanto's least and greatest loss of growth for each unit of volatility.
    quanto: tuple[float, float] | None = None

    def deviation(self, maturity: float) -> float:
        """Of log G at maturity, with every volatility at the top of its band."""
        return float(np.linalg.norm(self.weights * self.bands[:, 1]) * maturity**0.5)


@dataclass
class Trade:
    maturity: float
    payoff: Callable[[Array], Array]
    levels: list[float]  # where anything has a kink or a jump
    # The values just before a date, from the nodes and the values just after it.
    events: dict[float, Callable[[Array, Array], Array]] = field(default_factory=dict)
    is_american: bool = False
    barrier: float | None = None  # watched continuously
    knocks_in: bool = False
    window: tuple[float, float] = (0.0, math.inf)  # of the barrier or the exercise
    steps: dict[float, float] = field(default_factory=dict)  # the barrier, from each date on

    def beyond(self, t: float, nodes: Array, spot: float) -> Array:
        """The nodes at or past the barrier that is watched just after `t`."""
        if self.barrier is None or not self.window[0] <= t < self.window[1]:
            return np.zeros(len(nodes), bool)
        level = [self.barrier, *(level for date, level in self.steps.items() if date <= t)][-1]
        return nodes >= level if self.barrier > spot else nodes <= level


def price(index: Index, trade: Trade, side: str) -> Truth:
    """Twice the nodes and four times the steps leave a quarter of the error, which is removed."""
    sign = 1 if side == "upper" else -1
    coarse, fine = (_solved(index, trade, sign, n) for n in (1, 2))
    return Truth(fine + (fine - coarse) / 3, abs(fine - coarse) / 2)


def _solved(index: Index, trade: Trade, sign: int, refinement: int) -> float:
    nodes = stretched_nodes(index, trade, refinement * _NODES)
    step, payoff = ImplicitStep(index, nodes, sign), trade.payoff(nodes)
    nowhere = np.zeros(len(nodes), bool)
    # What a path is worth at the barrier. An American holder exercises just before it.
    at_barrier = payoff * (trade.knocks_in or trade.is_american)
    values = payoff * (not trade.knocks_in)
    dates = {0.0, *trade.events, *trade.window, *trade.steps, trade.maturity} - {math.inf}
    for start, end in reversed(list(pairwise(sorted(dates)))):
        values = trade.events[end](nodes, values) if end in trade.events else values
        values = np.where(beyond := trade.beyond(start, nodes, index.spot), at_barrier, values)
        is_open = trade.is_american and trade.window[0] <= start < trade.window[1]
        floor = payoff if is_open else None
        n_steps = refinement**2 * int(_STEPS * ((end - start) / trade.maturity) ** 0.5 + 1)
        shares = np.linspace(0, 1, n_steps + 1) ** 2
        if index.local_band and start == 0:  # a local volatility changes fastest at first
            shares = np.sin(np.linspace(0, np.pi / 2, 2 * n_steps + 1)) ** 2
        for late, early in pairwise(end - (end - start) * shares):
            dt = late - early
            if index.local_band:
                step.variances = index.local_band(max(early, 0), late, nodes)[:, None] ** 2
            if trade.knocks_in:
                at_barrier = step(at_barrier, dt, nowhere, at_barrier, None)
            values = step(values, dt, beyond, at_barrier, floor)
    return float(PchipInterpolator(nodes, values)(index.spot))


def stretched_nodes(index: Index, trade: Trade, n_nodes: int) -> Array:
    """Dense at each level. A barrier lies on a node, and any other level between two."""
    deviation, centre = index.deviation(trade.maturity), np.log(index.spot)
    drift = np.abs(index.weights) @ (
        np.abs(index.rate - index.dividends) + index.bands[:, 1] ** 2 / 2
    )
    reach = _DEVIATIONS * deviation + drift * trade.maturity
    levels = [level for level in trade.levels if level > 0]
    levels = np.log(levels + [index.spot] * bool(index.local_band))  # a short smile is narrow

    def rank(y: Array) -> Array:
        near = np.arcsinh((y[:, None] - levels) / (_FINEST * deviation)).sum(1)
        return near / len(levels) ** 0.5 + 2 * (y - centre) / deviation

    wanted = np.linspace(*rank(np.array([centre - reach, centre + reach])), n_nodes)
    low, high = np.full(n_nodes, centre - reach), np.full(n_nodes, centre + reach)
    for _ in range(60):
        middle = (low + high) / 2
        is_below = rank(middle) < wanted
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    nodes = np.exp(low)
    for barrier in filter(None, [trade.barrier, *trade.steps.values()]):
        nodes[np.abs(nodes - barrier).argmin()] = barrier
    return nodes


class ImplicitStep:
    def __init__(self, index: Index, nodes: Array, sign: int) -> None:
        below, above = np.diff(nodes)[:-1] / nodes[1:-1], np.diff(nodes)[1:] / nodes[1:-1]
        # The weights (2, n) of the lower and the upper neighbour in G V' and in G^2 V''.
        self.delta, self.gamma = np.zeros((2, 2, len(nodes)))
        self.delta[:, 1:-1] = np.array([-above / below, below / above]) / (below + above)
        self.gamma[:, 1:-1] = np.array([2 / below, 2 / above]) / (below + above)
        w = index.weights
        self.loads = np.stack([w * w, w * w - w]) / 2  # of each variance, on gamma and on delta
        self.carry = w @ (index.rate - index.dividends)
        self.variances, self.rate, self.sign = index.bands.T[..., None] ** 2, index.rate, sign
        self.choices = None  # (2, m): what each of a quanto's markets loads on gamma and on delta
        if index.quanto:
            sigma = np.linspace(*index.bands[0], _QUANTO_VOLATILITIES)
            self.choices = np.hstack([[sigma**2 / 2, -loss * sigma] for loss in index.quanto])

    def __call__(
        self, later: Array, dt: float, is_fixed: Array, fixed: Array, floor: Array | None
    ) -> Array:
        values = later
        for _ in range(_MOST_ITERATIONS):
            rises = np.stack([np.roll(values, 1), np.roll(values, -1)]) - values
            greeks = np.stack([(self.gamma * rises).sum(0), (self.delta * rises).sum(0)])
            gains = self.sign * self.loads.T @ greeks
            on_gamma, on_delta = self.loads @ np.where(gains > 0, *self.variances[::-1])
            if self.choices is not None:
                on_gamma, on_delta = self.choices[
                    :, (self.sign * self.choices.T @ greeks).argmax(0)
                ]
            rates = dt * (on_gamma * self.gamma + (on_delta + self.carry) * self.delta)
            right, known = np.where(is_fixed, fixed, later * np.exp(-self.rate * dt)), is_fixed
            if floor is not None:
                stops = ~is_fixed & (
                    floor * (1 + rates.sum(0)) > right + (rates * (rises + values)).sum(0)
                )
                right, known = np.where(stops, floor, right), is_fixed | stops
            down, up = rates * ~known
            before, values = values, dgtsv(-down[1:], 1 + down + up, -up[:-1], right)[3]
            if (np.abs(values - before) <= 1e-9 * np.abs(values) + 1e-14).all():
                break
        return values


def sum_of(truths: Sequence[Truth]) -> Truth:
    return Truth(*map(sum, zip(*truths, strict=True)))
