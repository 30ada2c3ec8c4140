"""A history's prices as the moves of a walk. Nothing is drawn, so only they can touch a level."""

from collections.abc import Iterator

import torch
from torch import Tensor

from nnbsde.finance.desk.replay.paths import HistoricalPaths
from nnbsde.finance.model.barrier import clearance
from nnbsde.finance.model.contract import Contract, terms_of, touches_after
from nnbsde.finance.model.running import beyond, followed
from nnbsde.finance.model.trades import after_knock_outs, rebates
from nnbsde.finance.terms.formula.levels import Level
from nnbsde.finance.terms.script.script import Barrier
from nnbsde.problem.structure import structure_of
from nnbsde.simulation.rollout import TakenStep


class HistoricalMoves:
    def __init__(self, contract: Contract, paths: HistoricalPaths, like: Tensor) -> None:
        self._contract, self._places = contract, {t: i for i, t in enumerate(paths.times)}
        self.closes, self._lows, self._highs = (
            torch.from_numpy(paths.prices(column)).to(like) for column in ("close", "low", "high")
        )
        self.has_touched = torch.zeros(len(paths), dtype=torch.bool, device=like.device)

    def noise(self, t: float, end: float) -> Tensor:
        return self.closes.new_zeros(self.closes.shape[1], self._contract.n_noises)

    def arrival(
        self, t: float, end: float, x: Tensor, a: Tensor, dw: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        contract, d, at = self._contract, self._contract.n_assets, self._places[end]
        moved = torch.cat([self._before_dividends(end, self.closes[at]), x[:, d:]], 1)
        if running := terms_of(contract).script.running:
            still, draws = torch.zeros_like(a), dw[:, d:]
            moved = followed(running, t, end - t, x, still, moved, draws, contract.correlation)
        for each in running:
            # Several names' extremes need not fall together, so only one name's own counts.
            if each.way and each.observed.is_one_of_first(d) and each.window.is_open_after(t):
                spots = (self._highs if each.way > 0 else self._lows)[at]
                extreme = spots[:, min(each.observed.coordinates)]
                moved[:, each.coordinate] = beyond(each, moved[:, each.coordinate], extreme)
        before = moved.clone()
        for index, levels in touches_after(contract, t):
            for level in levels:
                moved[:, index] = moved[:, index].masked_fill(self._reaches(level, at), 1)
        paid, parts = None, structure_of(contract).parts()
        for spots in (self._lows[at], self._highs[at]) if parts else ():
            # A step of no length has no variance, so its bridge only looks at its ends.
            start, reached = (torch.cat([s, moved[:, d:]], 1) for s in (x[:, :d], spots))
            if (rebate := rebates(parts, t, start, a, 0.0, reached)) is not None:
                paid = rebate if paid is None else paid + rebate
            moved[:, d:] = after_knock_outs(parts, t, start, a, 0.0, reached)[:, d:]
        self.has_touched = (moved != before).any(1)
        return moved, paid

    def hits(self, barriers: list[Barrier], step: TakenStep) -> Iterator[tuple[Tensor, Tensor]]:
        """The hedge is unwound at the close, and not on the level."""
        for each in barriers:
            yield self._reaches(each, self._places[step.end]), step.move.arrival[:, each.asset]

    def _reaches(self, level: Level, at: int) -> Tensor:
        return clearance(level, (self._highs if level.upward else self._lows)[at]) <= 0

    def _before_dividends(self, t: float, closes: Tensor) -> Tensor:
        """The history is the spot after the trade's own dividends, which the hedge is paid."""
        spots = closes.clone()
        for i, asset in enumerate(self._contract.assets):
            if t in asset.dividend_dates:
                cash, share = (
                    dict(each).get(t, 0)
                    for each in (asset.cash_dividends, asset.proportional_dividends)
                )
                spots[:, i] = (closes[:, i] + cash) / (1 - share)
        return spots
