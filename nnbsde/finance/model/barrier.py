"""Whether paths touch a level between two dates."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from nnbsde.finance.model import fused
from nnbsde.finance.model.correlation import CorrelationBounds
from nnbsde.finance.terms.formula.levels import Level
from nnbsde.problem.exits import stays_clear


def clearance(level: Level, x: Tensor) -> Tensor:
    """The log distance (n,) from states `x` (n, d) to the level; zero at or past it."""
    distance = (x[:, level.asset] / level.level).log()
    return (-distance if level.upward else distance).clamp_min(0)


def bridge_survival(
    levels: Sequence[Level], x: Tensor, a: Tensor, dt: float, to: Tensor, market: CorrelationBounds
) -> Tensor:
    """The chance (n,) that a log-normal path from `x` (n, d) `to` (n, d) touches none of them."""
    return [*survivals(levels, x, a, dt, to, market)][-1]


def survivals(
    levels: Sequence[Level], x: Tensor, a: Tensor, dt: float, to: Tensor, market: CorrelationBounds
) -> Iterator[Tensor]:
    """That chance for the first level, for the first two, and so on.

    Each level is joined to the one before it that the path is likeliest to touch. The joint chance
    lies between the product and the bound that perfect correlation gives, by Kendall's tau.
    """
    if (chances := fused.survivals(levels, x, a, dt, to, market)) is not None:
        yield from chances.unbind()
        return
    first, *others = (_clear_of(level, x, a, dt, to) for level in levels)
    yield (chance := first)
    if not others:
        return
    ways = x.new_tensor([1 if level.upward else -1 for level in levels])
    assets = torch.tensor([level.asset for level in levels], device=x.device)
    least, nearest = first, torch.zeros_like(first, dtype=torch.long)
    correlations, rows = market.chosen(a), torch.arange(len(x), device=x.device)
    for i, own in enumerate(others, 1):
        rho = correlations[rows, assets[nearest], assets[i]].detach() * ways[nearest] * ways[i]
        extreme = torch.where(rho > 0, chance.minimum(own), (chance + own - 1).clamp_min(0))
        tau = rho.abs().clamp_max(1).asin() * (2 / math.pi)
        yield (chance := torch.lerp(chance * own, extreme, tau))
        least, nearest = least.minimum(own), nearest.masked_fill(own < least, i)


def are_independent(levels: Sequence[Level], market: CorrelationBounds) -> bool:
    """Whether no two are on one asset or on correlated ones. Only then is that chance exact."""
    assets = [level.asset for level in levels]
    sizes = torch.maximum(market.low.abs(), market.high.abs())[assets][:, assets]
    return int(sizes.count_nonzero()) == len(levels)


def _clear_of(level: Level, x: Tensor, a: Tensor, dt: float, to: Tensor) -> Tensor:
    variance = a[:, level.asset] ** 2 * dt
    return stays_clear(clearance(level, x), clearance(level, to), variance)
