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
from nnbsde.exploration.linear_quadratic import approximation
from nnbsde.exploration.trust_regions import first_region, is_generous, region_around
from nnbsde.heads.constrained import on_whole_box
from nnbsde.heads.objective import Objective
from nnbsde.heads.selection import better_climber, controls_with_peaks, probe_dates
from nnbsde.problem.base import defines
from nnbsde.problem.controls import ControlSet
from nnbsde.problem.plan import Plan
from nnbsde.problem.trust_region import WholeSet
from nnbsde.regression.backward import backward_pass
from nnbsde.regression.interface import Regressor
from nnbsde.runtime.monitor import Monitor
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.estimate import ROUGH_STEPS, TRIAL_PATHS
from nnbsde.simulation.grid import graded_grid, refine, substeps
from nnbsde.simulation.guide import Feedback, Guide, Steering
from nnbsde.simulation.randomization import TrainingPaths, training_paths
from nnbsde.simulation.rollout import Decision

_TRIAL_SUBSTEPS = 4  # a policy that may never act between its dates can overshoot
_NOISE = 2  # standard errors
# Rounds whose values differ by less than this share have come near enough for the full solve.
_SETTLED = 0.02
_CLEARLY = 0.1  # a pilot's trial may be a few percent too good, by its long steps or by chance
EXACT_FIT = 0.001  # of the values; if a trend leaves less unfitted, the rest is their noise

Solved = tuple[TrainingPaths, FeedbackPolicy]


@dataclass(frozen=True)
class Round:
    """A policy as the guide of later paths, and how it did."""

    guide: Guide | None
    score: float  # what it earns, signed so that more is better
    stderr: float = 0.0
    pressed: tuple[int, ...] = ()  # the controls that its trust region held back
    misfit: float = math.inf  # the mean error of its fits, as a share of the range of their values
    meets_bounds: bool = False  # whether the user's own bounds held it back in that trial
    solved: Solved | None = None  # if it is a pilot's

    def beats(self, other: "Round") -> bool:
        """A wild policy can earn more by chance, so any added standard error counts against it."""
        doubt = _NOISE * max(self.stderr - other.stderr, 0) if other.score > -math.inf else 0
        return self.score - doubt > other.score

    def clearly_beats(self, other: "Round") -> bool:
        return self.beats(other) and not other.is_near(self, _CLEARLY)

    def is_near(self, other: "Round", share: float = _SETTLED) -> bool:
        # A wild policy has a huge standard error, which must not excuse it.
        allowed = share * min(abs(self.score), abs(other.score))
        return abs(self.score - other.score) <= allowed + _NOISE * min(self.stderr, other.stderr)


FAILED = Round(None, -math.inf)


def constant_round(plan: Plan, guess: FirstGuess, n_steps: int) -> Round:
    problem = plan.problem

    def held(t: float, x: Tensor) -> Tensor:
        return problem.controls_at(t).project(guess.control.expand(len(x), -1))

    steering = Steering(plan.sign, first_region(plan, guess), guess.scale, guess.kept_positive)
    if defines(problem, "driver"):  # which cannot be priced without a fit
        return replace(FAILED, guide=Guide(held, steering))
    return replace(_unfitted_trial(plan, held, n_steps)[0], guide=Guide(held, steering))


def regulator_round(plan: Plan, constant: Guide, n_steps: int) -> Round:
    """The feedback of the linear-quadratic approximation. Unstable paths would leave any fit."""
    if not (local := approximation(plan)) or defines(plan.problem, "driver"):
        return FAILED
    unbounded = local.feedback(graded_grid(plan, n_steps))

    def policy(t: float, x: Tensor) -> Tensor:
        return plan.problem.controls_at(t).project(unbounded(t, x))

    found, used = _unfitted_trial(plan, policy, n_steps)
    if used is None:
        return FAILED
    steering = constant.steering
    assert steering
    region = region_around(plan, used, steering)
    steering = replace(steering, trust_region=region, is_open_loop=False)
    return replace(found, guide=Guide(policy, steering))


def _unfitted_trial(plan: Plan, policy: Feedback, n_steps: int) -> tuple[Round, Paths | None]:
    """The score is marked down, since a fit that earns about as much is the better guide."""
    times = refine(graded_grid(plan, n_steps), _TRIAL_SUBSTEPS)
    n_paths = plan.workers.share(TRIAL_PATHS)
    forward = ForwardPass(
        plan.problem, times, plan.size.noise, lambda t, end, x: Decision(policy(t, x))
    )
    try:
        used, earned = trace(forward, n_paths, plan.workers, Purpose.PILOT, times)
    except NumericalError as error:  # on more paths than the guess saw
        require_shared(plan, error)
        return FAILED, None
    doubt = _NOISE * earned.stderr + _SETTLED * abs(earned.value)
    return Round(None, plan.sign * earned.value - doubt, earned.stderr), used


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
        region = region_around(plan, used, steering)
        steering = replace(steering, trust_region=region, is_open_loop=False)
        steering = _with_climber(policy, paths, steering)
    return replace(found, guide=Guide(policy, steering, policy.impulse), solved=(paths, policy))


def full_round(plan: Plan, policy: FeedbackPolicy) -> Round:
    """The trial of a full solve's policy, in no longer steps than those of the pilots'."""
    own, rough = (
        max(end - t for t, end in pairwise(times))
        for times in (policy.times, graded_grid(plan, ROUGH_STEPS))
    )
    cuts = min(max(math.ceil(_TRIAL_SUBSTEPS * own / rough), _TRIAL_SUBSTEPS // 2), _TRIAL_SUBSTEPS)
    try:
        forward = surest_pass(policy, plan.settings, plan.size.noise, plan.workers)
        return _trial(plan, policy, forward, cuts)[0]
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


def _with_climber(policy: FeedbackPolicy, paths: TrainingPaths, steering: Steering) -> Steering:
    """A control with several peaks is searched over its whole range, unless that is generous."""
    task, region, workers = policy.task, steering.trust_region, paths.workers
    if task.head_name not in ("newton", "search"):
        return replace(steering, climber="newton")
    problem = task.problem
    hamiltonians = [task.hamiltonian(t, x, policy.fit_at(t)) for t, x, _ in probe_dates(paths)]

    def within(part: WholeSet) -> list[tuple[Objective, ControlSet]]:
        sets = ((each, part.controls_at(problem, each.t)) for each in hamiltonians)
        return [(on_whole_box(problem, each.t, each, box), box) for each, box in sets]

    is_modest = ~is_generous(task.problem.controls, steering.control_scale)
    widely = within(region.whole_along(problem.controls, is_modest))
    if (has_peaks := controls_with_peaks(widely, workers) & is_modest).any():
        region = region.whole_along(task.problem.controls, has_peaks)
        return replace(steering, trust_region=region, climber="search")
    return replace(steering, climber=better_climber(within(task.trust_region), workers))


def require_shared(plan: Plan, error: NumericalError) -> None:
    """A round may fail only in all processes at once, or the others would wait for ever."""
    if plan.workers.size > 1 and not isinstance(error, DivergenceError):
        raise error
