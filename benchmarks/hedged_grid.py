"""The hedged price of a trade on one asset, by a grid and an optimiser of its own.

It shares no code with nnbsde. The spot is 100, and the trade has no variables.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import linprog

_REACH = 4.0  # standard deviations


@dataclass(frozen=True)
class Trade:
    """Each of `events` maps spots to what is paid on its date, and to whether the trade ends."""

    band: tuple[float, float]
    rate: float
    events: dict[float, Callable]
    quotes: Sequence[dict] = field(default_factory=list)
    spacing: float = 0.003  # of the nodes, in the logarithm of the spot
    exercise: Callable | None = None  # what the holder may take at any time


def _priced(trade: Trade, sign: int, quantities: np.ndarray) -> np.ndarray:
    """The most that sign * trade less the options is worth, and then each option in that market."""
    dates = sorted({0, *trade.events, *(quote["maturity"] for quote in trade.quotes)})
    dx = trade.spacing
    half = round(_REACH * trade.band[1] * dates[-1] ** 0.5 / dx)
    spots = 100 * np.exp(dx * np.arange(-half, half + 1))
    cells = spots[:, None] * np.exp(dx * ((np.arange(64) + 0.5) / 64 - 0.5))
    values = np.zeros((2, 1 + len(quantities), len(spots)))  # while it lives, and after its end
    for start, end in zip(dates[-2::-1], dates[:0:-1], strict=True):
        if end in trade.events:
            paid, ends = (np.broadcast_to(p, cells.shape).mean(1) for p in trade.events[end](cells))
            values[0] += ends * (values[1] - values[0])
            values[0, 0] += sign * paid
        for i, quote in enumerate(trade.quotes):
            way = 1 if quote["type"] == "call" else -1
            payoff = (way * (cells - quote["strike"])).clip(0).mean(1) * (quote["maturity"] == end)
            values[:, 0] -= quantities[i] * payoff
            values[:, 1 + i] += payoff
        n_steps = int((end - start) * (trade.band[1] / dx) ** 2 / 0.9) + 1
        dt = (end - start) / n_steps
        for _ in range(n_steps):
            slope = (values[..., 2:] - values[..., :-2]) / (2 * dx)
            gamma = np.diff(values, 2) / dx**2 - slope
            sigma = np.where(gamma[:, :1] > 0, trade.band[1], trade.band[0])
            values[..., 1:-1] += dt * (sigma**2 / 2 * gamma + trade.rate * slope)
            values[..., 0] = values[..., 1] + (values[..., 1] - values[..., 2]) * np.exp(-dx)
            values[..., -1] = values[..., -2] + (values[..., -2] - values[..., -3]) * np.exp(dx)
            values *= np.exp(-trade.rate * dt)
            if trade.exercise and end <= max(trade.events):
                taken = values[1].copy()
                taken[0] += sign * trade.exercise(spots)
                stops = (sign * (taken[0] - values[0, 0]) > 0) & (trade.exercise(spots) > 0)
                values[0] = np.where(stops, taken, values[0])
    return values[0, :, half]


def cost(trade: Trade, sign: int, quantities: np.ndarray) -> tuple[float, float, np.ndarray]:
    """Sign times the price with these quantities; the part without the quotes; and its slope."""
    value, *options = _priced(trade, sign, quantities)
    paid = (
        q * each["ask" if q > 0 else "bid"]
        for q, each in zip(quantities, trade.quotes, strict=True)
    )
    return value + sum(paid), value, -np.array(options)


def hedged_price(trade: Trade, side: str) -> float:
    """Searches on a coarse grid first, and then on the trade's own."""
    sign, quantities = 1 if side == "upper" else -1, np.zeros(len(trade.quotes))
    for factor in (3, 1):
        price, quantities = _lowest(
            replace(trade, spacing=factor * trade.spacing), sign, quantities
        )
    return sign * price


def _lowest(trade: Trade, sign: int, start: np.ndarray) -> tuple[float, np.ndarray]:
    """By cutting planes, until they show that no holdings within 1 of the best gain over 0.002."""
    asks, bids = (np.array([quote[key] for quote in trade.quotes]) for key in ("ask", "bid"))
    n, centre, trial = len(start), start, start
    best, radius, planes, heights = np.inf, 0.02, [], []
    while True:
        price, value, slope = cost(trade, sign, trial)
        radius *= 1.5 if price < best else 0.95
        centre, best = (trial, price) if price < best else (centre, best)
        planes.append([*slope, *-slope, -1])
        heights.append(slope @ trial - value)
        while True:
            ends = [(np.append(centre, -centre) + way * radius).clip(0) for way in (-1, 1)]
            bounds = [*zip(*ends, strict=True), (None, None)]
            found = linprog([*asks, *-bids, 1], planes, heights, bounds=bounds)
            if best - found.fun > 0.002 * min(radius, 1):
                break
            if radius >= 1:
                return best, centre
            radius *= 4
        trial = found.x[:n] - found.x[n:-1]
