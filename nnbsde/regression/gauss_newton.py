"""Damped Gauss-Newton (Levenberg-Marquardt), pooled across processes."""

from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from nnbsde.kernels import calls
from nnbsde.runtime.workers import Workers

Linearisation = Iterable[tuple[Tensor, Tensor]]
"""Chunk by chunk, the transposed Jacobian (p, m) of a model and its residuals (m,)."""

COLD_DAMPING = 1e-2  # short first steps, for weights that are far from any fit
LEAST_DAMPING = 1e-7  # about the rounding error of a float32 Gram matrix
_ATTEMPTS = 8  # each with four times the damping; a step that still fails is not worth having


def training_size(n_paths: int) -> int:
    """The leading paths are trained on; the last sixteenth is held out."""
    return n_paths - max(1, n_paths // 16)


def normal_equations(chunks: Linearisation, workers: Workers) -> tuple[Tensor, Tensor]:
    """The means of J'J (p, p) and J'r (p,) over all paths, in float64."""
    total: Tensor | None = None
    count = 0
    for jacobian, residual in chunks:
        if total is None:
            total = jacobian.new_zeros(len(jacobian) + 1, len(jacobian), dtype=torch.float64)
        given = jacobian, residual, total
        if not (calls.suit(jacobian) and calls.run("add_normal_equations", *given)):
            total += torch.cat([_gram(jacobian), (jacobian @ residual)[None]])
        count += len(residual)
    assert total is not None
    total = workers.mean(total.div_(count))
    return total[:-1], total[-1]


def _gram(rows: Tensor) -> Tensor:
    """rows @ rows.T. Torch has no symmetric product, so half of the blocks are mirrored."""
    size, block = len(rows), 64
    gram = rows.new_empty(size, size)
    for first in range(0, size, block):
        band = rows[first:] @ rows[first : first + block].T
        gram[first : first + block, first:] = band.T
        gram[first:, first : first + block] = band
    return gram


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
