"""Batches of Hessians, kept factored when the state is large."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Curvature:
    """Hessians G (n, d, d): `core` itself, or diag(`spine`) + `factor`' `core` `factor`.

    The factored form, with `core` (n, r, r), `factor` (n, r, d) and `spine` (n, d),
    keeps every product below linear in d.
    """

    core: Tensor
    factor: Tensor | None = None
    spine: Tensor | None = None

    def diagonal(self) -> Tensor:
        """The diagonal (n, d)."""
        if self.factor is None or self.spine is None:
            return self.core.diagonal(dim1=1, dim2=2)
        return ((self.core @ self.factor) * self.factor).sum(1) + self.spine

    def dense(self) -> Tensor:
        """The matrices (n, d, d)."""
        if self.factor is None or self.spine is None:
            return self.core
        return self.factor.mT @ self.core @ self.factor + torch.diag_embed(self.spine)

    def along(self, v: Tensor) -> Tensor:
        """v' G v (n,) for directions `v` (n, d)."""
        if self.factor is None or self.spine is None:
            return ((self.core * v[:, None]).sum(2) * v).sum(1)
        reduced = (self.factor * v[:, None]).sum(2)
        return Curvature(self.core).along(reduced) + (self.spine * v * v).sum(1)

    def weighted_product(self, weights: Tensor, v: Tensor) -> Tensor:
        """(G * weights) v, (n, d), for symmetric `weights` (d, d) with a unit diagonal."""
        if self.factor is None or self.spine is None:
            return (self.core * weights * v[:, None]).sum(2)
        mixed = self.core @ ((self.factor * v[:, None]) @ weights)
        return (mixed * self.factor).sum(1) + self.spine * v

    def leading(self, size: int) -> Curvature:
        """The block of the first `size` coordinates."""
        if self.factor is None or self.spine is None:
            return Curvature(self.core[:, :size, :size])
        return Curvature(self.core, self.factor[:, :, :size], self.spine[:, :size])
