"""A contract on one asset, as layers, events and constraints for the finite-difference driver."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch

from nnbsde.finance.model.contract import (
    Contract,
    call_times,
    knock_outs_after,
    own_members,
    terms_of,
    touches_after,
    trades_call_price,
    trades_reward_at_hit,
)
from nnbsde.finance.model.layers import Layers
from nnbsde.finance.model.running_layers import RunningLayers
from nnbsde.finance.terms.arrays import Array
from nnbsde.finance.terms.formula.levels import Level
from nnbsde.finance.terms.grid_driver import (
    CELL_POINTS,
    Driver,
    Slice,
    cell_of,
    cells,
    spot_range,
)
from nnbsde.finance.terms.quotes.quote import Quote
from nnbsde.finance.terms.windows import ALWAYS
from nnbsde.simulation.grid import SAME_TIME, kink_times, landmark_times

_SMOOTH = 9  # nodes; once a jump has spread over a deviation of so many, half of them will do
_FEWER_NODES, _FEWEST_NODES = 4, 31  # times, beside a statistic that has a layer for each node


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
        running = terms_of(contract).script.running
        n_nodes = max(n_nodes // _FEWER_NODES, _FEWEST_NODES) if running else n_nodes
        coarse, self.contract, self.halvings = _nodes(contract, n_nodes, quotes), contract, halvings
        between = (coarse[1] / coarse[0]) ** np.linspace(0, 1, 2**halvings, endpoint=False)
        self.spots = np.append(np.outer(coarse[:-1], between), coarse[-1])
        self.layers = Layers(contract, in_cells := torch.from_numpy(cells(self.spots).flatten()))
        self.running = None
        for each in running:
            self.running = RunningLayers(each, contract.initial_state[each.coordinate], self.spots)
            self.layers.spread_over(each, torch.from_numpy(self.running.levels))
        self.cells = self.layers.states(in_cells)
        if self.running:
            offsets = torch.from_numpy(self.running.offsets(CELL_POINTS))
            values = self.cells[:, self.running.statistic.coordinate]
            values.view(len(offsets), -1, CELL_POINTS).add_(offsets[:, None])
        self.nodes = self.layers.states(torch.from_numpy(self.spots))
        self.live = slice(len(self.layers))
        ends = terms_of(contract).script.may_end_early or terms_of(contract).has_exercise
        self.has_option_layer = any(ends or quote.maturity > contract.horizon for quote in quotes)
        self.n_layers = len(self.layers) + self.has_option_layer

    def today(self, holdings: Array) -> Array:
        """The values (portfolios,) at the spot, given the options held (portfolios, quotes)."""
        return self.solved(0.0, holdings).at(np.array([self.asset.spot]))[:, 0, 0]

    def solved(self, t: float, holdings: Array | None = None) -> Slice:
        """After any event at `t`, with the right to exercise. The options' cost is left out."""
        holdings = np.zeros((1, len(self.quotes))) if holdings is None else holdings
        dates = [t, *(date for date in landmark_times(self.contract) if date > t)]
        *_, last = self.slices(holdings, lambda until: self.spots, dates)
        self._choose((last := last.on(self.spots)).values, t)
        return last

    def cross_date(self, now: Slice, holdings: Array) -> None:
        if now.t == self.contract.horizon:
            now.values[:, self.live] = self._ended(now.values)
            now.values[0, self.live] += self._cell_mean(self.contract.terminal_reward(self.cells))
        if now.t in self.contract.event_times:
            self._choose(now.values, now.t)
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
        if start >= contract.horizon:
            return super().constraint(start, end)
        is_american = (window := terms_of(contract).american) and window.is_open_after(start)
        offer = self._offer(start) if is_american else None
        by_layer, spots = self.layers.states(self.nodes[:1, 0]), end.spots
        later = covered = end.t
        walls = [(each, _Wall(each, spots)) for each in knock_outs_after(contract, start)]
        touches = [
            (
                self.layers.of(by_layer.index_fill(1, torch.tensor([index]), 1)).numpy(),
                _Wall(level, spots),
            )
            for index, levels in touches_after(contract, start)
            for level in levels
        ]
        settlement = terms_of(contract).settlement

        def constrain(now: Slice) -> None:
            nonlocal later, covered
            t, _, values = now
            if self.running and self.running.statistic.window.is_open_after(start):
                # This time stands for half of the step on either side of it.
                since = max(start, t - (later - t) / 2)
                self.running.follow(values[:, self.live], since, covered - since)
                covered = since
            if offer is not None and t < end.t:
                delay = settlement.worth(t) / settlement.worth(start)
                self._exercise(values, offer[:, ::stride] * delay)
            for barrier, wall in walls:
                paid = trades_reward_at_hit(contract, barrier, min(t, end.t - SAME_TIME), by_layer)
                there = self._ended(values)[..., wall.nodes].repeat(len(self.layers), 1)
                there[0] += np.asarray(paid)[..., None]
                wall.impose(values[:, self.live], there)
            for touched, wall in touches:
                wall.impose(values[:, self.live], values[..., wall.nodes][:, touched])
            later = t

        return constrain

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

    def _choose(self, values: Array, t: float) -> None:
        """The issuer first, since a holder who is called may still exercise."""
        if t in call_times(self.contract):
            price = trades_call_price(self.contract, t, self.nodes)
            self._exercise(values, price.numpy().reshape(len(self.layers), -1), way=-1)
        self._exercise(values, self._offer(t))

    def _exercise(self, values: Array, offer: Array | None, way: int = 1) -> None:
        if offer is not None:
            taken = self._ended(values).repeat(len(offer), 1)
            taken[0] += offer
            np.copyto(
                values[:, self.live], taken, where=way * (taken[0] - values[0, self.live]) > 0
            )


class _Wall:
    """A level that is watched at any time. Its `nodes` are the last two before it, and all past."""

    def __init__(self, level: Level, spots: Array) -> None:
        room = np.log(level.level / spots) * (1 if level.upward else -1)
        past, before = np.flatnonzero(room <= 0), np.flatnonzero(room > 0)
        before = before[room[before].argsort()[:2]]
        # The last node before a level that is on no node lies on a line to it from the one before.
        share = room[before[0]] / room[before[1]] if len(before) == 2 and len(past) else 0.5
        self._share, self._past = share, past
        self._before = before if share < 0.5 - 1e-6 else before[:0]
        self.nodes = np.concatenate([self._before, past])

    def impose(self, values: Array, there: Array) -> None:
        """`there` (..., nodes) is what the `values` become on reaching it."""
        values[..., self._past] = there[..., len(self._before) :]
        if len(self._before):
            last, second = self._before
            values[..., last] = there[..., 0] + self._share * (values[..., second] - there[..., 1])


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
        if barrier.window == ALWAYS and low < barrier.level < high:
            low, high = (low, barrier.level) if barrier.upward else (barrier.level, high)
    width = math.log(high / low)
    spacing = width / (max(31, round(n_nodes * width / whole)) - 1)
    if not (anchors := [each.level for each in script.watched if low <= each.level <= high]):
        return np.geomspace(low, high, n_nodes)
    # Two levels can lie on nodes.
    if gap := next(filter(None, (abs(math.log(level / anchors[0])) for level in anchors)), None):
        spacing = gap / math.ceil(gap / spacing - 1e-9)
    first, last = (round(math.log(end / anchors[0]) / spacing) for end in (low, high))
    spots = anchors[0] * np.exp(spacing * np.arange(first, last + 1))
    for level in anchors:  # so that rounding cannot leave a node just short of its level
        spots[np.isclose(spots, level, rtol=1e-9, atol=0)] = level
    return spots
