"""Sets a solve's figures against each other, to give one value with its doubts, or to refuse."""

from dataclasses import replace

from nnbsde.diagnostics import Diagnostic, Doubt, NoBracket, Standing
from nnbsde.errors import NumericalError
from nnbsde.evaluation.bracket import Bracket, is_game
from nnbsde.evaluation.evidence import Evidence
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.remedy import PART_NAMES, Diagnosis
from nnbsde.evaluation.result import Result
from nnbsde.problem.base import defines
from nnbsde.problem.plan import Plan
from nnbsde.regression.reward_range import divergence_advice
from nnbsde.runtime.tensors import rounding
from nnbsde.simulation.estimate import STANDARD_ERRORS, Estimate, noise_between

# These are shares of what is at risk.
_LARGE_ERROR = 0.02  # a result that may be further off warns
_DUAL_MARGIN = 2  # the dual's end lies at least this many times as far away as the true value
_DISAGREEMENT = 0.01  # several times the regression estimate's error in a sound default solve
_SLIGHT = 0.004  # the most by which a sound policy falls short
_MOST_HELD = 0.05  # and what it loses besides by holding its control, even before a narrow spike
_NOISY = 0.1  # a standard error warns above this share of the value itself, unless it is slight


def judge(
    plan: Plan,
    policy: FeedbackPolicy,
    evidence: Evidence,
    bracket: Bracket | Diagnostic,
    seconds: dict[str, float],
) -> tuple[Result, list[Diagnostic]]:
    earned, constant = evidence.earned, evidence.constant
    limits, size = evidence.limits, evidence.at_risk
    regressed, game = _within(evidence.regressed, limits), is_game(plan, policy.times)
    found = bracket if isinstance(bracket, Bracket) else None
    estimate = earned.value if evidence.is_fit_stale else regressed
    if not (evidence.is_exact and found):  # otherwise one end is proved, and shows any poor fit
        _refuse_divergence(plan, policy, evidence)
    is_attained = evidence.is_exact and not game
    if plan.settings.name == "paper":
        value = mid_estimate(plan.sign, regressed, earned.value)
    else:
        reach = _SLIGHT * size + (min(found.parts["time_step"], _MOST_HELD * size) if found else 0)
        unstepped = replace(earned, value=earned.value + (found.step_error if found else 0))
        rival = constant if is_attained else unstepped
        value = headline(plan.sign, estimate, unstepped, rival, reach)
        value = _within(value, (found.low, found.high) if found else limits)
    result = Result(
        side=plan.side,
        value=value,
        regression_value=regressed,
        policy_value=_within(earned.value, limits),
        policy_stderr=earned.stderr,
        # A driver takes y and z from the fit.
        policy_is_bound=is_attained and not defines(plan.problem, "driver"),
        n_eval_paths=earned.n_paths,
        constant_control=evidence.constant_control,
        constant_control_value=_within(constant.value, limits) if constant.n_paths else None,
        constant_control_stderr=constant.stderr,
        warnings=[],
        seconds=seconds,
        bracket=[found.low, found.high] if found else None,
        bracket_parts=found.parts if found else None,
    )
    diagnostics = [each for each in evidence.remarks if each is not bracket]
    diagnostics += [Doubt.ABRUPT()] * (not plan.time_scales.has_all_dates)
    diagnostics += [Doubt.NOTHING_MET()] * (policy.task.survey.extremes == (0, 0))
    if earned.stderr > max(_NOISY * abs(earned.value), _SLIGHT * size):
        diagnostics.append(Doubt.NOISY(stderr=earned.stderr, value=earned.value))
    if isinstance(bracket, Bracket):
        near, far = ("low", "high") if plan.sign > 0 else ("high", "low")
        by_policy = Standing.PROVED if is_attained else Standing.STEPPED
        ends = [by_policy(end=near), Standing.DUAL(end=far)]
        diagnostics += [Standing.GAME()] if game else ends
        judged = replace(result, regression_value=estimate)
        return result, diagnostics + _bracket_doubts(plan, policy, judged, bracket, size, game)
    is_failure = bracket.kind in (NoBracket.NOT_FINITE, NoBracket.CONFINED)
    diagnostics += [bracket, *[Doubt.NO_BRACKET(reason=bracket)] * is_failure]
    diagnostics += unbracketed_doubts(plan.sign, estimate, earned, constant, size)
    return result, diagnostics + policy.regressor.doubts(policy.fits)


