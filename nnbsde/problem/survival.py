"""Exits between two dates, for a `survival` that only looks at where a step ends.

A path that leaves its region and comes back within a step would live on, which errs by the root of
the step. So the region's edge is searched for, and a Brownian bridge gives the chance of that.
"""

import torch
from torch import Tensor

from nnbsde.problem.base import ControlProblem, is_simulator
from nnbsde.problem.calls import is_users
from nnbsde.problem.coefficients import by_noise, diffusion

# In standard deviations of the step's noise. A path seldom touches an edge beyond the first, but an
# edge that is oblique to a noise lies further along it.
_NEAR, _FARTHEST, _NEAREST = 3.5, 16.0, 2.0**-7
_HALVINGS = 8  # of the distance's logarithm, which place an edge to within 1.5%


def stays_inside(
    problem: ControlProblem, t: float, x: Tensor, a: Tensor, dt: float, to: Tensor, alive: Tensor
) -> Tensor | float:
    """The chance (n,) that a path from `x` (n, d) `to` (n, d) meets no edge that `survival` missed.

    `alive` (n,) is what that gave. At an edge it falls to zero all at once; one that has its own
    bridge falls gradually. A simulator may jump, so its ends tell nothing of the way between.
    """
    if is_simulator(problem) or not is_users(problem, "survival"):
        return 1.0
    with torch.no_grad():
        sigma = diffusion(problem, t, x, a) * dt**0.5
        moves = by_noise(sigma)
        moves = torch.cat([moves, -moves])  # (2 q, n, d)

        def survival(rows: Tensor, ends: Tensor) -> Tensor:
            """(m, rows), if those paths ended at `ends` (m, rows, d)."""
            starts, held = x[rows].repeat(len(ends), 1), a[rows].repeat(len(ends), 1)
            return problem.survival(t, starts, held, dt, ends.flatten(0, 1)).view(len(ends), -1)

        rows, reach = (alive > 0).nonzero()[:, 0], _NEAR * (len(moves) / 2) ** 0.5
        if len(rows):
            middle = (x[rows] + to[rows]) / 2
            rows = rows[(survival(rows, middle + reach * moves[:, rows]) == 0).any(0)]
        if not len(rows):
            return 1.0
        ends, ways = torch.stack([x[rows], to[rows]])[:, None], moves[:, rows]

        def at(distances: Tensor) -> Tensor:
            return survival(rows, (ends + distances[..., None] * ways).flatten(0, 1)).view(shape)

        shape = 2, *ways.shape[:2]
        distances, factor = x.new_full(shape, _NEAREST), _FARTHEST / _NEAREST
        for _ in range(_HALVINGS):
            further = distances * (factor := factor**0.5)
            distances = further.where(at(further) != 0, distances)
        is_edge = at(distances * factor) == 0
        is_sudden = (is_edge & (at(distances) > 0.5))[1].any(0)
        # Along each noise the nearer edge counts. For a flat one, the inverse squares add up.
        nearness = (is_edge / (distances.square() * factor)).unflatten(1, (2, -1)).amax(1).sum(1)
        stays = -(-2 * nearness.prod(0).rsqrt()).expm1()
        return torch.ones_like(alive).index_put_((rows,), stays.where(is_sudden, 1.0))
