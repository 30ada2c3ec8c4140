"""The worst-case volatilities and correlations, from the value's gamma."""

import torch
from torch import Tensor

from nnbsde.finance.model import fused
from nnbsde.finance.model.correlation import CorrelationBounds
from nnbsde.heads.box_quadratic import best_in_box, best_on_interval, climb_in_box
from nnbsde.heads.objective import Hamiltonian
from nnbsde.kernels.constants import MOST_ASSETS_BY_CORNERS, POWER_ITERATIONS


def worst_market(
    objective: Hamiltonian,
    bounds: CorrelationBounds,
    lows: Tensor,
    highs: Tensor,
    earned: Tensor | None = None,
) -> Tensor:
    """Maximises sum_ij sigma_i sigma_j rho_ij S_i S_j V_ij / 2, and what each unit of volatility
    has `earned` (n, d) through a quanto's drift.

    It gives volatilities and correlations (n, k) from `lows` to `highs`, each (k,) or (n, k).
    Exact for independent assets and for two assets.
    """
    if earned is None and (best := fused.best_controls(objective, bounds, lows, highs)) is not None:
        return best
    d, sign = bounds.size, objective.sign
    spots, gamma = objective.x[:, :d], objective.jet.curvature.leading(d)
    low, high = lows[..., :d], highs[..., :d]
    if bounds.independent and earned is None:
        return best_on_interval(sign * gamma.diagonal(), None, low, high)
    slope, diagonal = (
        torch.zeros_like(spots) if earned is None else earned,
        sign * gamma.diagonal() * spots * spots,
    )
    if bounds.independent:
        return best_on_interval(slope, diagonal, low, high)
    correlation = bounds.anchor.to(spots)
    if d > MOST_ASSETS_BY_CORNERS and not bounds.uncertain:
        return climb_in_box(
            slope,
            lambda sigma: gamma.weighted_product(correlation, sigma * spots).mul_(spots * sign),
            diagonal,
            low,
            high,
        )
    cash_gamma = gamma.dense() * (sign * spots)[:, None] * spots[:, :, None]
    if bounds.uncertain:
        correlation = _worst_correlation(cash_gamma, ((low + high) / 2).expand_as(spots), bounds)
    curvature = cash_gamma * correlation
    if d > MOST_ASSETS_BY_CORNERS:
        sigma = climb_in_box(slope, lambda v: (curvature * v[:, None]).sum(2), diagonal, low, high)
    else:
        sigma = best_in_box(slope, curvature, low, high)
    return torch.cat([sigma, bounds.pairs(correlation)], 1) if bounds.uncertain else sigma


def _worst_correlation(cash_gamma: Tensor, sigma: Tensor, bounds: CorrelationBounds) -> Tensor:
    """Each pair at the end that its cross gamma favours, which is optimal wherever it is valid.

    Elsewhere, the better of that corner and the optimum without bounds, each made admissible.
    """
    low, high = bounds.low.to(sigma), bounds.high.to(sigma)
    corner = torch.where(cash_gamma + cash_gamma.mT >= 0, high, low)
    if bounds.size == 2 or not (invalid := bounds.invalid(corner)).any():
        return corner
    weights = cash_gamma[invalid] * (sigma[:, :, None] * sigma[:, None])[invalid]
    weights.diagonal(dim1=1, dim2=2).zero_()
    shrunk = bounds.shrink(corner[invalid])
    # Unit vectors that each turn towards the weighted sum of the others.
    pull = weights / weights.abs().sum(2, True).clamp_min(1e-30) + torch.eye(
        bounds.size, dtype=low.dtype, device=low.device
    )
    vectors = pull
    for _ in range(POWER_ITERATIONS):
        vectors = pull @ vectors
        vectors = vectors * vectors.square().sum(2, True).clamp_min(1e-30).rsqrt()
    free = vectors @ vectors.mT
    free = ((free + free.mT) / 2).clamp(low, high)
    outside = bounds.invalid(free)
    free[outside] = bounds.shrink(free[outside])
    better = ((free - shrunk) * weights).sum((1, 2), True) > 0
    corner[invalid] = torch.where(better, free, shrunk)
    return corner
