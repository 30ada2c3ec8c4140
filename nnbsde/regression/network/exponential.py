"""Values that are nearly a level plus an exponential, as under a power or exponential utility.

Such values span many orders of magnitude, and the control depends on their relative change. With
that level and a tiny scale, sinh is an exponential, and the MLP has about a plane to fit.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.runtime.workers import Workers

# Levels are tried from a millionth of the values' range beyond them to the whole of it. A further
# one would make any line pass for an exponential.
_DECADES, _LEVELS, _ZOOMS = (-6.0, 0.0), 13, 4
_FAVOUR_FOR_ZERO = 10  # it is exact for the usual utilities, while any other level has an error


class Asymptote(NamedTuple):
    level: Tensor
    unexplained: float  # the share of the variance of log |values - level| that a plane leaves


def asymptote(u: Tensor, values: Tensor, workers: Workers) -> Asymptote:
    """The level from which `values` (n,) are most nearly an exponential of `u` (d, n)."""
    values = values.double()
    least, most = workers.reduce(torch.stack([-values.min(), values.max()]), "max")
    least, found = -least, []

    def unexplained(levels: Tensor) -> Tensor:
        logs = (values - levels[:, None]).abs().log()
        logs = logs - workers.mean(logs.mean(1, True))
        missed = logs - plane_through(u, logs, workers) @ with_ones(u.double())
        shares = workers.mean(missed.square().mean(1)) / workers.mean(logs.square().mean(1))
        return shares.nan_to_num(1.0)

    for edge, way in ((least, -1), (most, 1)):
        low, high = _DECADES
        for _ in range(_ZOOMS):
            powers = torch.linspace(low, high, _LEVELS, device=u.device).double()
            levels = edge + way * (most - least) * 10**powers
            best, index = unexplained(levels).min(0)
            low, high = (float(powers[(index + i).clamp(0, _LEVELS - 1)]) for i in (-1, 1))
        found.append(Asymptote(levels[index], float(best)))
    nearest = min(found, key=lambda each: each.unexplained)
    if least * most > 0:
        zero = Asymptote(0 * least, float(unexplained(0 * least[None])))
        return zero if zero.unexplained < _FAVOUR_FOR_ZERO * nearest.unexplained + 1e-6 else nearest
    return nearest


def plane_through(u: Tensor, rows: Tensor, workers: Workers) -> Tensor:
    """The least-squares slopes and heights (m, d + 1) of `rows` (m, n) against `u` (d, n)."""
    terms = with_ones(u.double())
    gram = workers.mean(terms @ terms.T)
    ridge = torch.diag(1e-9 * gram.diagonal() + 1e-30)  # for collinear states
    return torch.linalg.solve(gram + ridge, workers.mean(terms @ rows.double().T)).T


def with_ones(u: Tensor) -> Tensor:
    return torch.cat([u, torch.ones_like(u[:1])])
