"""The forward pass of a learned policy, and of a policy that the user writes."""

import math
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from nnbsde.errors import InputError, NumericalError
from nnbsde.evaluation.control_variate import control_variate_for
from nnbsde.evaluation.forward import Estimate, ForwardPass
from nnbsde.evaluation.importance import Push
from nnbsde.evaluation.policy import Decision, FeedbackPolicy
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.check import check_problem, start_states
from nnbsde.problem.plan import Plan
from nnbsde.runtime.monitor import Monitor
from nnbsde.runtime.settings import Settings, count
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.tensors import plain_tensors, precision_dtype
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.grid import landmark_times, refine, substeps, time_grid

# A path's cost grows with its coordinates, and with any controls that must be searched together. So
# `max_eval_paths` is shared out in groups this large.
_STATES_A_SHARE = 4
# Monthly events over five years stay within these, and daily events over a year do not.
_USUAL_GROWTH, _MANY_DATES = 3, 256
_PEAK_COST = 3  # a path that looks out for peaks takes about this many times as long
_MOST_GROWTH = 4  # of the substeps; beyond that the age of a fit costs more than holding does
_TRIAL_PATHS, _NOISE = 1024, 3  # the second is in standard errors
# A plain trial seldom meets the paths that make it noisy, so it must look this many times quieter.
_CLEARLY_QUIETER = 2
_GROSS_PATHS = 512  # enough for a yardstick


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
    problem = policy.task.problem
    return ForwardPass(
        problem,
        forward_times(policy, settings),
        n_noises,
        policy.decide,
        policy.exit,
        policy.peak,
        control_variate_for(policy) if settings.control_variate else None,
        largest_chunk=policy.regressor.forward_chunk,
    )


def surest_pass(
    policy: FeedbackPolicy, settings: Settings, n_noises: int, workers: Workers
) -> ForwardPass:
    """The policy's pass, with importance sampling if it steers and a trial shows a need.

    A plain pass that meets none of the rare paths has a small standard error, and is wrong. So it
    must agree with the other, and not just be about as quiet.
    """
    plain = policy_pass(policy, settings, n_noises)
    if not policy.task.span or not settings.control_variate:
        return plain
    pushed, n_paths = (
        replace(plain, push=Push(policy)),
        min(settings.n_eval_paths, _TRIAL_PATHS),
    )
    try:
        usual, weighted = (
            replace(forward, times=policy.times).estimate(n_paths, workers, Purpose.PILOT)
            for forward in (plain, pushed)
        )
    except NumericalError:  # on paths that are far rarer than any in training
        if workers.size > 1:  # the others may not have failed, and would wait for ever
            raise
        return plain
    gap, noise = abs(usual.value - weighted.value), math.hypot(usual.stderr, weighted.stderr)
    is_needed = gap > _NOISE * noise or weighted.stderr < _CLEARLY_QUIETER * usual.stderr
    return pushed if is_needed else plain


def with_enough_substeps(plan: Plan, policy: FeedbackPolicy, forward: ForwardPass) -> Settings:
    """The settings, with more substeps if the policy loses much by holding its control."""
    settings = plan.settings
    if settings.relative_step_error == 0 or not (
        policy.task.span or any(f.jump for f in policy.fits)
    ):
        return settings
    wanted = (
        _steering_substeps(plan, policy, forward)
        if policy.task.span
        else _jump_substeps(plan, policy)
    )
    wanted = min(max(wanted, settings.n_substeps), _MOST_GROWTH * settings.n_substeps)
    # No more work in all is allowed than before.
    most = max(round(settings.max_eval_paths * settings.n_substeps / wanted), settings.n_eval_paths)
    return replace(settings, n_substeps=round(wanted), max_eval_paths=most)


def _steering_substeps(plan: Plan, policy: FeedbackPolicy, forward: ForwardPass) -> float:
    """The loss is in proportion to the step, so halving the training steps shows half of it."""
    n_paths = max(plan.settings.n_eval_paths // 2, 16)
    whole, halved = (
        replace(forward, times=refine(policy.times, cuts)).estimate(
            n_paths, plan.workers, Purpose.TIME_STEP
        )
        for cuts in (1, 2)
    )
    loss = 2 * (abs(halved.value - whole.value) - math.hypot(halved.stderr, whole.stderr))
    return loss / max(plan.settings.relative_step_error * abs(halved.value), 1e-30)


def _jump_substeps(plan: Plan, policy: FeedbackPolicy) -> float:
    """Most is lost just before a jump. Each gets about the steps that it would have alone."""
    settings, ends = plan.settings, set(landmark_times(plan.problem))
    before_jumps = [end for fit, end in zip(policy.fits, policy.times[1:], strict=True) if fit.jump]
    if crowding(policy, settings) > 1:
        return settings.n_substeps
    haste = settings.n_steps * len(ends.intersection(before_jumps)) / len(before_jumps)
    growth = min(haste, _MOST_GROWTH) / policy.fits[0].least_cost ** 0.5
    return settings.n_substeps * math.floor(growth)


def price_policy(
    plan: Plan, policy: FeedbackPolicy, forward: ForwardPass, monitor: Monitor
) -> Estimate:
    """What `policy` earns on paths that training never saw."""
    settings = plan.settings
    # Where steps are not cut, a path costs that much less.
    most = (
        settings.max_eval_paths * settings.n_substeps // substeps(plan.problem, settings.n_substeps)
    )
    most = round(most / crowding(policy, settings))
    most //= _PEAK_COST if policy.task.stopping.has_peaks else 1
    width = max(plan.size.state, plan.size.control if policy.task.span else 0)
    monitor.forward_paths(0, settings.n_eval_paths)
    return replace(forward, times=forward_times(policy, settings)).estimate(
        settings.n_eval_paths,
        plan.workers,
        relative_stderr=settings.relative_stderr,
        max_paths=most // max(policy.fits[0].least_cost, width // _STATES_A_SHARE),
        progress=monitor.forward_paths,
    )


def regression_estimate(plan: Plan, policy: FeedbackPolicy) -> float:
    return float(policy.value(0.0, start_states(plan.problem, 1, plan.workers)))


def gross_reward(plan: Plan, policy: FeedbackPolicy) -> float:
    """The mean size of a path's whole reward, roughly. If all have one sign, the value's."""
    forward = policy_pass(policy, plan.settings, plan.size.noise)
    forward = replace(forward, times=policy.times, control_variate=None)
    x = start_states(plan.problem, plan.workers.share(_GROSS_PATHS), plan.workers)
    rewards = forward.rewards(x, plan.workers.stream(Purpose.PROBE, 6))
    return float(plan.workers.mean(rewards.abs().mean()))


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
    stops early. Controls outside the control set are projected onto it.
    """
    workers = Workers(count(seed, "seed", 0), precision_dtype(precision))
    size = check_problem(problem, workers)

    def decide(t: float, x: Tensor) -> Decision:
        a, expected = policy(t, x), (len(x), size.control)
        if not isinstance(a, Tensor) or a.shape != expected:
            got = tuple(a.shape) if isinstance(a, Tensor) else type(a).__name__
            raise InputError(f"policy returned {got}; expected a tensor of shape {expected}")
        return Decision(problem.controls_at(t).project(a.to(x)))

    times = time_grid(problem, count(n_steps, "n_steps", 1), grading=1)
    forward = ForwardPass(problem, times, size.noise, decide, largest_chunk=65536)
    return forward.estimate(count(n_paths, "n_paths", 16), workers)
