"""Heads for any problem: each takes an objective and a control set, and returns controls (n, k)."""

from functools import cache
from itertools import combinations

import torch
from torch import Tensor

from nnbsde.heads.box_quadratic import best_in_box, best_on_interval
from nnbsde.heads.lattice import lattice_head, other_peak, swept
from nnbsde.heads.newton import newton_head
from nnbsde.heads.objective import Head, Objective
from nnbsde.heads.slopes import slopes_head
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.controls import Box, ControlSet
from nnbsde.problem.structure import structure_of

LARGEST_QUADRATIC = 8  # controls; that head tries all 2^k corners
_SWEPT_POINTS = 9
_SEARCH_STARTS = 16
_SEARCH_STEPS = 24


def enumeration_head(objective: Objective, controls: ControlSet) -> Tensor:
    """Tries every point of a finite set, or every corner of a box. Exact for convex objectives."""
    points = controls.corners() if isinstance(controls, Box) else controls.landmarks()
    return _best_of(objective, points.to(objective.x))


def separable_head(objective: Objective, controls: ControlSet) -> Tensor:
    """Exact for a sum of lines or parabolas, one for each control, however many there are."""
    low, high = controls.low.to(objective.x), controls.high.to(objective.x)
    return best_on_interval(*objective.parabolas(low, high), low, high)


def quadratic_head(objective: Objective, controls: ControlSet) -> Tensor:
    """For a quadratic in a few coupled controls; see `best_in_box` for where it is exact."""
    low, high = controls.low.to(objective.x), controls.high.to(objective.x)
    _, slope, curvature = quadratic_model(objective, low, high)
    ones = torch.ones_like(low)
    share = (best_in_box(slope, curvature, -ones, ones) + 1) / 2
    return torch.lerp(low, high, share).clamp(low, high)


def sweep_head(objective: Objective, controls: ControlSet) -> Tensor:
    """For many controls with kinks or several peaks: the best along each control in turn."""
    size = objective.points_along or _SWEPT_POINTS
    if controls.dim > LARGEST_QUADRATIC:
        centre = ((controls.low + controls.high) / 2).to(objective.x)
        return swept(objective, controls, centre.repeat(len(objective.x), 1), size)
    start = quadratic_head(objective, controls)
    return start if size == 3 else swept(objective, controls, start, size)  # 3 show a parabola


def search_head(objective: Objective, controls: ControlSet) -> Tensor:
    """For any objective: climbs from the best of a spread of starts, and from any rival peak."""
    low, high = controls.low.to(objective.x), controls.high.to(objective.x)
    levels = _spread_levels(controls.dim).to(low)
    known = torch.cat([controls.landmarks(), controls.usual[None]]).to(low)
    starts = torch.cat([known, torch.lerp(low, high, levels)])
    best, score = _ascent(objective, controls, _best_of(objective, controls.project(starts)))
    if (start := other_peak(objective, controls, best)).equal(best):
        return best
    rival, rivals_score = _ascent(objective, controls, start)
    return rival.where((rivals_score > score)[:, None], best)


def _ascent(objective: Objective, controls: ControlSet, a: Tensor) -> tuple[Tensor, Tensor]:
    """From `a` (n, k) along the gradient's signs, to the best controls and their scores (n,).

    Each coordinate halves its stride when its sign flips, so no scale has to be known, and
    kinks and interior optima are both found.
    """
    low, high = controls.low.to(a), controls.high.to(a)
    best, best_score = a, torch.full_like(a[:, 0], -torch.inf)
    stride = ((high - low) / 2 / _SEARCH_STARTS ** (1 / controls.dim)).expand_as(a)
    heading = torch.zeros_like(a)
    for _ in range(_SEARCH_STEPS):
        score, slope = objective.with_slope(a)
        best = torch.where((score > best_score)[:, None], a, best)
        best_score = torch.fmax(score, best_score)
        heading, previous = slope.nan_to_num().sign(), heading
        stride = stride * torch.where(heading * previous < 0, 0.45, 1.05)
        a = controls.project(a + stride * heading)
    return best, best_score


HEADS: dict[str, Head] = {
    "enumeration": enumeration_head,
    "separable": separable_head,
    "quadratic": quadratic_head,
    "lattice": lattice_head,
    "sweep": sweep_head,
    "search": search_head,
    "newton": newton_head,
    "slopes": slopes_head,
}


def named_head(name: str, problem: ControlProblem) -> Head:
    """The head `name`, or the problem's own for "problem". Its controls are always admissible."""
    own = structure_of(problem).own_head()
    if name == "problem" and own is not None:
        return own
    return lambda objective, controls: controls.project(HEADS[name](objective, controls))


def quadratic_model(
    objective: Objective, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Level (n,), slope (n, k) and Hessian (n, k, k) of the quadratic that interpolates
    `objective`, in coordinates that map the box onto [-1, 1]^k."""
    n, k = len(objective.x), len(low)
    centre, reach = (low + high) / 2, torch.diag((high - low) / 2)

    def at(offset: Tensor) -> Tensor:
        return objective((centre + offset).clamp(low, high).expand(n, k))

    level = at(torch.zeros_like(low))
    up, down = (torch.stack([at(side * row) - level for row in reach], 1) for side in (1, -1))
    curvature = torch.diag_embed(up + down)
    for i, j in combinations(range(k), 2):
        mixed = at(reach[i] + reach[j]) - level - up[:, i] - up[:, j]
        curvature[:, i, j] = curvature[:, j, i] = mixed
    return level, (up - down) / 2, curvature


@cache
def _spread_levels(dim: int) -> Tensor:
    """Quasi-random points (starts, dim) in the unit cube."""
    with torch.device("cpu"):
        return torch.quasirandom.SobolEngine(dim).draw(_SEARCH_STARTS)


def _best_of(objective: Objective, points: Tensor) -> Tensor:
    n = len(objective.x)
    if len(points) == 1:
        return points.repeat(n, 1)
    return points[objective.at_points(points).max(0).indices]
