"""Implied volatilities of several shapes, in closed form. They share no code with nnbsde."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

Array = np.ndarray
Shape = Callable[[Array, float], Array]
"""The total variance, from the log of strike over forward and the expiry."""

EXPIRIES = [1 / 12, 2 / 12, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0]
STRIKES = [30, 40, 50, 60, 70, 80, 85, 90, 95, 100, 105, 110, 115, 120, 130, 140, 160, 200]


def ssvi(short: float, long: float, rho: float, eta: float, gamma: float = 0.5) -> Shape:
    """Gatheral and Jacquier's. The variance rate at the money goes from one level to the other."""

    def total_variance(k: Array, t: float) -> Array:
        theta = long**2 * t + (short**2 - long**2) * -np.expm1(-t)
        scaled = k * eta / (theta**gamma * (1 + theta) ** (1 - gamma))
        return theta / 2 * (1 + rho * scaled + np.sqrt((scaled + rho) ** 2 + 1 - rho**2))

    return total_variance


def mixture(parts: Callable[[float], Sequence[tuple[float, float, float]]]) -> Shape:
    """Of log-normals. By the expiry, `parts` gives each one's weight, mean and total variance."""

    def total_variance(k: Array, t: float) -> Array:
        def excess(deviation: float, strike: float) -> float:
            way = 1 if strike > 1 else -1
            own = sum(w * _black(mean, strike, v**0.5, way) for w, mean, v in parts(t))
            return _black(1.0, strike, deviation, way) - own

        return np.array([brentq(excess, 1e-4, 9, (each,)) for each in np.exp(k)]) ** 2

    return total_variance


def _black(forward: float, strike: float, deviation: float, way: int) -> float:
    d1 = np.log(forward / strike) / deviation + deviation / 2
    return way * (forward * ndtr(way * d1) - strike * ndtr(way * (d1 - deviation)))


def _earnings(t: float) -> list[tuple[float, float, float]]:
    """A move of 9% either way in the second month, which gives the smile two dips."""
    move = 0.09 * (t > 0.1)
    return [(0.5, 1 + way * move, 0.2**2 * t) for way in (-1, 1)]


def _crash(t: float) -> list[tuple[float, float, float]]:
    """Merton's jumps: falls of a fifth, once in three years."""
    weights = np.cumprod([np.exp(-t / 3), *(t / 3 / n for n in range(1, 12))])
    return [
        (w, 0.8**n * np.exp(0.2 * t / 3), 0.15**2 * t + 0.01 * n) for n, w in enumerate(weights)
    ]


SHAPES: dict[str, Shape] = {
    "flat": lambda k, t: 0 * k + 0.25**2 * t,
    "equity skew": ssvi(0.18, 0.24, -0.7, 1.1),
    "currency smile": ssvi(0.08, 0.1, 0.1, 1.2, 0.4),
    "call skew, falling with time": ssvi(0.6, 0.3, 0.5, 0.8),
    "coin": ssvi(0.9, 0.8, -0.1, 1.0),
    "earnings": mixture(_earnings),
    "jumps": mixture(_crash),
}


def table(
    shape: Shape,
    carry: float = 0.0,
    strikes: Sequence[float] = STRIKES,
    expiries: Sequence[float] = EXPIRIES,
) -> dict[str, Any]:
    """As a contract takes it, for a spot of 100 that grows at the rate `carry`."""
    k = np.log(np.array(strikes) / 100)
    rows = [np.sqrt(shape(k - carry * t, t) / t).round(5).tolist() for t in expiries]
    return {"expiries": list(expiries), "strikes": list(strikes), "volatilities": rows}


def local_volatility(shape: Shape, k: Array, t: float) -> Array:
    """By Dupire's formula in total variance, with differences for the derivatives."""
    h = 1e-3 * t**0.5
    below, w, above = (shape(k + way * h, t) for way in (-1, 0, 1))
    slope, bend = (above - below) / (2 * h), (above - 2 * w + below) / h**2
    rate = (shape(k, 1.001 * t) - shape(k, 0.999 * t)) / (0.002 * t)
    density = (1 - k * slope / (2 * w)) ** 2 - slope**2 / 4 * (1 / w + 1 / 4) + bend / 2
    return np.sqrt(rate / density)
