"""The quadratic part of a value, which a network need not learn and could not extrapolate."""

import torch
from torch import Tensor

from nnbsde.runtime.workers import Workers

LARGEST_STATE = 24  # beyond it, the terms are too many for the paths


def bowl_at(bowl: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """The values (n,) and slopes (d, n) of [u, 1]' `bowl` [u, 1] / 2, for `u` (d, n)."""
    rates = torch.addmm(bowl[:, -1:], bowl[:, :-1], u)
    return ((rates[:-1] * u).sum(0) + rates[-1]) / 2, rates[:-1]


def path_weights(values: Tensor, scale: Tensor, workers: Workers) -> Tensor:
    """Weights (n,) under which errors far outside the bulk, which is `scale` wide, are relative."""
    weight = 1 / (1 + ((values.double() - workers.mean(values.median())) / scale).square())
    return weight / workers.mean(weight.mean())


def best_bowl(u: Tensor, values: Tensor, weight: Tensor, workers: Workers) -> tuple[Tensor, float]:
    """The least-squares bowl (d + 1, d + 1) through `values` (n,), and its share of misfit."""
    u, values, d = u.double(), values.double(), len(u)
    # One date's states may fill a sliver of the range of all dates, so they are scaled again.
    centre = workers.mean((u * weight).mean(1))
    spread = workers.mean(((u - centre[:, None]).square() * weight).mean(1)).sqrt()
    to_local = torch.eye(d + 1, dtype=u.dtype, device=u.device)
    to_local[:d, d] = -centre
    to_local[:d] *= torch.where(spread > 1e-6, 1 / spread, 0.0)[:, None]
    local = to_local @ torch.cat([u, torch.ones_like(u[:1])])
    rows, columns = torch.triu_indices(d + 1, d + 1, device=u.device)
    level = workers.mean((values * weight).mean())
    terms = torch.cat([local[rows] * local[columns], (values - level)[None]])
    moments = workers.mean((terms * weight) @ terms.T) / len(values)
    ridge = 1e-9 * torch.eye(len(rows), dtype=u.dtype, device=u.device)  # for collinear states
    amounts = torch.linalg.solve(moments[:-1, :-1] + ridge, moments[:-1, -1])
    unexplained = 1 - amounts @ moments[:-1, -1] / moments[-1, -1].clamp_min(1e-300)
    amounts[-1] += level
    half = torch.zeros_like(to_local).index_put_((rows, columns), amounts)
    return to_local.T @ (half + half.T) @ to_local, float(unexplained)
