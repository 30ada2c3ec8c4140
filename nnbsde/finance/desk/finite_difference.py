"""A monotone explicit finite-difference solver for one asset, as an independent check."""

import math
import warnings
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, SupportsFloat

import numpy as np
import torch

from nnbsde.errors import InputError
from nnbsde.finance.desk.layers import Layers
from nnbsde.finance.model.contract import Contract, terms_of
from nnbsde.finance.model.options.hedged_contract import options_of
from nnbsde.finance.terms.quotes.option_grid import (
    CELL_POINTS,
    STABLE_SHARE,
    Array,
    cell_offsets,
    extend_linearly,
    jump_rates,
    spot_range,
)
from nnbsde.finance.terms.script.barriers import rebate_value
from nnbsde.finance.terms.script.script import Barrier
from nnbsde.finance.terms.times import years
from nnbsde.problem.base import sign_of
from nnbsde.problem.structure import structure_of
from nnbsde.simulation.grid import landmark_times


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
    """Solve a one-asset contract back to time `t` (years, a span or a date).

    Its variables may take only a few values, and the answer is for today's.
    Every node's new value is an average of old ones with weights that are not negative, so the
    scheme converges to the viscosity solution. The cost grows as `n_nodes` cubed.
    """
    if not isinstance(contract, Contract) or contract.n_assets > 1:
        raise InputError("the finite-difference solver takes a contract on one asset")
    if options_of(contract):
        raise InputError("the finite-difference solver takes no options; give it the trade alone")
    if terms_of(contract).quotes:
        warnings.warn("the grid leaves out the quotes, so its price is unhedged", stacklevel=2)
    t = float(t) if isinstance(t, SupportsFloat) else years(t, "t", contract.valuation_date)
    if not 0 <= t < contract.horizon or n_nodes < 11:
        raise InputError(f"t must lie in [0, {contract.horizon:g}), and n_nodes be 11 or more")
    grid = _Grid(contract, sign_of(side), n_nodes)
    values = grid.cell_mean(contract.terminal_reward(grid.cells))
    dates = [t, *(date for date in landmark_times(contract) if date > t)]
    for start, end in reversed(list(pairwise(dates))):
        if end in contract.event_times:
            values = grid.before_event(grid.exercised(values, end), end)
        values = grid.stepped_back(values, start, end)
    today = grid.exercised(values, t)[0]
    deltas = np.gradient(today, grid.spots)
    return GridSolution(grid.spots, today, deltas, np.gradient(deltas, grid.spots))


class _Grid:
    """Geometric nodes in each layer. Values are (layers, nodes)."""

    def __init__(self, contract: Contract, sign: float, n_nodes: int) -> None:
        self.contract, self.best = contract, np.maximum if sign > 0 else np.minimum
        self.spots, self.walls = _nodes(contract, n_nodes)
        self.spacing = math.log(self.spots[1] / self.spots[0])
        in_cells = torch.from_numpy(np.outer(self.spots, cell_offsets(self.spacing)).flatten())
        self.layers = Layers(contract, in_cells)
        self.cells = self.layers.states(in_cells)
        self.nodes = self.layers.states(torch.from_numpy(self.spots))
        # A node that is past a touched level takes its value from the layer that has touched it.
        touched = self.layers.of(structure_of(contract).possible(self.nodes)).numpy()
        sources = touched * len(self.spots) + np.arange(len(touched)) % len(self.spots)
        self.copies = np.flatnonzero(sources != np.arange(len(sources)))
        self.sources = sources[self.copies]

    def cell_mean(self, amounts: Any) -> Array:
        return np.asarray(amounts).reshape(len(self.layers), len(self.spots), -1).mean(2)

    def exercised(self, values: Array, when: float) -> Array:
        reward = self.contract.stop_reward(when, self.nodes)
        return (
            values if reward is None else np.maximum(values, reward.numpy().reshape(values.shape))
        )

    def before_event(self, values: Array, when: float) -> Array:
        state, paid, alive = self.contract.event(when, self.cells)
        # A point of a cell stands for the cell's node, which moves as a dividend moves the point.
        nodes = self.nodes[:, 0].repeat_interleave(CELL_POINTS)
        moved = (nodes * (state[:, 0] / self.cells[:, 0])).numpy()
        below = (np.searchsorted(self.spots, moved) - 1).clip(0, len(self.spots) - 2)
        share = (moved - self.spots[below]) / np.diff(self.spots)[below]
        layer = self.layers.of(state).numpy()
        later = (1 - share) * values[layer, below] + share * values[layer, below + 1]
        return self.cell_mean(paid.numpy() + alive.numpy() * later)

    def stepped_back(self, values: Array, start: float, end: float) -> Array:
        """From `end` to `start`, between which there is no event."""
        contract, asset = self.contract, self.contract.assets[0]
        rate = contract.rates.at(start)
        floor = self.exercised(np.full_like(values, -np.inf), -1.0)  # finite only if American
        calm, wild = (jump_rates(s, rate - asset.dividend, self.spacing) for s in asset.band(start))
        n_steps = max(50, math.ceil((end - start) * sum(wild) / STABLE_SHARE))
        dt = (end - start) / n_steps
        for step in range(n_steps):
            self._hold_edges(values, end - step * dt)
            rise, fall = values[:, 2:] - values[:, 1:-1], values[:, :-2] - values[:, 1:-1]
            values[:, 1:-1] += dt * self.best(*(a * rise + b * fall for a, b in (calm, wild)))
            extend_linearly(values, self.spacing)
            values = np.maximum(values * math.exp(-rate * dt), floor)
        self._hold_edges(values, start)
        return np.maximum(values, floor)

    def _hold_edges(self, values: Array, t: float) -> None:
        for node, barrier in self.walls.items():
            values[:, node] = rebate_value(barrier, t, self.contract.rates, self.contract.horizon)
        if len(self.copies):
            values.put(self.copies, values.take(self.sources))


def _nodes(contract: Contract, n_nodes: int) -> tuple[Array, dict[int, Barrier]]:
    """The spots, and the knock-out barriers on which their ends lie."""
    asset, horizon, script = contract.assets[0], contract.horizon, terms_of(contract).script
    ends, walls = dict(zip((0, -1), spot_range(asset, contract.rates, horizon), strict=True)), {}
    whole = math.log(ends[-1] / ends[0])
    for barrier in script.knock_outs:
        node = -1 if barrier.upward else 0
        if ends[0] < barrier.level < ends[-1]:
            ends[node], walls[node] = barrier.level, barrier
    width = math.log(ends[-1] / ends[0])
    count = max(31, round(n_nodes * width / whole))
    touched = [each for _, levels in script.touches for each in levels]
    anchors = [*walls.values(), *(each for each in touched if ends[0] < each.level < ends[-1])]
    if len(anchors) == len(walls):
        return np.geomspace(ends[0], ends[-1], count), walls
    # Two levels can lie on nodes. Any further one is in effect moved out to the next node.
    first, spacing = anchors[0], width / (count - 1)
    if gap := next(filter(None, (abs(math.log(a.level / first.level)) for a in anchors)), None):
        spacing = gap / math.ceil(gap / spacing)
    low, high = (round(math.log(end / first.level) / spacing) for end in ends.values())
    spots = first.level * np.exp(spacing * np.arange(low, high + 1))
    for each in anchors:  # so that rounding cannot leave a node just short of its level
        spots[np.isclose(spots, each.level, rtol=1e-9, atol=0)] = each.level
    return spots, walls
