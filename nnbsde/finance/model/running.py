"""Moves the statistics that observe the whole path over one step."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from nnbsde.finance.model.correlation import CorrelationBounds
from nnbsde.finance.model.formula import formula_values
from nnbsde.finance.terms.formula.program import Formula
from nnbsde.finance.terms.script.script import Running

_NUDGE = 0.01  # of a log spot, over which a formula's slope is taken


def followed(
    statistics: Sequence[Running],
    t: float,
    dt: float,
    x: Tensor,
    a: Tensor,
    moved: Tensor,
    dw: Tensor,
    market: CorrelationBounds,
) -> Tensor:
    """The states `moved` (n, d) with their statistics, on the way from `x` (n, d) under the
    volatilities in `a` (n, k). Each maximum and minimum takes one column of `dw`."""
    columns, draws = list(moved.unbind(1)), iter(dw.unbind(1))
    for each in statistics:
        draw = next(draws) if each.way else None
        if not each.window.is_open_after(t):
            continue
        so_far = x[:, each.coordinate]
        first, last = (formula_values(each.observed, state) for state in (x, moved))
        if draw is None:
            columns[each.coordinate] = so_far.lerp((first + last) / 2, each.weight_of_step(t, dt))
            continue
        # The extreme of a Brownian bridge is known from one exponential draw.
        excess = -2 * dt * torch.special.log_ndtr(draw / max(dt, 1e-30) ** 0.5)
        if each.observed.is_one_of_first(market.size):
            excess = excess * a[:, min(each.observed.coordinates)].square()
            extreme = first * _bridge_extreme((last / first).log(), excess, each.way).exp()
        else:
            excess = excess * _variance_rate(each.observed, (x + moved) / 2, a, market)
            extreme = first + _bridge_extreme(last - first, excess, each.way)
        columns[each.coordinate] = beyond(each, so_far, beyond(each, extreme, last))
    return torch.stack(columns, 1)


def beyond(statistic: Running, one: Tensor, other: Tensor) -> Tensor:
    """The greater for a maximum, and the less for a minimum."""
    return one.maximum(other) if statistic.way > 0 else one.minimum(other)


def _bridge_extreme(change: Tensor, excess: Tensor, way: int) -> Tensor:
    """From the step's start. The root has no slope at zero, hence the floor."""
    return (change + way * (change.square() + excess).clamp_min(1e-30).sqrt()) / 2


def _variance_rate(observed: Formula, x: Tensor, a: Tensor, market: CorrelationBounds) -> Tensor:
    """(n,) of a formula of the spots, a year, as if it were linear over the step."""
    assets = sorted(observed.coordinates)
    factors = 1 + _NUDGE * torch.eye(x.shape[1], dtype=x.dtype, device=x.device)[assets]
    rises = [formula_values(observed, x * f) - formula_values(observed, x / f) for f in factors]
    if not rises:
        return x.new_zeros(len(x))
    moves = torch.stack(rises, 1) * a[:, assets] / (2 * math.log1p(_NUDGE))
    correlations = market.chosen(a)[:, assets][:, :, assets]
    return ((correlations * moves[:, None]).sum(2) * moves).sum(1).clamp_min(0)
