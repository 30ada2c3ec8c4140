"""Volatilities and correlations as a control set whose every member is a valid matrix."""

import torch
from torch import Tensor

from nnbsde.finance.terms.correlation import ROUNDING, CorrelationBands, valid_matrix_between
from nnbsde.kernels.constants import CHOLESKY_LIFT
from nnbsde.problem.controls import Box


class CorrelationBounds:
    """The correlation matrices between `low` and `high` (d, d), element by element."""

    def __init__(self, bands: CorrelationBands) -> None:
        low, high = torch.from_numpy(bands.low), torch.from_numpy(bands.high)
        self.low, self.high, self.size = low, high, len(low)
        self.uncertain = not torch.equal(low, high)
        self.independent = not self.uncertain and torch.equal(
            low, torch.eye(self.size, dtype=low.dtype, device=low.device)
        )
        self.rows, self.columns = torch.triu_indices(self.size, self.size, 1)
        self.n_controls = self.size + self.uncertain * len(self.rows)  # with the volatilities
        # Found in torch, so that a solve's digits do not depend on how NumPy was built.
        with torch.device("cpu"):
            self.anchor: Tensor = valid_matrix_between(low, high, torch)
        values, vectors = torch.linalg.eigh(self.anchor)
        self.anchor_root = vectors * values.clamp_min(0).sqrt()
        self._whitener = vectors / (values.clamp_min(0) + ROUNDING).sqrt()

    def pairs(self, matrices: Tensor) -> Tensor:
        """The upper triangles (..., d (d - 1) / 2) of `matrices`, row by row."""
        return matrices[..., self.rows, self.columns]

    def matrices(self, pairs: Tensor) -> Tensor:
        """Symmetric matrices (n, d, d) with a unit diagonal, from their upper triangles."""
        full = pairs.new_ones(len(pairs), self.size, self.size)
        full[:, self.rows, self.columns] = full[:, self.columns, self.rows] = pairs
        return full

    def chosen(self, a: Tensor) -> Tensor:
        """The correlation matrices (n, d, d) under a market's controls `a` (n, k)."""
        if self.uncertain:
            return self.matrices(a[:, self.size : self.n_controls])
        return self.anchor.to(a).expand(len(a), -1, -1)

    def correlate(self, a: Tensor, dw: Tensor) -> Tensor:
        """Independent increments `dw` (n, d), mixed to have the correlations that `a` chooses."""
        dw = dw[:, : self.size]  # a subclass's transition may take further noises
        if self.independent:
            return dw
        if not self.uncertain:
            return dw @ self.anchor_root.T.to(dw)
        if self.size == 2:
            rho = a[:, 2]
            second = rho * dw[:, 0] + (1 - rho * rho).clamp_min(0).sqrt() * dw[:, 1]
            return torch.stack([dw[:, 0], second], 1)
        matrices, lift = self.chosen(a), CHOLESKY_LIFT  # the division restores unit variance
        matrices.diagonal(dim1=1, dim2=2).add_(lift)
        return (torch.linalg.cholesky_ex(matrices)[0] * dw[:, None]).sum(2) / (1 + lift) ** 0.5

    def invalid(self, matrices: Tensor) -> Tensor:
        """Which of `matrices` (n, d, d) are not positive semi-definite."""
        lifted = matrices.double() + ROUNDING * torch.eye(self.size, device=matrices.device)
        return torch.linalg.cholesky_ex(lifted)[1] != 0

    def shrink(self, matrices: Tensor) -> Tensor:
        """Pull `matrices` (n, d, d) towards the anchor just far enough to make them valid.

        The bounds are convex and hold the anchor, so the result stays inside them.
        """
        anchor, whitener = self.anchor.to(matrices.device), self._whitener.to(matrices.device)
        offset = matrices.double() - anchor
        overshoot = -torch.linalg.eigvalsh(whitener.T @ offset @ whitener)[:, :1, None]
        shrunk = anchor + offset / (overshoot * (1 + 1e-5)).clamp_min(1)
        return shrunk.to(matrices).clamp(self.low.to(matrices), self.high.to(matrices))


class MarketControls(Box):
    """d volatilities, followed by each pair's correlation if any correlation is uncertain, and by
    the `quantos` (m, 2): the bands of correlations with exchange rates."""

    def __init__(
        self, low: Tensor, high: Tensor, correlation: CorrelationBounds, quantos: Tensor
    ) -> None:
        self.correlation = correlation
        if correlation.uncertain:
            low = torch.cat([low, correlation.pairs(correlation.low)])
            high = torch.cat([high, correlation.pairs(correlation.high)])
        super().__init__(torch.cat([low, quantos[:, 0]]), torch.cat([high, quantos[:, 1]]))

    def project(self, a: Tensor) -> Tensor:
        a, bounds = super().project(a), self.correlation
        if bounds.uncertain and bounds.size > 2:
            matrices, pairs = bounds.chosen(a), slice(bounds.size, bounds.n_controls)
            if (invalid := bounds.invalid(matrices)).any():
                a[invalid, pairs] = bounds.pairs(bounds.shrink(matrices[invalid]))
        return a
