"""A monotone explicit finite-difference solver for one asset."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from nnbsde.finance.model.barrier import clearance
from nnbsde.finance.model.contract import Contract, terms_of
from nnbsde.finance.model.layers import Layers
from nnbsde.finance.terms.quotes.option_grid import (
    CELL_POINTS,
    STABLE_SHARE,
    Array,
    cell_offsets,
    interpolated,
    jump_rates,
    less,
    spot_range,
    step_back,
)
from nnbsde.finance.terms.quotes.quote import Quote
from nnbsde.finance.terms.script.barriers import rebate_value
from nnbsde.problem.structure import structure_of
from nnbsde.simulation.grid import landmark_times

_FEWEST_STEPS = 50  # between two events
_SMOOTH = 9  # nodes; once a jump has spread over a deviation of so many, half of them will do


class Grid:
    """Geometric nodes in each layer. Values are (portfolios, layers, nodes).

    The first portfolio is the trade, and the market makes that one its worst. Given `quotes`, it is
    the trade with some of those options, and each option follows as a portfolio of its own. One
    more layer is then for a trade that has ended, if the options can outlive it.

    Just before an event the nodes lie closer, by as many `halvings` of their spacing. That is where
    a jump is sharp, and the steps that fine nodes need are few.
    """

    def __init__(
        self,
        contract: Contract,
        sign: float,
        n_nodes: int,
        quotes: Sequence[Quote] = (),
        halvings: int = 0,
    ) -> None:
        self.contract, self.sign, self.quotes = contract, sign, quotes
        coarse, self.halvings = _nodes(contract, n_nodes, quotes), halvings
        between = (coarse[1] / coarse[0]) ** np.linspace(0, 1, 2**halvings, endpoint=False)
        self.spots = np.append(np.outer(coarse[:-1], between), coarse[-1])
        self.spacing = math.log(self.spots[1] / self.spots[0])
        self.in_cells = np.outer(self.spots, cell_offsets(self.spacing))
        self.layers = Layers(contract, in_cells := torch.from_numpy(self.in_cells.flatten()))
        self.cells = self.layers.states(in_cells)
        self.nodes = self.layers.states(torch.from_numpy(self.spots))
        self.live = slice(len(self.layers))
        ends = terms_of(contract).script.may_end_early or terms_of(contract).exercise_dates != []
        self.has_afterlife = any(ends or quote.maturity > contract.horizon for quote in quotes)
        spots, barriers = self.nodes[: len(self.spots)], terms_of(contract).script.knock_outs
        self.walls = [(each, clearance(each, spots).numpy() <= 0) for each in barriers]
        # A node that is past a touched level takes its value from the layer that has touched it.
        touched = self.layers.of(structure_of(contract).possible(self.nodes))
        self.sources = touched.numpy().reshape(len(self.layers), -1)

    def values_at(self, t: float, quantities: Sequence[float] = ()) -> Array:
        """After any event at `t`, with the right to exercise. The options' cost is left out."""
        contract, asset, n_options = self.contract, self.contract.assets[0], len(self.quotes)
        values = np.zeros((1 + n_options, len(self.layers) + self.has_afterlife, len(self.spots)))
        dates = {t, *landmark_times(contract), *(quote.maturity for quote in self.quotes)}
        dates.update(terms_of(contract).market_dates if n_options else ())
        for start, end in reversed(list(pairwise(sorted(d for d in dates if d >= t)))):
            if end == contract.horizon:
                values[:, self.live] = self._ended(values)
                values[0, self.live] += self._cell_mean(contract.terminal_reward(self.cells))
            if end in contract.event_times:
                self._exercise(values, self._offer(end))
            for i, (quote, quantity) in enumerate(zip(self.quotes, quantities, strict=True), 1):
                if quote.maturity == end:
                    values[i] += (payoff := quote.payoff(self.in_cells).mean(1))
                    values[0] -= self.sign * quantity * payoff
            if end in contract.event_times:
                values[:, self.live] = self._before_event(values, end)
            if self.has_afterlife and (dividend := dict(asset.cash_dividends).get(end)):
                values[:, -1] = interpolated(self.spots, values[:, -1], less(self.spots, dividend))
            values = self._stepped_back(values, start, end)
        self._exercise(values, self._offer(t))
        return values

    def _ended(self, values: Array) -> Array:
        """(portfolios, 1, nodes)"""
        return values[:, -1:] if self.has_afterlife else np.zeros_like(values[:, :1])

    def _cell_mean(self, amounts: Any) -> Array:
        by_cell = *np.shape(amounts)[:-1], len(self.layers), len(self.spots), CELL_POINTS
        return np.asarray(amounts).reshape(by_cell).mean(-1)

    def _offer(self, when: float) -> Array | None:
        """What an exercise pays (layers, nodes), if there can be one."""
        reward = self.contract.stop_reward(when, self.nodes)
        return None if reward is None else reward.numpy().reshape(len(self.layers), -1)

    def _exercise(self, values: Array, offer: Array | None) -> None:
        if offer is not None:
            taken = self._ended(values).repeat(len(offer), 1)
            taken[0] += offer
            np.copyto(values[:, self.live], taken, where=taken[0] > values[0, self.live])

    def _before_event(self, values: Array, when: float) -> Array:
        state, paid, alive = self.contract.event(when, self.cells)
        # A point of a cell stands for the cell's node, which moves as a dividend moves the point.
        nodes = self.nodes[:, 0].repeat_interleave(CELL_POINTS)
        moved = (nodes * (state[:, 0] / self.cells[:, 0])).numpy()
        below = (np.searchsorted(self.spots, moved) - 1).clip(0, len(self.spots) - 2)
        share = (moved - self.spots[below]) / np.diff(self.spots)[below]
        layer = np.where(alive > 0, self.layers.of(state).numpy(), -1)
        later = (1 - share) * values[:, layer, below] + share * values[:, layer, below + 1]
        later *= 1 if self.has_afterlife else alive.numpy()
        later[0] += paid.numpy()
        return self._cell_mean(later)

    def _stepped_back(self, values: Array, start: float, end: float) -> Array:
        """From `end` to `start`, between which there is no event."""
        stride, sigma = 1, max(self.contract.assets[0].band(start)[1], 1e-9)
        may_jump = end == self.contract.horizon or end in self.contract.event_times
        may_jump |= any(quote.is_digital and quote.maturity == end for quote in self.quotes)
        for _ in range(self.halvings):
            if (smooth := end - (may_jump * _SMOOTH * stride * self.spacing / sigma) ** 2) <= start:
                break
            if may_jump:
                self._step_back(values, smooth, end, stride)
            values, end, stride = values[..., ::2].copy(), smooth, 2 * stride
        self._step_back(values, start, end, stride)
        if stride == 1:
            return values
        rows = interpolated(self.spots[::stride], values.reshape(-1, values.shape[2]), self.spots)
        return rows.reshape(*values.shape[:2], -1)

    def _step_back(self, values: Array, start: float, end: float, stride: int) -> None:
        """`values` are those of every so many nodes."""
        contract, asset, spacing = self.contract, self.contract.assets[0], stride * self.spacing
        rate, is_over = contract.rates.at(start), start >= contract.horizon
        rates = [jump_rates(sigma, rate - asset.dividend, spacing) for sigma in asset.band(start)]
        n_steps = max(_FEWEST_STEPS, math.ceil((end - start) * sum(rates[1]) / STABLE_SHARE))
        dt, sources = (end - start) / n_steps, self.sources[:, ::stride]
        offer = None if is_over else self._offer(-1.0)  # on no date, so only if American
        offer = offer if offer is None else offer[:, ::stride]
        walls = [(barrier, np.flatnonzero(past[::stride])) for barrier, past in self.walls]
        layers, nodes = np.nonzero(sources != np.arange(len(sources))[:, None])

        def hold_edges(t: float) -> None:
            for barrier, past in walls:
                rebate = rebate_value(barrier, t, contract.rates, contract.horizon)
                values[:, self.live, past] = values[:, -1:, past] if self.has_afterlife else 0.0
                values[0, self.live, past] += rebate
            if len(nodes):
                values[:, layers, nodes] = values[:, sources[layers, nodes], nodes]

        for step in range(n_steps):
            hold_edges(end - step * dt)
            step_back(values[:, -1:] if is_over else values, self.sign, rates, dt, spacing)
            values *= math.exp(-rate * dt)
            self._exercise(values, offer)
        hold_edges(start)
        self._exercise(values, offer)


