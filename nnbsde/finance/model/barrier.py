"""Whether paths touch a level between two dates."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nnbsde.finance.terms.formula.levels import Level


def clearance(level: Level, x: Tensor) -> Tensor:
    """The log distance (n,) from states `x` (n, d) to the level; zero at or past it."""
    distance = (x[:, level.asset] / level.level).log()
    return (-distance if level.upward else distance).clamp_min(0)


def bridge_survival(levels: Sequence[Level], x: Tensor, a: Tensor, dt: float, to: Tensor) -> Tensor:
    """The chance (n,) that a log-normal path from `x` (n, d) `to` (n, d) touches none of them.

    It is exact for one level. With several its error shrinks with the step.
    """
    chance = torch.ones_like(x[:, 0])
    for level in levels:
        variance = (a[:, level.asset] ** 2 * dt).clamp_min(1e-30)
        chance = chance * -(-2 * clearance(level, x) * clearance(level, to) / variance).expm1()
    return chance
