"""Lines, quadratics and exponentials through values, by least squares."""

from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.runtime.workers import Workers

LARGEST_QUADRATIC_STATE = 24  # beyond it, the terms are too many for the paths
_FAVOUR_FOR_ZERO = 10  # that asymptote is exact for the usual utilities, and any other has an error


class Planes(NamedTuple):
    slopes: Tensor  # (m, p), in float64
    heights: Tensor  # (m,), at the origin
    unexplained: Tensor  # (m,): the share of the variance that each leaves


def planes(
    terms: Tensor, rows: Tensor, workers: Workers, weight: Tensor | float = 1.0, ridge: float = 1e-9
) -> Planes:
    """Through each of `rows` (m, n), in `terms` (p, n). The `weight` (n,) has a mean of 1."""
    data, p = torch.cat([terms.double(), rows.double()]), len(terms)
    centre = workers.mean((data * weight).mean(1))
    data = data - centre[:, None]
    moments = workers.mean((data * weight) @ data.T) / data.shape[1]
    # These guard against terms that are collinear, constant, and zero.
    guard = ridge * moments.diagonal()[:p] + 1e-12 * centre[:p] ** 2 + 1e-30
    slopes = torch.linalg.solve(moments[:p, :p] + guard.diag(), moments[:p, p:]).T
    explained = (slopes * moments[p:, :p]).sum(1) / moments.diagonal()[p:]
    return Planes(slopes, centre[p:] - slopes @ centre[:p], (1 - explained).nan_to_num(1.0))


def quadratic(u: Tensor, values: Tensor, weight: Tensor, workers: Workers) -> tuple[Tensor, float]:
    """Q, for [u, 1]' Q [u, 1] / 2 through `values` (n,), and the share of variance left."""
    ones = torch.ones_like(u[:1])
    # One date's states may fill a sliver of the range of all dates, so they are centred again.
    to_local = torch.eye(len(u) + 1, dtype=torch.float64, device=u.device)
    to_local[:-1, -1] = -workers.mean((u * weight).mean(1))
    local = to_local @ torch.cat([u, ones]).double()
    local[:-1] *= workers.mean(local[:-1].square().mean(1, True)) > 1e-12  # or else it is rounding
    rows, columns = torch.triu_indices(*to_local.shape, device=u.device)
    found = planes((local[rows] * local[columns])[:-1], values[None], workers, weight)
    amounts = torch.cat([found.slopes[0], found.heights])
    half = torch.zeros_like(to_local).index_put_((rows, columns), amounts)
    return (to_local.T @ (half + half.T) @ to_local).to(u), float(found.unexplained)


def asymptote(u: Tensor, values: Tensor, workers: Workers) -> tuple[Tensor, float]:
    """The level from which `values` (n,) are most nearly an exponential of `u` (d, n), as under a
    power or exponential utility, and the share of the logarithms' variance that is then left."""
    values, found = values.double(), []
    least, most = workers.extremes(values)

    def unexplained(levels: Tensor) -> Tensor:
        return planes(u, (values - levels[:, None]).abs().log(), workers).unexplained

    for edge, way in ((least, -1), (most, 1)):
        # Levels are tried from a millionth of the values' range beyond them to the whole of it, and
        # then around the best. A further one would make any line pass for an exponential.
        powers = torch.linspace(-6, 0, 13, device=u.device).double()
        while powers[-1] - powers[0] > 0.01:
            levels = edge + way * (most - least) * 10**powers
            best, index = unexplained(levels).min(0)
            low, high = (powers[(index + i).clamp(0, len(powers) - 1)] for i in (-1, 1))
            powers = torch.lerp(low, high, (powers - powers[0]) / (powers[-1] - powers[0]))
        found.append((levels[index], float(best)))
    nearest, from_zero = min(found, key=lambda each: each[1]), float(unexplained(0 * least[None]))
    is_zero = least * most > 0 and from_zero < _FAVOUR_FOR_ZERO * nearest[1] + 1e-6
    return (0 * least, from_zero) if is_zero else nearest
