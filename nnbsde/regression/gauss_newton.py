"""Damped Gauss-Newton (Levenberg-Marquardt), pooled across processes."""

from collections.abc import Callable, Iterable, Sequence
from itertools import starmap
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.kernels import calls
from nnbsde.runtime.workers import Workers

COLD_DAMPING = 1e-2  # short first steps, for weights that are far from any fit
LEAST_DAMPING = 1e-7  # about the rounding error of a float32 Gram matrix
_PATHS_A_SHARE, _MOST_SHARES = 2048, 8  # for threads; each share has a Gram matrix of its own
_ATTEMPTS = 8  # each with four times the damping; a step that still fails is not worth having


def training_size(n_paths: int) -> int:
    """The leading paths are trained on; the last sixteenth is held out."""
    return n_paths - max(1, n_paths // 16)


class Products(NamedTuple):
    sums: Tensor  # (p + 1, p), in float64: the lower triangle of J'J, above J'r
    n_paths: int


def normal_equations(
    chunks: Iterable[tuple[Tensor, Tensor]], workers: Workers
) -> tuple[Tensor, Tensor]:
    """The means of J'J (p, p) and J'r (p,) over all paths, in float64.

    Each chunk is the transposed Jacobian (p, m) of a model, and its residuals (m,).
    """
    lower, slope = mean_products(starmap(products, chunks), workers)
    return lower + lower.tril(-1).T, slope


def mean_products(chunks: Iterable[Products], workers: Workers) -> tuple[Tensor, Tensor]:
    """Likewise, with only the lower triangle of J'J. That is all that `damped_step` reads."""
    total, count = next(chunks := iter(chunks))
    for sums, n_paths in chunks:
        total, count = total.add_(sums), count + n_paths
    total = workers.mean(total.div_(count))
    return total[:-1], total[-1]


def products(jacobian: Tensor, residual: Tensor) -> Products:
    p, n = jacobian.shape
    if calls.suit(jacobian) and (found := by_kernel("jacobian_products", p, jacobian.T, residual)):
        return found
    return Products(torch.cat([_lower_gram(jacobian), (jacobian @ residual)[None]]).double(), n)


def by_kernel(kernel: str, p: int, *arguments: calls.Argument) -> Products | None:
    """For `p` weights. The last of the `arguments` has a number for each path."""
    like = arguments[-1]
    assert isinstance(like, Tensor)
    n_shares = min(max(len(like) // _PATHS_A_SHARE, 2), _MOST_SHARES)
    shares = like.new_empty(n_shares, p + 1, p).permute(2, 1, 0)
    sums = like.new_zeros(p + 1, p, dtype=torch.float64)
    is_done = calls.run(kernel, *arguments, shares) and calls.run("sum_of_shares", shares, sums)
    return Products(sums, len(like)) if is_done else None


def _lower_gram(rows: Tensor) -> Tensor:
    """Of rows @ rows.T. Torch has no symmetric product, so it goes by bands."""
    size, width = len(rows), 64
    gram = rows.new_empty(size, size)
    for first in range(0, size, width):
        gram[first:, first : first + width] = rows[first:] @ rows[first : first + width].T
    return gram.tril_()


def damped_step(
    parameters: Sequence[Tensor],
    equations: tuple[Tensor, Tensor],
    loss: Callable[[], float],
    current: float,
    damping: float,
    scales: Tensor | None = None,
) -> tuple[float, float]:
    """Move `parameters` in place, raising the damping until `loss()` falls below `current`.

    Returns the new loss and the damping for the next step. If no damping helps, the
    parameters are left as they were. `scales` (p,) weighs each parameter's damping.
    """
    gram, slope = equations
    before = [parameter.clone() for parameter in parameters]
    sizes = [parameter.numel() for parameter in parameters]
    metric = torch.ones_like(slope) if scales is None else scales
    trial = damping
    for _ in range(_ATTEMPTS):
        if (moves := _damped_move(gram, slope, trial * metric, like=before[0])) is not None:
            for parameter, old, move in zip(parameters, before, moves.split(sizes), strict=True):
                parameter.copy_(old + move.view_as(old))
            if (reached := loss()) < current:
                return reached, max(trial / 3, LEAST_DAMPING)
        trial *= 4
    for parameter, old in zip(parameters, before, strict=True):
        parameter.copy_(old)
    return current, min(damping * 16, 1.0)


def _damped_move(gram: Tensor, slope: Tensor, damping: Tensor, like: Tensor) -> Tensor | None:
    """For weights `like` these. None if rounding has left the matrix indefinite."""
    move = torch.empty_like(slope)
    if calls.suit(like) and calls.run("damped_move", gram, slope, damping, move):
        return move if move.isfinite().all() else None
    damped = gram.clone()
    damped.diagonal().add_(damping)
    factor, failed = torch.linalg.cholesky_ex(damped)
    return None if failed else torch.cholesky_solve(slope[:, None], factor)[:, 0]
