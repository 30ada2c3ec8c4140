"""The forward pass of a learned policy, and of a policy that the user writes."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torch import Tensor

from nnbsde.errors import InputError, NumericalError
from nnbsde.evaluation.control_variate import control_variate_for, importance_sampled
from nnbsde.evaluation.forward import ForwardPass
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.problem.base import ControlProblem, defines
from nnbsde.problem.check import check_problem, with_horizon
from nnbsde.problem.plan import Plan
from nnbsde.runtime.settings import Settings, count
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.tensors import plain_tensors, precision_dtype
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.estimate import TRIAL_PATHS, Estimate, noise_between
from nnbsde.simulation.grid import kink_times, refine, substeps, time_grid
from nnbsde.simulation.rollout import Decision

# A path's cost grows with its coordinates, and with any controls that must be searched together. So
# `max_eval_paths` is shared out in groups this large.
_STATES_A_SHARE = 4
# Monthly events over five years stay within these, and daily events over a year do not.
_USUAL_GROWTH, _MANY_DATES = 3, 256
_PEAK_COST = 3  # a path that looks out for peaks takes about this many times as long
_MOST_GROWTH = 4  # of the substeps; beyond that the age of a fit costs more than holding does


def forward_times(policy: FeedbackPolicy, settings: Settings) -> list[float]:
    """The dates on which the forward pass may change the control."""
    cuts = substeps(policy.task.problem, settings.n_substeps)
    return refine(policy.times, max(1, round(cuts / crowding(policy, settings))))


def crowding(policy: FeedbackPolicy, settings: Settings) -> float:
    """How many times `n_steps` the dates are, if events have made them that many; otherwise 1.

    Their steps are short already, so later stages thin out their own work by this factor.
    """
    growth = len(policy.fits) / settings.n_steps
    return growth if growth > _USUAL_GROWTH and len(policy.fits) > _MANY_DATES else 1.0


def policy_pass(policy: FeedbackPolicy, settings: Settings, n_noises: int) -> ForwardPass:
    times, chunk = forward_times(policy, settings), policy.regressor.forward_chunk
    control_variate = control_variate_for(policy) if settings.control_variate else None
    problem, mixture = policy.task.problem, policy.task.survey.mixture
    return ForwardPass(problem, times, n_noises, policy.decide, control_variate, chunk, mixture)


def surest_pass(
    policy: FeedbackPolicy, settings: Settings, n_noises: int, workers: Workers
) -> ForwardPass:
    """The policy's pass, with importance sampling if it steers and a trial shows a need.

    A plain pass that meets none of the rare paths has a small standard error, and is wrong. So it
    must agree with the other, and have under half its standard error.
    """
    plain = policy_pass(policy, settings, n_noises)
    if not policy.task.is_steered or not settings.control_variate or plain.mixture:
        return plain
    sampled = replace(plain, decide=partial(importance_sampled, policy))
    n_paths = min(settings.n_eval_paths, TRIAL_PATHS)
    try:
        usual, weighted = (
            replace(forward, times=policy.times).estimate(n_paths, workers, Purpose.PILOT)
            for forward in (plain, sampled)
        )
    except NumericalError:  # on paths that are far rarer than any in training
        return plain
    agrees = abs(usual.value - weighted.value) <= noise_between(usual, weighted)
    return plain if agrees and 2 * usual.stderr <= weighted.stderr else sampled


def with_enough_substeps(plan: Plan, policy: FeedbackPolicy, forward: ForwardPass) -> Settings:
    """The settings, with more substeps if the policy loses much by holding its control."""
    settings = plan.settings
    is_quick = policy.task.is_steered or bool(plan.time_scales.spikes)
    if settings.relative_step_error == 0 or not (is_quick or any(f.jump for f in policy.fits)):
        return settings
    wanted = _by_trial(plan, policy, forward) if is_quick else _for_jumps(plan, policy)
    wanted = min(max(wanted, settings.n_substeps), _MOST_GROWTH * settings.n_substeps)
    # No more work in all is allowed than before.
    most = max(round(settings.max_eval_paths * settings.n_substeps / wanted), settings.n_eval_paths)
    return replace(settings, n_substeps=round(wanted), max_eval_paths=most)


def _by_trial(plan: Plan, policy: FeedbackPolicy, forward: ForwardPass) -> float:
    """The loss is in proportion to the step, so halving the training steps shows half of it."""
    n_paths = max(plan.settings.n_eval_paths // 2, 16)
    whole, halved = (
        replace(forward, times=refine(policy.times, cuts)).estimate(
            n_paths, plan.workers, Purpose.TIME_STEP
        )
        for cuts in (1, 2)
    )
    loss = 2 * (abs(halved.value - whole.value) - math.hypot(halved.stderr, whole.stderr))
    size = abs(halved.value - policy.task.survey.principal)
    return loss / max(plan.settings.relative_step_error * size, 1e-30)


def _for_jumps(plan: Plan, policy: FeedbackPolicy) -> float:
    """Most is lost just before a jump. Each gets about the steps that it would have alone."""
    settings, ends = plan.settings, set(kink_times(plan.problem))
    before_jumps = [end for fit, end in zip(policy.fits, policy.times[1:], strict=True) if fit.jump]
    if crowding(policy, settings) > 1:
        return settings.n_substeps
    shortage = settings.n_steps * len(ends.intersection(before_jumps)) / len(before_jumps)
    growth = min(shortage, _MOST_GROWTH) / policy.fits[0].least_cost ** 0.5
    return settings.n_substeps * math.floor(growth)


def price_policy(plan: Plan, policy: FeedbackPolicy, forward: ForwardPass) -> Estimate:
    """What `policy` earns on paths that training never saw."""
    settings = plan.settings
    # Where steps are not cut, a path costs that much less.
    most = (
        settings.max_eval_paths * settings.n_substeps // substeps(plan.problem, settings.n_substeps)
    )
    # The dates that the problem's time scales add are paid for with fewer paths.
    added = len(policy.times) / len(time_grid(plan.problem, settings.n_steps, settings.grading))
    most = round(most / max(crowding(policy, settings), added))
    most //= _PEAK_COST if policy.task.stopping.has_peaks else 1
    width = max(plan.size.state, plan.size.control if policy.task.is_steered else 0)
    plan.monitor.forward_paths(0, settings.n_eval_paths)
    return replace(forward, times=forward_times(policy, settings)).estimate(
        settings.n_eval_paths,
        plan.workers,
        relative_stderr=settings.relative_stderr,
        principal=policy.task.survey.principal,
        max_paths=most // max(policy.fits[0].least_cost, width // _STATES_A_SHARE),
        progress=plan.monitor.forward_paths,
    )


@plain_tensors
def evaluate(
    problem: ControlProblem,
    policy: Callable[[float, Tensor], Tensor],
    *,
    n_paths: int = 65536,
    n_steps: int = 128,
    seed: int = 0,
    precision: int = 32,
) -> Estimate:
    """The value of any `policy`, which maps a time and states (n, d) to controls (n, k).

    Plain Monte Carlo on an even grid, or on a simulator's `decision_times`. The policy never
    stops early, and makes no impulse. Controls outside the control set are projected onto it.
    """
    workers = Workers(count(seed, "seed", 0), precision_dtype(precision))
    size = check_problem(problem, workers)
    problem = with_horizon(problem, workers)
    if defines(problem, "driver"):
        raise InputError("a problem with a driver needs a solution to supply y and z")

    def decide(t: float, end: float, x: Tensor) -> Decision:
        a, expected = policy(t, x), (len(x), size.control)
        if not isinstance(a, Tensor) or a.shape != expected:
            got = tuple(a.shape) if isinstance(a, Tensor) else type(a).__name__
            raise InputError(f"policy returned {got}; expected a tensor of shape {expected}")
        return Decision(problem.controls_at(t).project(a.to(x)))

    times = time_grid(problem, count(n_steps, "n_steps", 1), grading=1)
    forward = ForwardPass(problem, times, size.noise, decide, largest_chunk=65536)
    return forward.estimate(count(n_paths, "n_paths", 16), workers)
