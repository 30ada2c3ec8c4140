"""A function's derivatives at a batch of states, with Hessians kept factored when large."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from nnbsde.kernels import calls


@dataclass(frozen=True)
class Curvature:
    """Hessians G (n, d, d): `core` itself, or diag(`diagonal_part`) + `factor`' `core` `factor`.

    The factored form, with `core` (n, r, r), `factor` (n, r, d) and `diagonal_part` (n, d),
    keeps every product below linear in d.
    """

    core: Tensor
    factor: Tensor | None = None
    diagonal_part: Tensor | None = None

    @classmethod
    def from_diagonal(cls, diagonal: Tensor) -> Curvature:
        """(n, d), with nothing beside it."""
        n, d = diagonal.shape
        return cls(diagonal.new_zeros(n, 0, 0), diagonal.new_zeros(n, 0, d), diagonal)

    @property
    def width(self) -> int:
        """How many coordinates its tensors span."""
        return (self.core if self.factor is None else self.factor).shape[2]

    def diagonal(self) -> Tensor:
        """The diagonal (n, d). A head asks for it many times, so it is kept: do not change it."""
        return self._diagonal

    @cached_property
    def _diagonal(self) -> Tensor:
        if self.factor is None or self.diagonal_part is None:
            return self.core.diagonal(dim1=1, dim2=2)
        return ((self.core @ self.factor) * self.factor).sum(1) + self.diagonal_part

    def dense(self) -> Tensor:
        """The matrices (n, d, d)."""
        if self.factor is None or self.diagonal_part is None:
            return self.core
        return self.factor.mT @ self.core @ self.factor + torch.diag_embed(self.diagonal_part)

    def block(self) -> Tensor:
        """The leading block (n, m, m) of the matrices, outside which they are zero."""
        return self.dense()

    def along(self, v: Tensor) -> Tensor:
        """v' G v (n,) for directions `v` (n, d)."""
        if self.factor is None or self.diagonal_part is None:
            return ((self.core * v[:, None]).sum(2) * v).sum(1)
        reduced = (self.factor * v[:, None]).sum(2)
        return Curvature(self.core).along(reduced) + (self.diagonal_part * v * v).sum(1)

    def weighted_product(self, weights: Tensor, v: Tensor) -> Tensor:
        """(G * weights) v, (n, d), for symmetric `weights` (d, d) with a unit diagonal."""
        if self.factor is None or self.diagonal_part is None:
            return (self.core * weights * v[:, None]).sum(2)
        mixed = self.core @ ((self.factor * v[:, None]) @ weights)
        return (mixed * self.factor).sum(1) + self.diagonal_part * v

    def for_kernels(self) -> calls.Group:
        if self.factor is None or self.diagonal_part is None:
            return calls.group("Dense", self.core)
        return calls.group("Factored", self.core, self.factor, self.diagonal_part)

    def rows(self, rows: Tensor) -> Curvature:
        factor, part = (p if p is None else p[rows] for p in (self.factor, self.diagonal_part))
        return replace(self, core=self.core[rows], factor=factor, diagonal_part=part)

    def leading(self, size: int) -> Curvature:
        """The block of the first `size` coordinates."""
        if self.factor is None or self.diagonal_part is None:
            return Curvature(self.core[:, :size, :size])
        if size == self.diagonal_part.shape[1]:
            return self
        factor, part = self.factor[:, :, :size], self.diagonal_part[:, :size]
        return replace(self, factor=factor, diagonal_part=part)


@dataclass(frozen=True)
class Jet:
    """A function's values (n,), gradients (n, d) and Hessians at a batch of states."""

    value: Tensor
    gradient: Tensor
    curvature: Curvature

    def __add__(self, other: Jet) -> Jet:
        hessian = Curvature(self.curvature.dense() + other.curvature.dense())
        return Jet(self.value + other.value, self.gradient + other.gradient, hessian)

    def times(self, weights: Tensor) -> Jet:
        """Each path's multiplied by its own of the `weights` (n,)."""
        hessian = Curvature(weights[:, None, None] * self.curvature.dense())
        return Jet(weights * self.value, weights[:, None] * self.gradient, hessian)

    def rows(self, rows: Tensor) -> Jet:
        return Jet(self.value[rows], self.gradient[rows], self.curvature.rows(rows))


def autograd_jet(function: Callable[[Tensor], Tensor], x: Tensor) -> Jet:
    """The jet of any function from states (n, d) to values (n,) that treats paths separately."""
    with torch.enable_grad():
        x = x.detach().clone().requires_grad_()

        def derivative(values: Tensor) -> Tensor:
            if not values.requires_grad:
                return torch.zeros_like(x)
            total = values.sum()
            return torch.autograd.grad(total, x, create_graph=True, materialize_grads=True)[0]

        value = function(x)
        gradient = derivative(value)
        hessian = torch.stack([derivative(column).detach() for column in gradient.unbind(1)], 1)
    return Jet(value.detach(), gradient.detach(), Curvature(hessian))
