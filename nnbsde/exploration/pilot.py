"""One round of exploration: a rough solve on paths around a guide, and a trial of its policy."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

from torch import Tensor

from nnbsde.errors import DivergenceError, NumericalError
from nnbsde.evaluation.forward import Estimate, ForwardPass
from nnbsde.evaluation.importance import Push
from nnbsde.evaluation.policy import Decision, FeedbackPolicy
from nnbsde.evaluation.pricing import policy_pass, surest_pass
from nnbsde.evaluation.trace import Recorder
from nnbsde.exploration.constant import FirstGuess
from nnbsde.exploration.spans import (
    PRESSED_SHARE,
    first_span,
    pressed_controls,
    share_on_bounds,
    span_around,
)
from nnbsde.heads.objective import Hamiltonian
from nnbsde.heads.selection import better_climber, probe_dates
from nnbsde.problem.base import defines
from nnbsde.problem.plan import Plan
from nnbsde.regression.backward import Learned, backward_pass
from nnbsde.regression.interface import Regressor
from nnbsde.runtime.monitor import Monitor
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.grid import refine, substeps, time_grid
from nnbsde.simulation.guide import Guide, Steering
from nnbsde.simulation.randomization import TrainingPaths, training_paths

_TRIAL_PATHS, _TRIAL_SUBSTEPS = 1024, 4  # enough to rank two rough policies
_FULL_SUBSTEPS = 2  # a policy that may never act between its dates can overshoot
_NOISE = 2  # standard errors
# Rounds whose values differ by less than this share have come near enough for the full solve.
_SETTLED = 0.02
# If a plain shape leaves less than this share of the values unfitted, the rest is their noise.
EXACT_FIT = 0.001


@dataclass(frozen=True)
class Round:
    """A policy as the guide of later paths, and how it did."""

    guide: Guide | None
    score: float  # what it earns, signed so that more is better
    stderr: float = 0.0
    pressed: tuple[int, ...] = ()  # the controls for which it wanted more than its span gave
    misfit: float = math.inf  # the mean error of its fits, as a share of the range of their values
    push: Push | None = None  # if its trial needed importance sampling
    meets_bounds: bool = False  # whether the user's own bounds held it back in that trial

    def beats(self, other: "Round") -> bool:
        """A wild policy can earn more by luck, so any added standard error counts against it."""
        doubt = _NOISE * max(self.stderr - other.stderr, 0) if other.score > -math.inf else 0
        return self.score - doubt > other.score

    def is_near(self, other: "Round", share: float = _SETTLED) -> bool:
        # A wild policy has a huge standard error, which must not excuse it.
        allowed = share * min(abs(self.score), abs(other.score))
        return abs(self.score - other.score) <= allowed + _NOISE * min(self.stderr, other.stderr)


FAILED = Round(None, -math.inf)


def constant_round(plan: Plan, guess: FirstGuess, n_steps: int) -> Round:
    """Its score is marked down, since feedback that earns about as much is the better guide."""
    problem = plan.problem

    def held(t: float, x: Tensor) -> Tensor:
        return problem.controls_at(t).project(guess.control.expand(len(x), -1))

    steering = Steering(plan.sign, first_span(plan, guess), guess.leeway, guess.kept_positive)
    if defines(problem, "driver"):  # which cannot be priced without a fit
        return replace(FAILED, guide=Guide(held, steering))
    times = refine(time_grid(problem, n_steps, plan.settings.grading), _TRIAL_SUBSTEPS)
    forward = ForwardPass(problem, times, plan.size.noise, lambda t, x: Decision(held(t, x)))
    try:
        earned = _earned(plan, forward)
    except NumericalError as error:  # on more paths than the guess saw
        require_shared(plan, error)
        return replace(FAILED, guide=Guide(held, steering))
    doubt = _NOISE * earned.stderr + _SETTLED * abs(earned.value)
    return Round(Guide(held, steering), plan.sign * earned.value - doubt, earned.stderr)


def pilot_round(
    plan: Plan, regressor: Regressor, guide: Guide | None, n_steps: int, finer: int, number: int
) -> Round:
    """The round so numbered, with `finer` times `n_steps` steps."""
    try:
        own_streams = replace(plan, workers=replace(plan.workers, round=number))
        paths = training_paths(own_streams, finer * n_steps, guide)
        policy = FeedbackPolicy(backward_pass(plan, regressor, paths, Monitor()))
        return _tried(plan, policy, paths, finer)
    except NumericalError as error:
        require_shared(plan, error)
        return FAILED


def _tried(plan: Plan, policy: FeedbackPolicy, paths: TrainingPaths, finer: int) -> Round:
    cuts = substeps(plan.problem, min(_TRIAL_SUBSTEPS, plan.settings.n_substeps))
    forward = policy_pass(policy, plan.settings, plan.size.noise)
    times = refine(policy.times, max(cuts // finer, 1))  # so that all rounds have as many dates
    recorder, before = Recorder(times), paths.steering
    earned = _earned(plan, replace(forward, times=times, observe=recorder))
    if before is None:
        return Round(Guide(policy), plan.sign * earned.value, earned.stderr)
    used = recorder.paths
    span, climber = span_around(plan, used, before), _climber(policy, paths)
    pressed = pressed_controls(plan, before.span, used)
    if not pressed:  # then a wider span changes only the tails, which the next fit should see
        task = replace(policy.task, span=span)
        fits = [policy.regressor.restore(task, fit.state()) for fit in policy.fits]
        policy = FeedbackPolicy(Learned(task, policy.regressor, policy.times, fits))
    return Round(
        Guide(policy, replace(before, span=span, climber=climber, is_open_loop=False)),
        plan.sign * earned.value,
        earned.stderr,
        pressed,
        _misfit(policy),
    )


def full_round(plan: Plan, policy: FeedbackPolicy) -> Round:
    """The trial of a full solve's policy, to set beside the pilots'."""
    recorder = Recorder(policy.times)
    try:
        forward = surest_pass(policy, plan.settings, plan.size.noise, plan.workers)
        times = refine(policy.times, _FULL_SUBSTEPS)
        earned = _earned(plan, replace(forward, times=times, observe=recorder))
    except NumericalError as error:
        require_shared(plan, error)
        return FAILED
    return Round(
        None,
        plan.sign * earned.value,
        earned.stderr,
        misfit=_misfit(policy),
        push=forward.push,
        meets_bounds=bool(share_on_bounds(plan, recorder.paths).max() > PRESSED_SHARE),
    )


def _misfit(policy: FeedbackPolicy) -> float:
    """The dates count by the length of their steps, as the last few matter little."""
    steps = zip(policy.fits, pairwise(policy.times), strict=True)
    return sum(fit.losses.held_out**0.5 * (end - t) for fit, (t, end) in steps) / policy.times[-1]


def _earned(plan: Plan, forward: ForwardPass) -> Estimate:
    return forward.estimate(_TRIAL_PATHS, plan.workers, Purpose.PILOT)


def _climber(policy: FeedbackPolicy, paths: TrainingPaths) -> str:
    task = policy.task
    if task.head_name not in ("newton", "search"):
        return "newton"
    objectives = [
        (Hamiltonian(task.problem, task.sign, t, x, policy.fit_at(t).jet(x)), task.controls_at(t))
        for t, x, _ in probe_dates(paths)
    ]
    return better_climber(objectives, paths.workers)


def require_shared(plan: Plan, error: NumericalError) -> None:
    """A round may fail only in all processes at once, or the others would wait for ever."""
    if plan.workers.size > 1 and not isinstance(error, DivergenceError):
        raise error
