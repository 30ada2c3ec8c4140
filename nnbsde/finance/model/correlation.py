"""Volatilities and correlations as a control set whose every member is a valid matrix."""

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.problem.controls import Box

_ROUNDING = 1e-7  # how far below zero an eigenvalue may lie


class CorrelationBounds:
    """The correlation matrices between `low` and `high` (d, d), element by element."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.high, self.size = low, high, len(low)
        self.uncertain = not torch.equal(low, high)
        self.independent = not self.uncertain and torch.equal(
            low, torch.eye(self.size, dtype=low.dtype, device=low.device)
        )
        self.rows, self.columns = torch.triu_indices(self.size, self.size, 1)
        self.anchor = _interior_point(low, high)
        values, vectors = torch.linalg.eigh(self.anchor)
        self.anchor_root = vectors * values.clamp_min(0).sqrt()
        self._whitener = vectors / (values.clamp_min(0) + _ROUNDING).sqrt()

    def pairs(self, matrices: Tensor) -> Tensor:
        """The upper triangles (..., d (d - 1) / 2) of `matrices`, row by row."""
        return matrices[..., self.rows, self.columns]

    def matrices(self, pairs: Tensor) -> Tensor:
        """Symmetric matrices (n, d, d) with a unit diagonal, from their upper triangles."""
        full = pairs.new_ones(len(pairs), self.size, self.size)
        full[:, self.rows, self.columns] = full[:, self.columns, self.rows] = pairs
        return full

    def invalid(self, matrices: Tensor) -> Tensor:
        """Which of `matrices` (n, d, d) are not positive semi-definite."""
        lifted = matrices.double() + _ROUNDING * torch.eye(self.size, device=matrices.device)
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


def _interior_point(low: Tensor, high: Tensor) -> Tensor:
    """A valid matrix within the bounds, well inside the cone, by alternating projections."""
    matrix = torch.eye(len(low), dtype=low.dtype, device=low.device).clamp(low, high)
    fixed = torch.equal(low, high)
    for margin in (0.0,) if fixed else (0.3, 0.1, 0.01, 1e-3, 0.0):
        for _ in range(1 if fixed else 200 if margin else 2000):
            values, vectors = torch.linalg.eigh(matrix)
            if values[0] >= margin / 2 - _ROUNDING / 10:
                return matrix
            lifted = (vectors * values.clamp_min(margin + 1e-6)) @ vectors.T
            matrix = ((lifted + lifted.T) / 2).clamp(low, high)
    raise InputError(
        "correlation: no valid (positive semi-definite) matrix lies within these bounds; widen "
        f"them or move them towards zero. With {len(low)} assets, one correlation for all pairs "
        f"cannot be below {-1 / (len(low) - 1):.3g}"
    )


class MarketControls(Box):
    """d volatilities, followed by each pair's correlation if any correlation is uncertain."""

    def __init__(self, low: Tensor, high: Tensor, correlation: CorrelationBounds) -> None:
        self.correlation = correlation
        if correlation.uncertain:
            low = torch.cat([low, correlation.pairs(correlation.low)])
            high = torch.cat([high, correlation.pairs(correlation.high)])
        super().__init__(low, high)

    def project(self, a: Tensor) -> Tensor:
        a, bounds = super().project(a), self.correlation
        if bounds.uncertain and bounds.size > 2:
            matrices = bounds.matrices(a[:, bounds.size :])
            if (invalid := bounds.invalid(matrices)).any():
                a[invalid, bounds.size :] = bounds.pairs(bounds.shrink(matrices[invalid]))
        return a
