"""Starts a solve from the weights of an earlier solution."""

from typing import Any

from nnbsde.errors import InputError
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.check import Dimensions
from nnbsde.problem.structure import structure_of
from nnbsde.regression.interface import Regressor
from nnbsde.runtime.workers import Workers
from nnbsde.solution import Solution, record_of


def warmed(
    regressor: Regressor, earlier: Any, problem: ControlProblem, size: Dimensions, workers: Workers
) -> Regressor:
    """The two problems' last dates are matched, and so are events that lie as long before."""
    if not isinstance(earlier, Solution):
        raise InputError("warm_start must be a Solution; open a saved one with nnbsde.load")
    policy, low = record_of(earlier).policy, record_of(earlier).low
    for each in regressor, policy.regressor:
        each.require_movable("warm_start")
    if (
        type(policy) is not FeedbackPolicy
        or structure_of(problem).split()
        or structure_of(problem).parts()
    ):
        raise InputError("warm_start is not for a contract that splits; use nnbsde.reprice")
    if (low.shape[1], low.dtype, low.device.type) != (
        size.state,
        workers.dtype,
        workers.device.type,
    ):
        raise InputError(
            f"warm_start must have this solve's {size.state} states, precision and device"
        )
    delay = policy.times[-1] - problem.horizon
    fits = [policy.regressor.moved(fit, policy.task, delay) for fit in policy.fits]
    return regressor.started_from([*(t - delay for t in policy.times[:-1]), problem.horizon], fits)
