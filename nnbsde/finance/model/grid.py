"""A contract on one asset, as layers, events and constraints for the finite-difference driver."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch

from nnbsde.finance.model.barrier import clearance
from nnbsde.finance.model.contract import Contract, own_members, terms_of, trades_reward_at_hit
from nnbsde.finance.model.layers import Layers
from nnbsde.finance.terms.grid_driver import (
    CELL_POINTS,
    Driver,
    Slice,
    cell_of,
    cells,
    spot_range,
)
from nnbsde.finance.terms.quotes.quote import Quote
from nnbsde.finance.terms.surface.local import Array
from nnbsde.problem.structure import structure_of
from nnbsde.simulation.grid import kink_times, landmark_times

_SMOOTH = 9  # nodes; once a jump has spread over a deviation of so many, half of them will do


class Grid(Driver):
    """The first portfolio is the trade. Given `quotes`, it is the trade with some of those options,
    and any further portfolio holds options alone.

    Just before an event the nodes lie closer, by as many `halvings` of their spacing. That is where
    a jump is sharp, and the steps that fine nodes need are few.
    """

    fewest_steps = 50

    def __init__(
        self,
        contract: Contract,
        sign: float,
        n_nodes: int,
        quotes: Sequence[Quote] = (),
        halvings: int = 0,
    ) -> None:
        super().__init__(contract.assets[0], contract.rates, quotes, sign)
        coarse, self.contract, self.halvings = _nodes(contract, n_nodes, quotes), contract, halvings
        between = (coarse[1] / coarse[0]) ** np.linspace(0, 1, 2**halvings, endpoint=False)
        self.spots = np.append(np.outer(coarse[:-1], between), coarse[-1])
        self.layers = Layers(contract, in_cells := torch.from_numpy(cells(self.spots).flatten()))
        self.cells = self.layers.states(in_cells)
        self.nodes = self.layers.states(torch.from_numpy(self.spots))
        self.live = slice(len(self.layers))
        ends = terms_of(contract).script.may_end_early or terms_of(contract).exercise_dates != []
        self.has_option_layer = any(ends or quote.maturity > contract.horizon for quote in quotes)
        self.n_layers = len(self.layers) + self.has_option_layer
        spots, barriers = self.nodes[: len(self.spots)], terms_of(contract).script.knock_outs
        self.walls = [(each, clearance(each, spots).numpy() <= 0) for each in barriers]
        # A node that is past a touched level takes its value from the layer that has touched it.
        touched = self.layers.of(structure_of(contract).possible(self.nodes))
        self.sources = touched.numpy().reshape(len(self.layers), -1)

    def today(self, holdings: Array) -> Array:
        """The values (portfolios,) at the spot, given the options held (portfolios, quotes)."""
        return self.solved(0.0, holdings).at(np.array([self.asset.spot]))[:, 0, 0]

    def solved(self, t: float, holdings: Array | None = None) -> Slice:
        """After any event at `t`, with the right to exercise. The options' cost is left out."""
        holdings = np.zeros((1, len(self.quotes))) if holdings is None else holdings
        dates = [t, *(date for date in landmark_times(self.contract) if date > t)]
        *_, last = self.slices(holdings, lambda until: self.spots, dates)
        self._exercise((last := last.on(self.spots)).values, self._offer(t))
        return last

    def cross_date(self, now: Slice, holdings: Array) -> None:
        if now.t == self.contract.horizon:
            now.values[:, self.live] = self._ended(now.values)
            now.values[0, self.live] += self._cell_mean(self.contract.terminal_reward(self.cells))
        if now.t in self.contract.event_times:
            self._exercise(now.values, self._offer(now.t))
        super().cross_date(now, holdings)

    def run_events(self, now: Slice) -> None:
        if now.t not in self.contract.event_times:
            return
        state, paid, alive = self.contract.event(now.t, self.cells)
        # A point of a cell stands for the cell's node, which moves as a dividend moves the point.
        nodes = self.nodes[:, 0].repeat_interleave(CELL_POINTS)
        below, share = cell_of(self.spots, (nodes * (state[:, 0] / self.cells[:, 0])).numpy())
        layer, values = np.where(alive > 0, self.layers.of(state).numpy(), -1), now.values
        later = (1 - share) * values[:, layer, below] + share * values[:, layer, below + 1]
        later *= 1 if self.has_option_layer else alive.numpy()
        later[0] += paid.numpy()
        values[:, self.live] = self._cell_mean(later)

    def stretches(self, start: float, end: Slice) -> Iterator[tuple[float, Array]]:
        t, spots = end.t, end.spots
        sigma = max(math.sqrt(self.asset.variance(start, t, 1) / (t - start)), 1e-9)
        may_jump = t in kink_times(self.contract)
        may_jump |= any(quote.is_digital and quote.maturity == t for quote in self.quotes)
        for _ in range(self.halvings):
            t -= (may_jump * _SMOOTH * math.log(spots[1] / spots[0]) / sigma) ** 2
            if t <= start:
                break
            if may_jump:
                yield t, spots
            spots = spots[::2]
        yield start, spots

    def constraint(self, start: float, end: Slice) -> Callable[[Slice], None]:
        contract, stride = self.contract, (len(self.spots) - 1) // (len(end.spots) - 1)
        offer = self._offer(-1.0)  # on no date, so only if American
        offer, sources = offer if offer is None else offer[:, ::stride], self.sources[:, ::stride]
        walls = [(barrier, np.flatnonzero(past[::stride])) for barrier, past in self.walls]
        by_layer = self.layers.states(self.nodes[:1, 0])
        layers, nodes = np.nonzero(sources != np.arange(len(sources))[:, None])

        def constrain(now: Slice) -> None:
            t, _, values = now
            self._exercise(values, offer if t < end.t else None)
            for barrier, past in walls:
                values[:, self.live, past] = values[:, -1:, past] if self.has_option_layer else 0.0
                paid = trades_reward_at_hit(contract, barrier, t, by_layer)
                values[0, self.live, past] += np.asarray(paid)[..., None]
            if len(nodes):
                values[:, layers, nodes] = values[:, sources[layers, nodes], nodes]

        return constrain if start < contract.horizon else super().constraint(start, end)

    def _ended(self, values: Array) -> Array:
        """(portfolios, 1, nodes)"""
        return values[:, -1:] if self.has_option_layer else np.zeros_like(values[:, :1])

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


def ignored_by_the_grid(contract: Contract) -> list[str]:
    """It calls the payoff, `event` and `stop_reward`, and reads all else from the terms."""
    return [name for name in own_members(contract) if name not in ("event", "stop_reward")]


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
    if not (anchors := [each.level for each in script.watched if low <= each.level <= high]):
        return np.geomspace(low, high, n_nodes)
    # Two levels can lie on nodes. Any further one is in effect moved out to the next node.
    if gap := next(filter(None, (abs(math.log(level / anchors[0])) for level in anchors)), None):
        spacing = gap / math.ceil(gap / spacing - 1e-9)
    first, last = (round(math.log(end / anchors[0]) / spacing) for end in (low, high))
    spots = anchors[0] * np.exp(spacing * np.arange(first, last + 1))
    for level in anchors:  # so that rounding cannot leave a node just short of its level
        spots[np.isclose(spots, level, rtol=1e-9, atol=0)] = level
    return spots
