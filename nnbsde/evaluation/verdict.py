"""Sets a solve's figures against each other, to give one value with its warnings, or to refuse."""

import math

from torch import Tensor

from nnbsde.errors import NumericalError
from nnbsde.evaluation.baseline import Baseline
from nnbsde.evaluation.forward import Estimate
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.result import Result
from nnbsde.problem.base import defines
from nnbsde.problem.check import start_states
from nnbsde.problem.move import with_stopping
from nnbsde.problem.near_misses import near_miss_warnings
from nnbsde.problem.plan import Plan
from nnbsde.problem.structure import structure_of

_NOISE = 3  # standard errors; chance alone exceeds this once in about 400 runs
# The rest are shares of the value's size.
_DIVERGED = 2.0  # a gap larger than the value itself leaves no figure worth reporting
_DISAGREEMENT = 0.01  # several times the gap of a sound default solve
_LOSS_TO_BASELINE = 0.002  # a sound policy may lose this much where a constant control is optimal


def judge(
    plan: Plan,
    policy: FeedbackPolicy,
    earned: Estimate,
    baseline: Baseline,
    visited: Tensor,
    seconds: dict[str, float],
) -> Result:
    """`earned` is the policy's value; `visited` (m, d) are typical states at the middle date."""
    problem, constant = plan.problem, baseline.estimate
    start = start_states(problem, 1, plan.workers)
    regressed = float(with_stopping(problem, 0.0, start, policy.fits[0].value(start)))
    spread = _value_spread(plan, policy, visited)
    _refuse_divergence(regressed, earned, max(abs(earned.value), abs(constant.value), spread))
    warnings = structure_of(problem).doubts() + near_miss_warnings(problem)
    warnings += plan.remarks.warnings
    warnings += doubts(plan.sign, regressed, earned, constant, spread)
    # A driver takes y and z from the fit. On the lower side, stopping works against the control.
    may_stop = any(problem.stop_reward(t, start) is not None for t in policy.times[:-1])
    is_bound = not defines(problem, "driver") and (plan.sign > 0 or not may_stop)
    return Result(
        side=plan.side,
        value=mid_estimate(plan.sign, regressed, earned.value),
        regression_value=regressed,
        policy_value=earned.value,
        policy_stderr=earned.stderr,
        policy_is_bound=is_bound,
        n_eval_paths=earned.n_paths,
        constant_control=baseline.control,
        constant_control_value=constant.value,
        constant_control_stderr=constant.stderr,
        warnings=warnings + policy.regressor.doubts(policy.fits),
        seconds=seconds,
        notes=list(plan.remarks.notes),
    )


def mid_estimate(sign: float, regression_value: float, policy_value: float) -> float:
    """The paper's rule: the mean of the two, but never worse than what the policy earns."""
    return sign * max(sign * policy_value, sign * (regression_value + policy_value) / 2)


def doubts(
    sign: float, regression_value: float, policy: Estimate, constant: Estimate, spread: float
) -> list[str]:
    """Plain warnings. `spread` stands in for the value's size where that is near zero."""
    size, found = max(abs(policy.value), spread), []
    gap = abs(regression_value - policy.value)
    if gap > _NOISE * policy.stderr + _DISAGREEMENT * size:
        found.append(
            f"The regression estimate and the policy value disagree by {gap:.3g}, so the fit is "
            "coarse: rely on the policy value, and try solver=accurate."
        )
    loss = sign * (constant.value - policy.value)
    if loss > _NOISE * math.hypot(policy.stderr, constant.stderr) + _LOSS_TO_BASELINE * size:
        found.append(
            f"The policy loses {loss:.3g} to a constant control, whose value is the better "
            "estimate: try solver=accurate."
        )
    return found


def _value_spread(plan: Plan, policy: FeedbackPolicy, visited: Tensor) -> float:
    """About one standard deviation of the value over the paths, whatever its tails."""
    values = policy.fits[len(policy.fits) // 2].value(visited).double()
    return float(plan.workers.mean(values.quantile(0.95) - values.quantile(0.05))) / 3


def _refuse_divergence(regressed: float, earned: Estimate, size: float) -> None:
    # A wild policy has a huge standard error, which must not excuse it.
    allowed = _DIVERGED * size + _NOISE * min(earned.stderr, size) + 1e-12
    if not abs(regressed - earned.value) <= allowed:
        raise NumericalError(
            f"the fit diverged: backward step 0 gives {regressed:.4g}, but its policy earns "
            f"{earned.value:.4g}; try more paths and steps, or precision=64"
        )