def _nodes(contract: Contract, n_nodes: int, quotes: Sequence[Quote]) -> Array:
    """The spots. They end at any knock-out barrier, unless options live on beyond it."""
    script = terms_of(contract).script
    until = max([contract.horizon, *(quote.maturity for quote in quotes)])
    low, high = spot_range(contract.assets[0], contract.rates, until)
    whole = math.log(high / low)
    for barrier in () if quotes else script.knock_outs:
        if low < barrier.level < high:
            low, high = (low, barrier.level) if barrier.upward else (barrier.level, high)
    width = math.log(high / low)
    spacing = width / (max(31, round(n_nodes * width / whole)) - 1)
    levels = [*script.knock_outs, *(each for _, levels in script.touches for each in levels)]
    if not (anchors := [each.level for each in levels if low <= each.level <= high]):
        return np.geomspace(low, high, n_nodes)
    # Two levels can lie on nodes. Any further one is in effect moved out to the next node.
    if gap := next(filter(None, (abs(math.log(level / anchors[0])) for level in anchors)), None):
        spacing = gap / math.ceil(gap / spacing - 1e-9)
    first, last = (round(math.log(end / anchors[0]) / spacing) for end in (low, high))
    spots = anchors[0] * np.exp(spacing * np.arange(first, last + 1))
    for level in anchors:  # so that rounding cannot leave a node just short of its level
        spots[np.isclose(spots, level, rtol=1e-9, atol=0)] = level
    return spots
