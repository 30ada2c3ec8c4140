"""A problem with no horizon is solved up to one at which little of its value is left."""

import copy
import math
from numbers import Real

from torch import Tensor

from nnbsde.problem.base import ControlProblem

MARK = "_nnbsde_is_endless"  # an attribute of the copy, under a name that no user has


def has_no_horizon(problem: object) -> bool:
    horizon = getattr(problem, "horizon", None)
    return isinstance(problem, ControlProblem) and isinstance(horizon, Real) and horizon == math.inf


def cut_off(problem: ControlProblem, horizon: float) -> ControlProblem:
    """A copy that ends there, with no reward."""
    cut = copy.copy(problem)
    vars(cut).update({"horizon": horizon, "terminal_reward": _nothing, MARK: True})
    return cut


def is_cut_off(problem: ControlProblem) -> bool:
    return MARK in vars(problem)


def _nothing(x: Tensor) -> Tensor:
    return 0 * x[:, 0].nan_to_num(0, 0, 0)
