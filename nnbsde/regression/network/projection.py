"""Finds and trains the few directions through which the network sees a large state."""

from collections.abc import Callable

import torch
from torch import Tensor

from nnbsde.regression.model.encoders import Projection
from nnbsde.regression.model.parts import Scaled
from nnbsde.regression.model.value_model import ValueModel
from nnbsde.runtime.workers import Workers

_CONJUGATE_GRADIENT_STEPS = 6


def aimed_projection(
    model: ValueModel, x: Tensor, target: Tensor, gradient: Tensor, workers: Workers
) -> Tensor:
    """Start along the least-squares direction and the principal axes of the target's `gradient`.

    The first finds monotone and radial targets, even discontinuous ones; the axes find the rest.
    """
    states, rank = model.scaled(x), model.mlp.n_inputs
    powers, wanted = _powers(states), model.wanted_output(states, target)
    powers = powers - workers.mean(powers.mean(1, keepdim=True))
    gram = _second_moment(powers, workers, ridge=1e-4)
    fitted = torch.linalg.solve(gram, workers.mean(powers @ wanted).double())
    by_u = gradient / states.rates[0] / model.transform.scale
    axes = torch.linalg.eigh(_second_moment(by_u.T.nan_to_num(0, 0, 0), workers, 1e-9))[1].flip(1)
    axes = torch.cat([axes, torch.zeros_like(axes)])
    # The second axis stands in where the target is flat and the regression gives nothing.
    fitted = fitted / fitted.norm().clamp_min(1e-30) + 1e-3 * axes[:, 1]
    directions = torch.cat([axes[:, :1], fitted[:, None], axes[:, 1:]], 1)
    # Orthonormal under the data's covariance, so that each input has unit variance.
    root = torch.linalg.cholesky(gram).T
    basis = torch.linalg.qr(root @ directions[:, :rank])[0]
    return torch.linalg.solve_triangular(root, basis, upper=True).T.to(x).contiguous()


def projection_step(
    model: ValueModel,
    states: Scaled,
    wanted: Tensor,
    loss: Callable[[], float],
    current: float,
    workers: Workers,
) -> float:
    """One Gauss-Newton step on the projection alone; returns the new loss.

    Its normal equations are nearly a Kronecker product, which makes a good preconditioner,
    so a few conjugate-gradient steps solve them at a cost linear in the dimension.
    """
    assert isinstance(model.encoder, Projection)
    projection, powers = model.encoder.projection, _powers(states)
    seen = model.mlp(model.encoder(states)[0])
    slope = model.mlp.slopes(seen)[0]
    # Damps the directions that the network hardly uses, which would only fit noise.
    damping = 1e-3 * float(workers.mean(slope.square().sum(0).mean())) + 1e-12
    left = torch.linalg.inv(_second_moment(slope, workers, damping)).to(slope)
    right = torch.linalg.inv(_second_moment(powers[:, :2048], workers, ridge=1e-2)).to(slope)

    def pull_back(residual: Tensor) -> Tensor:
        return workers.mean((slope * residual) @ powers.T) / len(residual)

    remainder = pull_back(wanted - seen.output)
    move = torch.zeros_like(remainder)
    direction = left @ remainder @ right
    energy = (remainder * direction).sum()
    for _ in range(_CONJUGATE_GRADIENT_STEPS):
        if not energy > 1e-20:
            break
        image = pull_back(((direction @ powers) * slope).sum(0)) + damping * direction
        length = energy / (direction * image).sum()
        move, remainder = move + length * direction, remainder - length * image
        preconditioned = left @ remainder @ right
        energy, previous = (remainder * preconditioned).sum(), energy
        direction = preconditioned + energy / previous * direction
    before = projection.clone()
    for length_share in (1.0, 0.3):
        projection.copy_(before + length_share * move)
        if (reached := loss()) < current:
            return reached
    projection.copy_(before)
    return current


def _powers(states: Scaled) -> Tensor:
    """What the projection sums, (2 d, n)."""
    return torch.cat([states.u.T, (states.squares.T - 1) / 2], dim=1).T


def _second_moment(rows: Tensor, workers: Workers, ridge: float) -> Tensor:
    moment = workers.mean((rows @ rows.T).double()) / rows.shape[1]
    return moment + ridge * torch.eye(len(rows), dtype=moment.dtype, device=moment.device)
