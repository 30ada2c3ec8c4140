"""Maximises b'a + a'Ca / 2 over a box, for a batch of b (n, k) and C (n, k, k)."""

from collections.abc import Callable

import torch
from torch import Tensor

from nnbsde.kernels.constants import SWEEPS
from nnbsde.problem.controls import Box


def best_on_interval(slope: Tensor, curvature: Tensor | None, low: Tensor, high: Tensor) -> Tensor:
    """The exact maximiser of slope * a + curvature * a^2 / 2 on [low, high], element by element."""
    if curvature is None:
        return torch.where(slope >= 0, high, low)
    end = torch.where(torch.addcmul(slope, curvature, (low + high) / 2) >= 0, high, low)
    return torch.where(curvature < 0, (-slope / curvature).clamp(low, high), end)


def best_in_box(slope: Tensor, curvature: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The maximiser (n, k), for k up to about 8. The ends are (k,), or (n, k) for a box each.

    Exact for k <= 2, for convex objectives and for concave ones with an interior optimum.
    Otherwise coordinate ascent improves on the best of the corners and the stationary point.
    """
    if slope.shape[1] == 1:
        return best_on_interval(slope, curvature[:, 0], low, high)
    if slope.shape[1] == 2:
        return _best_in_rectangle(slope, curvature, low, high)
    width = high - low
    corners = Box(0, (width.view(-1, slope.shape[1]) > 0).any(0).double()).corners().to(slope)
    # From the low corner, in units of the width, the corners are the same for all rows.
    rises = (slope + (curvature * low[..., None, :]).sum(2)) * width
    bends = (curvature * (width[..., None] * width[..., None, :])).flatten(1)
    squares = (corners[:, :, None] * corners[:, None]).flatten(1)
    a = torch.where(corners[(rises @ corners.T + bends @ squares.T / 2).argmax(1)] > 0, high, low)
    if slope.any():
        peak = torch.linalg.solve_ex(curvature, -slope)[0].nan_to_num().clamp(low, high)
        own, other = (((slope + (curvature * v[:, None]).sum(2) / 2) * v).sum(1) for v in (a, peak))
        a = torch.where((other > own)[:, None], peak, a)
    a, rows = a.T.contiguous(), curvature.permute(1, 2, 0).contiguous()
    for _ in range(SWEEPS):
        for i, row in enumerate(rows):
            others = slope[:, i] + (row * a).sum(0) - row[i] * a[i]
            a[i] = best_on_interval(others, row[i], low[..., i], high[..., i])
    return a.T.contiguous()


def _best_in_rectangle(slope: Tensor, curvature: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The best of the four edges' optima and the stationary point."""
    b0, b1 = slope.unbind(1)
    c00, c01, c11 = (curvature[:, i, j].contiguous() for i, j in ((0, 0), (0, 1), (1, 1)))
    low, high = (end.reshape(-1, 2).T for end in (low, high))
    ends = torch.stack([low, high])
    along_0 = best_on_interval(b0 + c01 * ends[:, 1], c00, low[0], high[0])
    along_1 = best_on_interval(b1 + c01 * ends[:, 0], c11, low[1], high[1])
    determinant = c00 * c11 - c01 * c01
    peak_0 = ((c01 * b1 - c11 * b0) / determinant).nan_to_num_().clamp(low[0], high[0])
    peak_1 = ((c01 * b0 - c00 * b1) / determinant).nan_to_num_().clamp(low[1], high[1])
    a0 = torch.cat([along_0, ends[:, 0].expand_as(along_1), peak_0[None]])
    a1 = torch.cat([ends[:, 1].expand_as(along_0), along_1, peak_1[None]])
    score = a0 * (b0 + c00 / 2 * a0 + c01 * a1) + a1 * (b1 + c11 / 2 * a1)
    index = score.max(0, keepdim=True).indices
    return torch.stack([a0.gather(0, index)[0], a1.gather(0, index)[0]], 1)


def climb_in_box(
    linear: Tensor,
    times_curvature: Callable[[Tensor], Tensor],
    diagonal: Tensor,
    low: Tensor,
    high: Tensor,
) -> Tensor:
    """A local maximiser (n, k) for large k, given b as `linear`, a -> Ca and C's `diagonal`.

    All coordinates move towards their own optimum at once, as far as an exact line search allows.
    """
    a = ((low + high) / 2).expand_as(diagonal)
    slope = linear + times_curvature(a)
    for _ in range(SWEEPS):
        move = best_on_interval(slope - diagonal * a, diagonal, low, high) - a
        change = times_curvature(move)
        gain, curvature = (slope * move).sum(1, True), (change * move).sum(1, True)
        length = best_on_interval(gain, curvature, a.new_zeros(()), a.new_ones(()))
        a, slope = torch.addcmul(a, length, move), torch.addcmul(slope, length, change)
    return a.clamp(low, high)
