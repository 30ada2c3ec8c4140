"""Lets any head, which knows only one set of controls, choose within each state's own."""

import torch
from torch import Tensor

from nnbsde.heads.objective import Head, Objective
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.constraints import allowed, allowed_points, control_bounds, has_control_bounds
from nnbsde.problem.controls import ControlSet, FiniteSet
from nnbsde.problem.mixins import WithConstraints


class Rescaled(Objective):
    """Takes controls from the whole box, and scores their images in each state's own box."""

    def __init__(self, objective: Objective, origin: Tensor, scale: Tensor) -> None:
        self.x, self._objective, self._origin, self._scale = objective.x, objective, origin, scale

    def image(self, a: Tensor) -> Tensor:
        return self._origin + self._scale * a

    def __call__(self, a: Tensor) -> Tensor:
        return self._objective(self.image(a))

    def on_rows(self, rows: Tensor) -> Objective | None:
        cut = self._objective.on_rows(rows)
        return cut and Rescaled(cut, self._origin[rows], self._scale[rows])


def on_whole_box(
    problem: ControlProblem, t: float, objective: Objective, controls: ControlSet
) -> Objective:
    """The map is affine, so a quadratic stays one, and an exact head stays exact."""
    if not has_control_bounds(problem) or isinstance(controls, FiniteSet):
        return objective
    own = control_bounds(problem, t, objective.x)
    low, high = controls.low.to(objective.x), controls.high.to(objective.x)
    least, most = low.clamp(*own), high.clamp(*own)
    scale = (most - least) / (high - low).clamp_min(1e-30)
    return Rescaled(objective, least - scale * low, scale)


def best_allowed(
    problem: ControlProblem, t: float, head: Head, objective: Objective, controls: ControlSet
) -> Tensor:
    """(n, k). On a bound of the state, a box's best is cut back to what keeps the state inside."""
    if not isinstance(problem, WithConstraints):
        return head(objective, controls)
    x = objective.x
    if isinstance(controls, FiniteSet):
        scores = objective.at_points(points := controls.points.to(x)).nan_to_num()
        return points[scores.where(allowed_points(problem, t, x, 0.0), -torch.inf).argmax(0)]
    best = head(whole := on_whole_box(problem, t, objective, controls), controls)
    return allowed(problem, t, x, whole.image(best) if isinstance(whole, Rescaled) else best, 0.0)
