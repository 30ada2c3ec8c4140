"""One round of exploration: a rough solve on paths around a guide, and a trial of its policy."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

from torch import Tensor

from nnbsde.errors import DivergenceError, NumericalError
from nnbsde.evaluation.forward import ForwardPass
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.pricing import policy_pass, surest_pass
from nnbsde.evaluation.remarks import OFTEN, pressed_controls, share_on_bounds
from nnbsde.evaluation.trace import Paths, trace
from nnbsde.exploration.constant import FirstGuess
from nnbsde.exploration.trust_regions import first_region, region_around
from nnbsde.heads.objective import Hamiltonian
from nnbsde.heads.selection import better_climber, probe_dates
from nnbsde.problem.base import defines
from nnbsde.problem.plan import Plan
from nnbsde.regression.backward import backward_pass
from nnbsde.regression.interface import Regressor
from nnbsde.runtime.monitor import Monitor
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.estimate import TRIAL_PATHS
from nnbsde.simulation.grid import refine, substeps, time_grid
from nnbsde.simulation.guide import Guide, Steering
from nnbsde.simulation.randomization import TrainingPaths, training_paths
from nnbsde.simulation.rollout import Decision

_TRIAL_SUBSTEPS = 4  # a policy that may never act between its dates can overshoot
_NOISE = 2  # standard errors
# Rounds whose values differ by less than this share have come near enough for the full solve.
_SETTLED = 0.02
EXACT_FIT = 0.001  # of the values; if a trend leaves less unfitted, the rest is their noise


@dataclass(frozen=True)
class Round:
    """A policy as the guide of later paths, and how it did."""

    guide: Guide | None
    score: float  # what it earns, signed so that more is better
    stderr: float = 0.0
    pressed: tuple[int, ...] = ()  # the controls that its trust region held back
    misfit: float = math.inf  # the mean error of its fits, as a share of the range of their values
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

    steering = Steering(plan.sign, first_region(plan, guess), guess.scale, guess.kept_positive)
    if defines(problem, "driver"):  # which cannot be priced without a fit
        return replace(FAILED, guide=Guide(held, steering))
    times = refine(time_grid(problem, n_steps, plan.settings.grading), _TRIAL_SUBSTEPS)
    forward = ForwardPass(problem, times, plan.size.noise, lambda t, end, x: Decision(held(t, x)))
    try:
        earned = forward.estimate(TRIAL_PATHS, plan.workers, Purpose.PILOT)
    except NumericalError as error:  # on more paths than the guess saw
        require_shared(plan, error)
        return replace(FAILED, guide=Guide(held, steering))
    doubt = _NOISE * earned.stderr + _SETTLED * abs(earned.value)
    return Round(Guide(held, steering), plan.sign * earned.value - doubt, earned.stderr)


def pilot_round(
    plan: Plan, regressor: Regressor, guide: Guide | None, n_steps: int, number: int
) -> Round:
    """The round so numbered, which has random streams of its own."""
    own_streams = replace(plan, workers=replace(plan.workers, round=number))
    cuts = substeps(plan.problem, min(_TRIAL_SUBSTEPS, plan.settings.n_substeps))
    try:
        paths = training_paths(own_streams, n_steps, guide)
        policy = FeedbackPolicy(backward_pass(replace(plan, monitor=Monitor()), regressor, paths))
        found, used = _trial(
            plan, policy, policy_pass(policy, plan.settings, plan.size.noise), cuts
        )
    except NumericalError as error:
        require_shared(plan, error)
        return FAILED
    if steering := paths.steering:
        region, climber = region_around(plan, used, steering), _climber(policy, paths)
        steering = replace(steering, trust_region=region, climber=climber, is_open_loop=False)
    return replace(found, guide=Guide(policy, steering))


def full_round(plan: Plan, policy: FeedbackPolicy) -> Round:
    """The trial of a full solve's policy, to set beside the pilots'."""
    try:
        forward = surest_pass(policy, plan.settings, plan.size.noise, plan.workers)
        return _trial(plan, policy, forward, _TRIAL_SUBSTEPS // 2)[0]
    except NumericalError as error:
        require_shared(plan, error)
        return FAILED


def _trial(
    plan: Plan, policy: FeedbackPolicy, forward: ForwardPass, cuts: int
) -> tuple[Round, Paths]:
    times, workers = refine(policy.times, cuts), plan.workers
    n_paths = workers.share(TRIAL_PATHS)
    used, earned = trace(replace(forward, times=times), n_paths, workers, Purpose.PILOT, times)
    # The dates count by the length of their steps, as the last few matter little.
    steps = zip(policy.fits, pairwise(policy.times), strict=True)
    misfit = sum(fit.losses.held_out**0.5 * (end - t) for fit, (t, end) in steps) / times[-1]
    pressed = tuple(pressed_controls(plan, policy, used))
    meets_bounds = bool(share_on_bounds(plan, used).max() > OFTEN)
    return Round(None, plan.sign * earned.value, earned.stderr, pressed, misfit, meets_bounds), used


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
