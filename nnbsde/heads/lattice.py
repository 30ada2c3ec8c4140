"""Searches over even points, which need no derivative and find the highest of several peaks."""

from functools import cache

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.heads.box_quadratic import best_in_box, best_on_interval
from nnbsde.heads.objective import Objective
from nnbsde.problem.controls import ControlSet
from nnbsde.runtime.tensors import CANCELLATION

# Points along each control, by how many can move, unless the objective asks for more. None of these
# lattices has more than 27 points, since each costs an evaluation.
POINTS_ALONG = {1: 17, 2: 5, 3: 3}
_SWEEPS = 2  # one settles controls that do not interact, and another nearly settles those that do


def lattice_head(objective: Objective, controls: ControlSet) -> Tensor:
    """The best point of a lattice, or the peak of the quadratic through it and its neighbours."""
    low, high = controls.low.to(objective.x), controls.high.to(objective.x)
    free = controls.free.to(low.device)
    if (k := len(free)) == 0:
        return low.repeat(len(objective.x), 1)
    if k not in POINTS_ALONG:
        raise InputError(f"solver.head=lattice takes up to 3 controls, not {k}; use another head")
    size = max(POINTS_ALONG[k], objective.points_along or 0)
    places, window = lattice(size, k).to(low.device), lattice(3, k).to(low.device) - 1

    def controls_at(places: Tensor) -> Tensor:
        a = low.repeat(len(places), 1)
        a[:, free] = torch.lerp(low[free], high[free], places.to(low) / (size - 1))
        return controls.project(a)

    points = controls_at(places)
    scores = objective.at_points(points)
    top, best = scores.max(0)
    centre = places[best].clamp(1, size - 2)
    strides = size ** torch.arange(k - 1, -1, -1, device=low.device)
    around = (window * strides).sum(1, True) + (centre * strides).sum(1)
    terms = (scores.gather(0, around) - top).T @ _quadratic_fit(k).to(low)
    ones = low.new_ones(k)
    peak = controls_at(centre + best_in_box(terms[:, :k], terms[:, k:].view(-1, k, k), -ones, ones))
    return torch.where((objective(peak) > top)[:, None], peak, points[best])


def swept(objective: Objective, controls: ControlSet, start: Tensor, size: int) -> Tensor:
    """`start` (n, k), with each control in turn moved to its best over `size` even points."""
    a, one = start.clone(), start.new_ones(())
    for index in controls.free.tolist() * _SWEEPS:
        low, high = float(controls.low[index]), float(controls.high[index])
        levels = torch.linspace(low, high, size, dtype=a.dtype, device=a.device)
        scores = objective.along(a, index, levels)
        centre = scores.max(0, keepdim=True).indices.clamp(1, size - 2)
        below, level, above = scores.gather(0, torch.cat([centre - 1, centre, centre + 1]))
        offset = best_on_interval((above - below) / 2, above + below - 2 * level, -one, one)
        a[:, index] = low + (centre[0] + offset) * ((high - low) / (size - 1))
    return a


def other_peak(objective: Objective, controls: ControlSet, a: Tensor) -> Tensor:
    """The highest peak (n, k) beyond a valley, along any one control from `a`; or else `a`."""
    found, top, size = a, torch.full_like(a[:, 0], -torch.inf), POINTS_ALONG[1]
    for index in controls.free.tolist():
        low, high = float(controls.low[index]), float(controls.high[index])
        levels = torch.linspace(low, high, size, dtype=a.dtype, device=a.device)
        scores = objective.along(a, index, levels)
        own = (levels[:, None] - a[:, index]).abs().argmin(0, keepdim=True)
        is_left = torch.arange(size, device=a.device)[:, None] <= own
        left = scores.where(is_left, torch.inf).flip(0).cummin(0).values.flip(0)
        valleys = left.where(is_left, scores.where(~is_left, torch.inf).cummin(0).values)
        margin = CANCELLATION * scores.abs().amax(0)
        is_apart = torch.minimum(scores, scores.gather(0, own)) > valleys + margin
        gain, place = (scores - scores.gather(0, own)).where(is_apart, -torch.inf).max(0)
        moved = a.index_copy(1, own.new_tensor([index]), levels[place, None])
        found, top = moved.where((gain > top)[:, None], found), torch.fmax(gain, top)
    return found


def lattice(size: int, k: int) -> Tensor:
    """Whole-number coordinates (size^k, k); the last changes fastest."""
    return torch.cartesian_prod(*[torch.arange(size, device="cpu")] * k).view(-1, k)


@cache
def _quadratic_fit(k: int) -> Tensor:
    """Maps scores on {-1, 0, 1}^k to the slope and Hessian (3^k, k + k^2) that fit them best."""
    u = lattice(3, k).double() - 1
    squares = (u[:, :, None] * u[:, None]).flatten(1) / 2
    return torch.linalg.pinv(torch.cat([torch.ones_like(u[:, :1]), u, squares], 1))[1:].T
