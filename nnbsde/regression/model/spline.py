"""A cubic spline in one coordinate, which adds the detail that the MLP has missed."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from nnbsde.regression.model.parts import Part

# The four B-splines that overlap on a cell, by rows, in rising powers of the place within it.
_SIXTHS = ((1, -3, 3, -1), (4, 0, -6, 3), (1, 3, 3, -3), (0, 0, 0, 1))
_MARGIN = 3  # cells on either side, over which the outer B-splines fall to zero


class Spline(Part):
    """A sum of B-splines on even cells of u. It is zero far beyond them."""

    start: Tensor  # of the first cell
    spacing: Tensor
    heights: Tensor  # (cells + 3,)

    def forward(self, u: Tensor) -> Tensor:
        """(n,), at `u` (n,)."""
        (constant, linear, square, cube), place = self._cubics(u)
        return constant.addcmul(place, linear.addcmul(place, square.addcmul(place, cube)))

    def jet(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The value, the slope and the curvature, each (n,)."""
        (constant, linear, square, cube), place = self._cubics(u)
        first = square.addcmul(place, cube)  # Horner's rule, for all three at once
        second, bend = linear.addcmul(place, first), first.addcmul(place, cube)
        value, slope = constant.addcmul(place, second), second.addcmul(place, bend)
        return value, slope / self.spacing, bend.addcmul(place, cube) * (2 / self.spacing**2)

    def basis(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The indices (n, 4) of the B-splines that overlap at `u` (n,), and their values."""
        cells, place = _located((u - self.start) / self.spacing, len(self.heights) - 3)
        four = torch.arange(4, device=u.device)
        return cells[:, None] + four, place[:, None] ** four @ u.new_tensor(_SIXTHS).T / 6

    def _cubics(self, u: Tensor) -> tuple[tuple[Tensor, ...], Tensor]:
        cells, place = _located((u - self.start) / self.spacing + _MARGIN, len(self._table))
        return self._table.index_select(0, cells).unbind(1), place

    @cached_property
    def _table(self) -> Tensor:
        """Each cell's cubic, (cells, 4), with those of the margins."""
        overlapping = pad(self.heights, (_MARGIN, _MARGIN)).unfold(0, 4, 1)
        return overlapping @ self.heights.new_tensor(_SIXTHS) / 6


def _located(z: Tensor, n_cells: int) -> tuple[Tensor, Tensor]:
    """The cell (n,) of each `z`, which counts cells, and the place within it, from 0 to 1."""
    z = z.clamp(0, n_cells)
    cells = z.detach().nan_to_num().floor().clamp_max(n_cells - 1)
    return cells.long(), z - cells
