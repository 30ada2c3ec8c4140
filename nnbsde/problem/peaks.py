"""Stopping between two dates, at the moment when a path touches a peak of the reward for stopping.

Where that reward is smooth, a rule that looks only on dates loses an amount of order dt. At a peak
or a step it loses one of order sqrt(dt), since the path overshoots and the reward falls away at
once. A continuous path has touched the peak on its way, though, with a chance that is known.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.problem.base import ControlProblem
from nnbsde.problem.move import Move, advance, arrival_of, unchecked

Reward = Callable[[float, Tensor], Tensor]
"""The reward (n,) at a time and states (n, d), signed so that larger is better, and finite."""

# Distances are in standard deviations of the step's noise.
_REACH = 3.0  # a path touches a farther peak once in 400 steps
_FEWEST_POINTS, _MOST_POINTS = 2, 64  # on either side, at the first look
_ZOOMS, _ZOOM = 2, 8  # which places a peak to within 0.012
# Under each zoom a kink's curvature shrinks by that factor, and a smooth hump's by its square.
_KINK_MARGIN = 6
_LEAST_CURVATURE = 0.05  # of the rise between two points; it sets nearly all smooth stretches aside
# The two edges of a plateau are equally sharp, and a path should stop on the first that it meets.
_NEARER_FIRST = 0.1
_ROUNDING = 16  # times the precision's own
INSTANT = 1e-6  # of a step; a transition may divide by its length
_MOST_ANGLE = 0.1  # in radians; the errors to either side of the line then nearly cancel


class Peak(NamedTuple):
    """For each of n paths, a flat ridge in the space of its noise. Most paths have none."""

    normal: Tensor  # (n, q), of unit length, towards the ridge
    first: Tensor  # (n,): its distance at the step's start, in standard deviations
    last: Tensor  # and at its end; infinite where there is no ridge
    worth: Tensor  # (n,): all that a path earns in the step if it stops there

    @property
    def is_near(self) -> Tensor:
        return self.last.isfinite()


def stopping_on(peak: Peak | None, move: Move, dw: Tensor, dt: float) -> Move:
    """`move`, if its paths stop on the `peak`. The rows of `dw` (m, q) are copies of the peak's."""
    if peak is None:
        return move
    left = peak.last - (dw.view(-1, *peak.normal.shape) * peak.normal).sum(2) / dt**0.5
    # The chance that a Brownian bridge touches a straight line.
    touches = torch.exp(-2 * peak.first * left.clamp_min(0))
    misses = 1 - touches.flatten()
    reward = (touches * peak.worth).flatten() + misses * move.reward
    return move._replace(reward=reward, weight=misses * move.weight)


class Ridges(NamedTuple):
    rows: Tensor  # (m,): the paths that have one within reach
    normal: Tensor  # (m, q)
    first: Tensor
    last: Tensor
    move: Move  # onto the ridge


def find_ridges(
    problem: ControlProblem,
    reward: Reward,
    dates: tuple[float, float],
    x: Tensor,
    a: Tensor,
    across: Tensor,
    any_angle: bool,
    crossing: float,
) -> Ridges | None:
    """The ridges of `reward` near states `x` (n, d), along the unit noises `across` (n, q).

    Unless `any_angle` will do, a ridge must lie square to that line, or a path would miss its top.
    The noise takes the time `crossing` to cross the narrowest.
    """
    (t, end), rows = dates, torch.arange(len(x), device=x.device)
    dt = end - t

    def heights(
        length: float, rows: Tensor, distances: Tensor, aside: Tensor | float = 0.0
    ) -> Tensor:
        """(points, m), at `distances` (points, m) and after a time of this `length`."""
        dw = (distances[..., None] * across[rows] + aside).flatten(0, 1) * dt**0.5
        copies = len(distances), 1
        states, held = x[rows].repeat(copies), a[rows].repeat(copies)
        reached = arrival_of(problem, t, states, held, length, dw, unchecked)
        return reward(end if length == dt else t + length, reached).view(len(distances), -1)

    count = min(max(round(_REACH * (dt / crossing) ** 0.5), _FEWEST_POINTS), _MOST_POINTS)
    spacing, start = _REACH / count, x.new_zeros(len(x))
    centre, curvature = _sharpest(partial(heights, dt, rows), start, spacing, 2 * count + 1)
    if not len(rows := rows[curvature > 0]):
        return None
    centre, curvature, found = centre[rows], curvature[rows], []
    holds = torch.ones_like(curvature, dtype=torch.bool)
    for length in (dt * INSTANT, dt):
        place, step = centre, spacing
        for _ in range(_ZOOMS):
            step /= _ZOOM
            place, sharpness = _sharpest(partial(heights, length, rows), place, step, 2 * _ZOOM + 3)
        holds &= sharpness * _ZOOM**_ZOOMS * _KINK_MARGIN > curvature
        found.append(place)
    first, last = found
    if across.shape[1] > 1 and not any_angle:
        aside = across[rows].roll(1, 1)
        aside[:, 0] *= -1  # so that it cannot be parallel
        aside = aside - across[rows] * (aside * across[rows]).sum(1, True)
        aside = torch.nn.functional.normalize(aside, dim=1)
        near = last + last.new_tensor([-_MOST_ANGLE, 0, _MOST_ANGLE])[:, None]
        top, *sides = (heights(dt, rows, near, way * aside).amax(0) for way in (0, 1, -1))
        holds &= 2 * top - sum(sides) < _MOST_ANGLE * curvature
    side = first.sign()
    holds &= first != 0
    rows, first, last = rows[holds], (first * side)[holds], (last * side)[holds]
    if not len(rows):
        return None
    normal = across[rows] * side[holds, None]
    move = advance(problem, t, end, x[rows], a[rows], normal * last[:, None] * dt**0.5)
    return Ridges(rows, normal, first, last, move)


def _sharpest(
    heights: Callable[[Tensor], Tensor], centre: Tensor, spacing: float, n_points: int
) -> tuple[Tensor, Tensor]:
    """Of points around each `centre` (m,), the one that stands highest above its two neighbours.

    Returns the place and that curvature, which is zero if it is slight.
    """
    offsets = (torch.arange(n_points, device=centre.device).to(centre) - n_points // 2) * spacing
    found = heights(places := centre + offsets[:, None])
    curvatures = 2 * found[1:-1] - found[2:] - found[:-2]
    index = (curvatures / (1 + _NEARER_FIRST * places[1:-1].abs())).max(0).indices
    curvature = curvatures.gather(0, index[None])[0]
    rounding = _ROUNDING * torch.finfo(found.dtype).eps * found.abs().amax(0)
    least = rounding + _LEAST_CURVATURE * (found[1:] - found[:-1]).abs().amax(0)
    return centre + offsets[index + 1], curvature * (curvature > least)
