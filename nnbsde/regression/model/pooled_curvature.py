"""Factored Hessians whose numbers lie with the paths side by side, as pooling makes them.

Reordering them by path, for batches of tiny matrix products, would cost more than all else.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from nnbsde.problem.derivatives import Curvature


@dataclass(frozen=True)
class PooledCurvature(Curvature):
    factor: Tensor
    diagonal_part: Tensor

    @property
    def _paths_last(self) -> tuple[Tensor, Tensor]:
        """The core (r, r, n) and the factor (r, d, n)."""
        return self.core.permute(1, 2, 0), self.factor.permute(1, 2, 0)

    @cached_property
    def _diagonal(self) -> Tensor:
        core, factor = self._paths_last
        total = self.diagonal_part.T.clone()
        for r, row in enumerate(factor):  # the core is symmetric, so half of it will do
            mixed = row * core[r, r]
            for other, weight in zip(factor[:r], 2 * core[r, :r], strict=True):
                mixed.addcmul_(other, weight)
            total.addcmul_(mixed, row)
        return total.T.contiguous()

    def along(self, v: Tensor) -> Tensor:
        (core, factor), v = self._paths_last, v.T.contiguous()
        reduced = torch.stack([(row * v).sum(0) for row in factor])
        return ((core * reduced).sum(1) * reduced).sum(0) + (self.diagonal_part.T * v * v).sum(0)

    def weighted_product(self, weights: Tensor, v: Tensor) -> Tensor:
        v = v.T.contiguous()
        right, total = weights @ (self._paths_last[1] * v), self.diagonal_part.T * v
        for line, row in zip(*self._paths_last, strict=True):
            mixed = right[0] * line[0]
            for other, weight in zip(right[1:], line[1:], strict=True):
                mixed.addcmul_(other, weight)
            total.addcmul_(mixed, row)
        return total.T.contiguous()
