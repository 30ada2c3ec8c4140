"""A cubic spline in one coordinate, which adds the detail that the MLP has missed."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from nnbsde.kernels.constants import SPLINE_MARGIN
from nnbsde.regression.model.parts import Part

# The four B-splines that overlap on a cell, by rows, in rising powers of the place within it.
_SIXTHS = ((1, -3, 3, -1), (4, 0, -6, 3), (1, 3, 3, -3), (0, 0, 0, 1))


class Spline(Part):
    """A sum of B-splines on even cells of u. It is zero far beyond them."""

    start: Tensor  # of the first cell
    spacing: Tensor
    heights: Tensor  # (cells + 3,)

    def __call__(self, u: Tensor) -> Tensor:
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
        z = (u - self.start) / self.spacing
        cells, four = z.long().clamp(0, len(self.heights) - 4), torch.arange(4, device=u.device)
        return cells[:, None] + four, (z - cells)[:, None] ** four @ u.new_tensor(_SIXTHS).T / 6

    def _cubics(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients (4, n) of each point's cell, and its place (n,) there, from 0 to 1."""
        table = self.table
        z = ((u - self.start) / self.spacing + SPLINE_MARGIN).nan_to_num()
        z = z.clamp(0, table.shape[1] - 1)
        return table.index_select(1, z.int()), z.frac()

    @cached_property
    def table(self) -> Tensor:
        """Each cell's cubic, (4, cells), with those of the margins and a last one of zeros."""
        overlapping = pad(self.heights, (SPLINE_MARGIN, SPLINE_MARGIN + 1)).unfold(0, 4, 1)
        return self.heights.new_tensor(_SIXTHS).T @ overlapping.T / 6
