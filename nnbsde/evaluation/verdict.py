"""Sets a solve's figures against each other, to give one value with its warnings, or to refuse."""

import math
from dataclasses import replace

from torch import Tensor

from nnbsde.errors import NumericalError
from nnbsde.evaluation.bracket import STANDARD_ERRORS, Bracket, Evidence, NoBracket, is_game
from nnbsde.evaluation.forward import Estimate
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.pricing import gross_reward, regression_estimate
from nnbsde.evaluation.remedy import PART_NAMES, Diagnosis
from nnbsde.evaluation.result import Result
from nnbsde.problem.base import defines
from nnbsde.problem.near_misses import near_miss_warnings
from nnbsde.problem.plan import Plan
from nnbsde.problem.structure import structure_of
from nnbsde.regression.runaway import divergence_advice

# These are shares of the value's size.
_DIVERGED = 2.0  # a gap larger than the value itself leaves no figure worth reporting
_WIDE = 0.02  # above the bracket of a sound default solve, even of a digital
_DISAGREEMENT = 0.01  # several times the regression estimate's error in a sound default solve
_USUAL_GAP = 0.004  # by which a sound policy falls short, at the most
_LOSS_TO_BASELINE = 0.002  # a sound policy may lose this much where a constant control is optimal

# A standard error warns above this share of the value itself, unless it is below the second share
# of the value's size, as for a swap that is priced well and is worth about nothing.
_NOISY, _QUIET = 0.1, 0.005

_PROVED = "is proved, up to its sampling error: a policy earns it"
_STEPPED = "is estimated: a policy earns it, but in steps whose error is extrapolated"
_DUAL = "is estimated: the dual's search is local, and the time step's error is extrapolated"


