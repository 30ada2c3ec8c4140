"""What its covariance with an exchange rate takes from an asset's growth."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nnbsde.finance.terms.assets import Asset


class Quantos:
    """The correlations of the `uncertain` assets are a market's last controls."""

    def __init__(self, assets: Sequence[Asset]) -> None:
        self.uncertain = [i for i, a in enumerate(assets) if a.quanto and a.quanto.is_uncertain]
        rows = [(q.volatility, *q.correlation) if (q := a.quanto) else (0, 0, 0) for a in assets]
        table = torch.tensor(rows, dtype=torch.float64, device="cpu")
        self._volatilities, self._low, self._high = table.T
        self.bands = table[self.uncertain, 1:]  # (m, 2)
        self.are_any = any(asset.quanto for asset in assets)

    def correlations(self, a: Tensor) -> Tensor:
        """(n, assets), under a market's controls `a` (n, k)."""
        found = self._low.to(a).repeat(len(a), 1)
        found[:, self.uncertain] = a[:, a.shape[1] - len(self.uncertain) :]
        return found

    def covariances(self, a: Tensor) -> Tensor:
        """(n, assets), a year. Any offsets in `a` must have been made volatilities."""
        return self.correlations(a) * self._volatilities.to(a) * a[:, : len(self._low)]

    def worst(self, cash_deltas: Tensor) -> tuple[Tensor, Tensor]:
        """The correlations (n, m) that earn most on these (n, assets), and what each unit of
        volatility then earns (n, assets)."""
        correlations = self._low.to(cash_deltas).where(cash_deltas > 0, self._high.to(cash_deltas))
        earned = -correlations * self._volatilities.to(cash_deltas) * cash_deltas
        return correlations[:, self.uncertain], earned
