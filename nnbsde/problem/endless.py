"""A problem with no horizon is solved up to one at which little of its value is left."""

import copy
import math
from functools import partial
from numbers import Real

from torch import Tensor

from nnbsde.problem.base import ControlProblem, discount_rate

MARK = "_nnbsde_is_endless"  # an attribute of the copy, under a name that no user has


def has_no_horizon(problem: object) -> bool:
    horizon = getattr(problem, "horizon", None)
    return isinstance(problem, ControlProblem) and isinstance(horizon, Real) and horizon == math.inf


def cut_off(problem: ControlProblem, horizon: float) -> ControlProblem:
    """A copy that ends there."""
    cut = copy.copy(problem)
    vars(cut).update({"horizon": horizon, "terminal_reward": partial(_perpetuity, cut), MARK: True})
    return cut


def is_cut_off(problem: ControlProblem) -> bool:
    return MARK in vars(problem)


def _perpetuity(problem: ControlProblem, x: Tensor) -> Tensor:
    """Of the running reward under a middling control. It is rough, but has the value's shape.

    With no reward there, a policy would spend everything just before, and its fits would show it.
    """
    middle = problem.controls.project(problem.controls.landmarks().mean(0, True))
    a = middle.to(x).expand(len(x), -1)
    rewards = problem.running_reward(0.0, x, a) / discount_rate(problem, 0.0, x, a)
    return rewards.nan_to_num(0, 0, 0)
