"""Adds up the parts' derivatives in the coordinates that they share."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from nnbsde.problem.derivatives import Curvature, Jet
from nnbsde.problem.structure import Part
from nnbsde.regression.interface import StepFit

_FEW_ALIVE = 0.75  # of the paths; picking those out then costs less than it saves


@dataclass(frozen=True)
class SharedCurvature(Curvature):
    """Its `core` is only the leading block of Hessians that are `size` wide."""

    size: int = 0

    def diagonal(self) -> Tensor:
        return pad(super().diagonal(), (0, self.size - self.core.shape[1]))

    def dense(self) -> Tensor:
        return pad(self.core, (0, self.size - self.core.shape[1]) * 2)

    def block(self) -> Tensor:
        return self.core

    def along(self, v: Tensor) -> Tensor:
        return super().along(v[:, : self.core.shape[1]])


class JetSum:
    """At the whole problem's states `x` (n, d), whose leading `n_shared` coordinates count."""

    def __init__(self, x: Tensor, n_shared: int) -> None:
        self._columns, self._n_shared = x.T.contiguous(), n_shared
        # The value, the gradient and the Hessian, with the paths last.
        self._rows = x.new_zeros(1 + n_shared + n_shared**2, len(x))

    def add_fits(self, fits: Iterable[tuple[Part, StepFit]]) -> "JetSum":
        for part, fit in fits:
            own, weight, alive = own_states(part, self._columns)
            if not len(own):
                continue
            rows = self._as_rows(part, fit.jet(own))
            if alive is not None:
                rows = rows.new_zeros(len(rows), self._rows.shape[1]).index_copy_(1, alive, rows)
            self._rows.index_add_(0, self._places(part), rows * weight)
        return self

    def add_jet(self, part: Part, jet: Jet) -> "JetSum":
        """Of a part that is alive on every path."""
        self._rows.index_add_(0, self._places(part), self._as_rows(part, jet), alpha=part.quantity)
        return self

    def total(self) -> Jet:
        m, d = self._n_shared, len(self._columns)
        value, gradient, hessian = self._rows.split([1, m, m * m])
        curvature = SharedCurvature(hessian.view(m, m, -1).permute(2, 0, 1), size=d)
        return Jet(value[0], pad(gradient, (0, 0, 0, d - m)).T, curvature)

    def _places(self, part: Part) -> Tensor:
        return _places(tuple(part.states[: part.n_shared]), self._n_shared, self._rows.device)

    def _as_rows(self, part: Part, jet: Jet) -> Tensor:
        hessian = jet.curvature.leading(part.n_shared).dense().permute(1, 2, 0).flatten(0, 1)
        return torch.cat([jet.value[None], jet.gradient.T[: part.n_shared], hessian])


def own_states(part: Part, columns: Tensor) -> tuple[Tensor, Tensor | float, Tensor | None]:
    """From the whole states' `columns` (d, n): the part's own states (m, its d), by what its value
    counts (n,), and which rows (m,) those are, unless they are all."""
    own = columns.index_select(0, _indices(tuple(part.states), columns.device))
    if part.weight is None:
        return own.T, part.quantity, None
    weight = columns[part.weight]
    if len(alive := weight.nonzero()[:, 0]) > _FEW_ALIVE * len(weight):
        return own.T, part.quantity * weight, None
    return own.index_select(1, alive).T, part.quantity * weight, alive


@lru_cache(maxsize=4096)
def _places(own: tuple[int, ...], m: int, device: torch.device) -> Tensor:
    """Of the value, the gradient and the Hessian in these of m coordinates."""
    pairs = (1 + m + m * i + j for i in own for j in own)
    return _indices((0, *(1 + i for i in own), *pairs), device)


@lru_cache(maxsize=4096)
def _indices(places: tuple[int, ...], device: torch.device) -> Tensor:
    return torch.tensor(places, device=device)