def mid_estimate(sign: float, regression_value: float, policy_value: float) -> float:
    """The paper's rule: the mean of the two, but never worse than what the policy earns."""
    return sign * max(sign * policy_value, sign * (regression_value + policy_value) / 2)


def headline(
    sign: float, regression_value: float, earned: Estimate, constant: Estimate, reach: float
) -> float:
    """The paper's rule, from the better of the policy and a constant control.

    A regression estimate has no error bar, so it counts only within the `reach` of a sound one.
    """
    loses = sign * (constant.value - earned.value) > noise_between(earned, constant)
    best = (constant if loses else earned).value
    reach += STANDARD_ERRORS * earned.stderr
    return mid_estimate(sign, _within(regression_value, (best - reach, best + reach)), best)


def unbracketed_doubts(
    sign: float, regression_value: float, earned: Estimate, constant: Estimate, size: float
) -> list[Diagnostic]:
    """The weaker signs of a poor answer that are left where there is no bracket."""
    gap, loss = abs(regression_value - earned.value), sign * (constant.value - earned.value)
    found = []
    if gap > STANDARD_ERRORS * earned.stderr + _DISAGREEMENT * size:
        found.append(Doubt.ESTIMATES_DISAGREE(gap=gap))
    if loss > noise_between(earned, constant) + _SLIGHT / 2 * size:
        found.append(Doubt.LOSES_TO_CONSTANT(loss=loss))
    return found


def _refuse_divergence(plan: Plan, policy: FeedbackPolicy, evidence: Evidence) -> None:
    """A gap of twice the value leaves no figure worth reporting."""
    earned = evidence.earned
    constant = evidence.constant.value if evidence.constant.n_paths else earned.value
    values = policy.fits[len(policy.fits) // 2].value(evidence.visited).double()
    # About one standard deviation of the value over the paths, whatever its tails.
    spread = float(plan.workers.mean(values.quantile(0.95) - values.quantile(0.05))) / 3
    size = max(abs(max(plan.sign * earned.value, plan.sign * constant)), abs(constant), spread)
    # A wild policy has a huge standard error, which must not excuse it.
    allowed = 2 * size + STANDARD_ERRORS * min(earned.stderr, size) + 1e-12
    if not abs(evidence.regressed - earned.value) <= allowed:
        raise NumericalError(
            f"the fit diverged: backward step 0 gives {evidence.regressed:.4g}, but its policy "
            f"earns {earned.value:.4g}; {divergence_advice(plan.settings)}"
        )


def _bracket_doubts(
    plan: Plan, policy: FeedbackPolicy, result: Result, bracket: Bracket, size: float, game: bool
) -> list[Diagnostic]:
    (low, high, parts, _), found = bracket, []
    if rounding(plan.workers.dtype) * abs(result.value) > _LARGE_ERROR / 2 * size > 0:
        return [Doubt.ROUNDING(at_risk=size)]
    near, far = (abs(end - result.value) for end in ((low, high) if plan.sign > 0 else (high, low)))
    if max(near / (_DUAL_MARGIN if game else 1), far / _DUAL_MARGIN) > _LARGE_ERROR * size:
        diagnosis = Diagnosis(result, plan.settings, policy.regressor, plan.size.state)
        remedy = diagnosis.for_largest_part()
        (part,) = remedy.parts
        share = parts[part] / (high - low)
        found = [Doubt.WIDE(low=low, high=high, share=share, part=PART_NAMES[part], remedy=remedy)]
    gap = max(low - result.regression_value, result.regression_value - high)
    if gap > _DISAGREEMENT * size:
        found.append(Doubt.OUTSIDE_BRACKET(gap=gap))
    return found


def _within(value: float, limits: tuple[float, float]) -> float:
    return min(max(value, limits[0]), limits[1])
