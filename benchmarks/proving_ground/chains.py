"""Dynamic programming on a grid, for a price that reverts to zero and a few regimes beside it."""

from collections.abc import Callable

import numpy as np

from proving_ground.case import Truth


def reverting(reversion: float, noise: float, dt: float, reach: float) -> tuple[np.ndarray, ...]:
    """Even nodes through zero, and the chances of one exact step between them."""
    deviation = noise * (-np.expm1(-2 * reversion * dt) / (2 * reversion)) ** 0.5
    half = max(int(reach / deviation * 2), 150)
    nodes = np.linspace(-reach, reach, 2 * half + 1)
    chances = np.exp(-(((nodes - np.exp(-reversion * dt) * nodes[:, None]) / deviation) ** 2) / 2)
    return nodes, chances / chances.sum(1, keepdims=True)


def extrapolated(solved: Callable[[int], float], n_steps: int) -> Truth:
    """For a scheme of the first order in time."""
    coarse, middle, fine = (solved(n_steps * each) for each in (1, 2, 4))
    return Truth(2 * fine - middle, abs(2 * fine - 3 * middle + coarse) + abs(fine - middle) / 10)
