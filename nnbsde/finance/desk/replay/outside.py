"""How far a path's moves lie outside the bands, and which of them are gaps."""

import numpy as np
import torch
from torch import Tensor

from nnbsde.finance.desk.replay.paths import HistoricalPaths
from nnbsde.finance.model.contract import Contract
from nnbsde.finance.model.market import volatility_ends
from nnbsde.finance.model.walk import Stride
from nnbsde.finance.terms.times import DAYS_A_YEAR

_HALF_WINDOW = 10  # rows on each side of a move, which is a month of trading days in all
_GAP = 5  # standard deviations, both of the moves around it and of the top of the band


class Realised:
    """For each step of n paths. Volatility is that of the rows around it, without their gaps."""

    def __init__(self, contract: Contract, paths: HistoricalPaths, like: Tensor) -> None:
        self._contract, days = contract, np.unique(np.concatenate([s.days for s in paths.series]))
        closes = [
            s.close[(np.searchsorted(s.days, days, "right") - 1).clip(0)] for s in paths.series
        ]
        returns = np.diff(np.log(closes), prepend=np.log(closes)[:, :1]).T  # (rows, assets)
        years = np.diff(days, prepend=days[0])[:, None] / DAYS_A_YEAR
        tops = [a.variance(0, contract.horizon, 1) / contract.horizon for a in contract.assets]
        usual = np.maximum(years, (days[-1] - days[0]) / len(days) / DAYS_A_YEAR)
        others = (_around(returns**2) - returns**2) / (_around(years) - years).clip(1e-12)
        is_gap = returns**2 > _GAP**2 * np.maximum(others, tops) * usual
        calm = np.where(is_gap, 0, returns)
        covariances = _around(calm[:, :, None] * calm[:, None]) / _around(years)[..., None]
        rows = paths.rows(days)
        self._rows, self._covariances = rows[1:], torch.from_numpy(covariances).to(like)
        self._is_gap = torch.from_numpy(is_gap.any(1)[rows[1:]] & (rows[1:] > rows[:-1]))

    def is_gap(self, step: int) -> Tensor:
        """(n,)."""
        return self._is_gap[step].to(self._covariances.device)

    def excess(self, step: int, stride: Stride) -> Tensor:
        """The products (n, assets, assets) of the step's moves, less those of a path in the bands.

        Where volatility was too high, that path makes the same moves, only smaller. What it then
        still lacks of the nearest market within the bands, it makes up evenly.
        """
        contract, t, d = self._contract, stride.start, self._contract.n_assets
        covariance, spots = self._covariances[self._rows[step]], stride.x[:, :d]
        ends = volatility_ends(contract, t, stride.x, contract.controls_at(t))
        sigma = covariance.diagonal(dim1=1, dim2=2).clamp_min(1e-12).sqrt()
        nearest = sigma.clamp(*(end[..., :d] for end in ends))
        bounds = (end.to(sigma) for end in (contract.correlation.low, contract.correlation.high))
        allowed = (covariance / _outer(sigma)).clamp(*bounds) * _outer(nearest)
        kept, moves = _outer((nearest / sigma).clamp_max(1)), stride.arrival[:, :d] - spots
        lacking = (allowed - kept * covariance) * _outer(spots) * (stride.end - t)
        return (1 - kept) * _outer(moves) - lacking


def _around(values: np.ndarray) -> np.ndarray:
    """Each row's sum with its neighbours."""
    totals, rows = np.cumsum(np.concatenate([0 * values[:1], values]), 0), np.arange(len(values))
    last, first = (rows + _HALF_WINDOW + 1).clip(max=len(rows)), (rows - _HALF_WINDOW).clip(0)
    return totals[last] - totals[first]


def _outer(rows: Tensor) -> Tensor:
    return rows[:, :, None] * rows[:, None]
