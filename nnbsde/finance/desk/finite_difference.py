"""A monotone explicit finite-difference solver for one asset, as an independent check."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, SupportsFloat

import numpy as np
import torch
from numpy.typing import NDArray

from nnbsde.errors import InputError
from nnbsde.finance.model.contract import Contract
from nnbsde.finance.terms.times import years
from nnbsde.problem.base import sign_of
from nnbsde.simulation.grid import landmark_times

Array = NDArray[np.float64]

_REACH = 5.0  # standard deviations on each side of the spot
_CELL_POINTS = 16


@dataclass(frozen=True)
class GridSolution:
    """The price and its Greeks at one time, on a grid of `spots`; all are (nodes,)."""

    spots: Array
    values: Array
    deltas: Array
    gammas: Array

    def value(self, spot: float) -> float:
        return float(np.interp(spot, self.spots, self.values))

    def delta(self, spot: float) -> float:
        return float(np.interp(spot, self.spots, self.deltas))


def finite_difference(
    contract: Contract, side: str = "upper", t: Any = 0.0, n_nodes: int = 1201
) -> GridSolution:
    """Solve a one-asset contract without fixings, back to time `t` (years, a span or a date).

    Every node's new value is an average of old ones with weights that are not negative, so the
    scheme converges to the viscosity solution. The cost grows as `n_nodes` cubed.
    """
    if not isinstance(contract, Contract) or len(contract.initial_state) > 1:
        raise InputError("the finite-difference solver takes a contract on one asset, no fixings")
    t = float(t) if isinstance(t, SupportsFloat) else years(t, "t", contract.valuation_date)
    if not 0 <= t < contract.horizon or n_nodes < 11:
        raise InputError(f"t must lie in [0, {contract.horizon:g}), and n_nodes be 11 or more")
    best = np.maximum if sign_of(side) > 0 else np.minimum
    asset, growth = contract.assets[0], contract.rate - contract.assets[0].dividend
    spots, walls = _grid(contract, growth, n_nodes)
    h = math.log(spots[1] / spots[0])
    up, down = math.expm1(h), -math.expm1(-h)
    # Averaging over each cell keeps second-order accuracy at kinks and jumps.
    offsets = np.exp(h * ((np.arange(_CELL_POINTS) + 0.5) / _CELL_POINTS - 0.5))
    cells = torch.from_numpy(np.outer(spots, offsets / offsets.mean()).reshape(-1, 1))

    def rates(sigma: float) -> tuple[float, float]:
        """How fast the spot jumps a node up, and down. Upwind if central would be negative."""
        variance = max(sigma**2, growth * up, -growth * down)
        return (
            (variance + growth * down) / (up * (up + down)),
            (variance - growth * up) / (down * (up + down)),
        )

    def cell_mean(amounts: torch.Tensor) -> Array:
        return np.asarray(amounts.reshape(len(spots), -1).mean(1))

    def exercised(values: Array, when: float) -> Array:
        reward = contract.stop_reward(when, torch.from_numpy(spots[:, None]))
        return values if reward is None else np.maximum(values, reward.numpy())

    values = cell_mean(contract.terminal_reward(cells))
    floor = exercised(np.full_like(spots, -np.inf), -1.0)  # finite only if American
    dates = [t, *(date for date in landmark_times(contract) if date > t)]
    for start, end in reversed(list(pairwise(dates))):
        if end in contract.event_times:
            _, paid, alive = contract.event(end, cells)
            values = cell_mean(paid) + cell_mean(alive) * exercised(values, end)
        calm, wild = map(rates, asset.band(start))
        n_steps = max(50, math.ceil((end - start) * sum(wild) / 0.8))
        dt = (end - start) / n_steps
        for _ in range(n_steps):
            values[walls] = 0
            rise, fall = values[2:] - values[1:-1], values[:-2] - values[1:-1]
            values[1:-1] += dt * best(*(a * rise + b * fall for a, b in (calm, wild)))
            # Far out the value is linear in the spot.
            values[0] = values[1] + (values[1] - values[2]) * down / up
            values[-1] = values[-2] + (values[-2] - values[-3]) * up / down
            values = np.maximum(values * math.exp(-contract.rate * dt), floor)
        values[walls] = np.maximum(floor[walls], 0)
    values = exercised(values, t)
    deltas = np.gradient(values, spots)
    return GridSolution(spots, values, deltas, np.gradient(deltas, spots))


def _grid(contract: Contract, growth: float, n_nodes: int) -> tuple[Array, list[int]]:
    """Geometric nodes, and which ends lie on a continuously watched barrier."""
    asset = contract.assets[0]
    deviation = max(math.sqrt(asset.variance(0, contract.horizon, 1)), 0.01)
    reach = math.exp(_REACH * deviation + abs(growth) * contract.horizon)
    far = [asset.spot / reach, asset.spot * reach]
    ends = list(far)
    for barrier in contract.barriers:
        if barrier.dates is None:
            nearer = min if barrier.upward else max
            ends[barrier.upward] = nearer(ends[barrier.upward], barrier.level)
    share = math.log(ends[1] / ends[0]) / math.log(far[1] / far[0])
    walls = [index for index in (0, -1) if ends[index] != far[index]]
    return np.geomspace(ends[0], ends[1], max(31, round(n_nodes * share))), walls