def refuse_divergence(
    plan: Plan, policy: FeedbackPolicy, evidence: Evidence, visited: Tensor
) -> None:
    """`visited` (m, d) are typical states at the middle date."""
    regressed, earned = regression_estimate(plan, policy), evidence.earned
    values = policy.fits[len(policy.fits) // 2].value(visited).double()
    # About one standard deviation of the value over the paths, whatever its tails.
    spread = float(plan.workers.mean(values.quantile(0.95) - values.quantile(0.05))) / 3
    better = max(earned.value, evidence.constant.value, key=lambda value: plan.sign * value)
    size = max(abs(better), abs(evidence.constant.value), spread)
    # A wild policy has a huge standard error, which must not excuse it.
    allowed = _DIVERGED * size + STANDARD_ERRORS * min(earned.stderr, size) + 1e-12
    if not abs(regressed - earned.value) <= allowed:
        raise NumericalError(
            f"the fit diverged: backward step 0 gives {regressed:.4g}, but its policy earns "
            f"{earned.value:.4g}; {divergence_advice(plan.settings)}"
        )


def judge(
    plan: Plan,
    policy: FeedbackPolicy,
    evidence: Evidence,
    constant_control: list[float],
    bracket: Bracket | NoBracket,
    seconds: dict[str, float],
) -> Result:
    problem, (earned, constant, is_exact, limits) = plan.problem, evidence
    regressed = _within(regression_estimate(plan, policy), limits)
    game = is_game(plan, policy.times)
    # A swap's value may be near zero, while the amounts at stake are not.
    size = max(abs(earned.value), gross_reward(plan, policy))
    found = bracket if isinstance(bracket, Bracket) else None
    if plan.settings.name == "paper":
        value = mid_estimate(plan.sign, regressed, earned.value)
    else:
        rival = constant if is_exact and not game else earned
        value = headline(plan.sign, regressed, earned, rival, size)
        value = _within(value, (found.low, found.high) if found else limits)
    result = Result(
        side=plan.side,
        value=value,
        regression_value=regressed,
        policy_value=_within(earned.value, limits),
        policy_stderr=earned.stderr,
        # A driver takes y and z from the fit.
        policy_is_bound=is_exact and not game and not defines(problem, "driver"),
        n_eval_paths=earned.n_paths,
        constant_control=constant_control,
        constant_control_value=_within(constant.value, limits),
        constant_control_stderr=constant.stderr,
        warnings=[],
        seconds=seconds,
        notes=list(plan.remarks.notes),
        bracket=[found.low, found.high] if found else None,
        bracket_parts=found.parts if found else None,
        bracket_note=bracket.reason
        if isinstance(bracket, NoBracket)
        else _standing(plan, is_exact, game),
    )
    warnings = structure_of(problem).doubts() + near_miss_warnings(problem)
    warnings += [*plan.remarks.warnings, *_sampling_doubts(earned, size)]
    if isinstance(bracket, NoBracket):
        warnings += [f"There is no bracket, because {bracket.reason}."] * bracket.is_failure
        warnings += unbracketed_doubts(plan.sign, regressed, earned, constant, size)
        warnings += policy.regressor.doubts(policy.fits)
    else:
        warnings += _bracket_doubts(plan, policy, result, bracket, size)
    return replace(result, warnings=warnings)


def mid_estimate(sign: float, regression_value: float, policy_value: float) -> float:
    """The paper's rule: the mean of the two, but never worse than what the policy earns."""
    return sign * max(sign * policy_value, sign * (regression_value + policy_value) / 2)


def headline(
    sign: float, regression_value: float, earned: Estimate, constant: Estimate, size: float
) -> float:
    """The paper's rule, from the better of the policy and a constant control.

    A regression estimate has no error bar, so it counts only as far as a sound one could differ.
    """
    best = constant.value if _loss(sign, earned, constant) > 0 else earned.value
    reach = _USUAL_GAP * size + STANDARD_ERRORS * earned.stderr
    return mid_estimate(sign, _within(regression_value, (best - reach, best + reach)), best)


def unbracketed_doubts(
    sign: float, regression_value: float, policy: Estimate, constant: Estimate, size: float
) -> list[str]:
    """The weaker signs of a poor answer that are left where there is no bracket."""
    found, gap = [], abs(regression_value - policy.value)
    if gap > STANDARD_ERRORS * policy.stderr + _DISAGREEMENT * size:
        found.append(
            f"The regression estimate and the policy value disagree by {gap:.3g}, so the value "
            "may be off by as much. See whether more solver.n_steps or solver.n_paths change it."
        )
    if _loss(sign, policy, constant) > _LOSS_TO_BASELINE * size:
        found.append(
            f"The policy loses {sign * (constant.value - policy.value):.3g} to a constant control, "
            "so the fit is poor, and the true value may be far from both."
        )
    return found


def _sampling_doubts(earned: Estimate, size: float) -> list[str]:
    if earned.stderr <= max(_NOISY * abs(earned.value), _QUIET * size):
        return []
    return [
        f"The standard error, {earned.stderr:.3g}, is comparable to the policy value, "
        f"{earned.value:.3g}. Raise solver.n_eval_paths; if the error does not fall with its "
        "root, a few extreme paths carry the value."
    ]


def _bracket_doubts(
    plan: Plan, policy: FeedbackPolicy, result: Result, bracket: Bracket, size: float
) -> list[str]:
    width, found = bracket.high - bracket.low, []
    if width > _WIDE * size:
        diagnosis = Diagnosis(result, plan.settings, policy.regressor, plan.size.state)
        remedy = diagnosis.for_largest_part()
        (part,) = remedy.parts
        found.append(
            f"The bracket is wide: the true value may lie anywhere "
            f"{range_words(bracket.low, bracket.high)}. Of that width, "
            f"{bracket.parts[part] / width:.0%} comes from {PART_NAMES[part]}, "
            f"which {remedy} would attack."
        )
    stray = max(bracket.low - result.regression_value, result.regression_value - bracket.high)
    if stray > _DISAGREEMENT * size:
        found.append(
            f"The regression estimate lies {stray:.3g} outside the bracket. Queries and hedges "
            "come from the same fit, so their prices may be as far off."
        )
    return found


def range_words(low: float, high: float) -> str:
    return f"from {low:.4g} to {high:.4g}"


def _standing(plan: Plan, is_exact: bool, game: bool) -> str:
    """What is proved of each end, and what is estimated."""
    if game:
        return f"Each end {_DUAL}."
    near, far = ("low", "high") if plan.sign > 0 else ("high", "low")
    return f"The {near} end {_PROVED if is_exact else _STEPPED}. The {far} end {_DUAL}."


def _loss(sign: float, policy: Estimate, constant: Estimate) -> float:
    """What the policy surely loses to the constant control; negative if nothing."""
    noise = STANDARD_ERRORS * math.hypot(policy.stderr, constant.stderr)
    return sign * (constant.value - policy.value) - noise


def _within(value: float, limits: tuple[float, float]) -> float:
    return min(max(value, limits[0]), limits[1])
