"""Fits a spline to what a trained model has missed, where the state has one coordinate.

An MLP's error is a share of the whole range of values, and much the same from date to date, so it
adds up. That spoils small prices, and the deltas just before a payment.
"""

import math

import torch
from torch import Tensor

from nnbsde.regression.gauss_newton import training_size
from nnbsde.regression.interface import Losses, Step
from nnbsde.regression.model.spline import Spline
from nnbsde.regression.network.training import Trained
from nnbsde.runtime.streams import Stream
from nnbsde.runtime.workers import Workers

# Of a step's noise. On finer cells, the targets' noise would grow through the Hessian at each date.
_NARROWEST_CELL = 1.2
_PATHS_A_CELL, _MOST_CELLS = 8, 512
_RIDGE = 0.3  # in paths; it keeps the spline at zero where there are none


def with_detail(trained: Trained, step: Step, targets: Tensor, stream: Stream) -> Trained:
    """`trained`, whose model gets the spline that fits its errors on `targets` (n,) best."""
    (model, losses), x, workers = trained, step.states, step.paths.workers
    if x.shape[1] > 1 or step.task.is_steered:
        return trained
    states, size = model.scaled(x), training_size(len(x))
    u, missed = states.u[0], model.wanted_output(states, targets) - model.output(states)
    dw = stream.normal(len(x), step.paths.n_noises) * step.dt**0.5
    moves = model.scaled(step.ahead.move(x, step.marks, dw).arrival).u[0] - u
    noise, (low, high) = workers.mean(moves.square().mean()).sqrt(), workers.extremes(u[:size])
    most = min(size * workers.size // _PATHS_A_CELL, _MOST_CELLS)
    n_cells = math.floor(((high - low) / (_NARROWEST_CELL * noise)).nan_to_num(0).clamp_max(most))
    if n_cells < 1:
        return trained
    spline = Spline(start=low, spacing=(high - low) / n_cells, heights=u.new_zeros(n_cells + 3))
    spline.heights.copy_(_least_squares(spline, u[:size], missed[:size], workers))
    model.spline, squares = spline, (missed - spline(u)).square()
    seen, held_out = workers.mean(torch.stack([squares[:size].mean(), squares[size:].mean()]))
    return Trained(model, Losses([*losses.curve, float(seen)], float(held_out), losses.damping))


def _least_squares(spline: Spline, u: Tensor, wanted: Tensor, workers: Workers) -> Tensor:
    """The heights under which the `spline` comes nearest to `wanted` (n,) at `u` (n,)."""
    (columns, basis), size = spline.basis(u), len(spline.heights)
    pairs = (size * columns[..., None] + columns[:, None]).flatten()
    basis = basis.double()
    gram = pairs.bincount((basis[..., None] * basis[:, None]).flatten(), size**2).view(size, size)
    right = columns.flatten().bincount((basis * wanted[:, None]).flatten(), size)
    sums = workers.reduce(torch.cat([gram, right[:, None]], 1), "sum")
    sums.diagonal().add_(_RIDGE)
    return torch.cholesky_solve(sums[:, -1:], torch.linalg.cholesky(sums[:, :-1]))[:, 0]
