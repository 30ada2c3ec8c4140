"""Whether the training paths need a guide, and how its search should start."""

from dataclasses import dataclass
from functools import partial

from nnbsde.errors import InputError
from nnbsde.exploration.constant import FirstGuess, first_guess
from nnbsde.exploration.trust_regions import is_generous
from nnbsde.problem.coefficients import drift
from nnbsde.problem.controls import Box
from nnbsde.problem.mixins import WithImpulses, is_discontinuous
from nnbsde.problem.plan import Plan
from nnbsde.problem.states import nudged
from nnbsde.problem.structure import structure_of
from nnbsde.regression.interface import Regressor
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.constant import race
from nnbsde.simulation.estimate import PROBE_PATHS, ROUGH_STEPS
from nnbsde.simulation.grid import even_grid

_N_CONSTANTS = 16  # random controls that are held, to see whether they carry paths apart


@dataclass(frozen=True)
class Need:
    n_steps: int  # of a pilot solve
    guess: FirstGuess | None  # None if there is to be no trust region


def need_of(plan: Plan, regressor: Regressor) -> Need | None:
    """None if a random control explores well: if it only moves the noise, within a modest range.

    Any other can carry every path away from where the optimum goes.
    """
    problem, box = plan.problem, plan.problem.controls
    is_searched = regressor.takes_a_trust_region and isinstance(box, Box)
    if not box.is_bounded and not is_searched:
        raise InputError(
            "controls: only the default network, with a drift and a diffusion, can search a Box "
            "with an infinite end; give it finite ends that hold the best control"
        )
    n_steps = min(ROUGH_STEPS, plan.settings.n_steps)
    if box.is_bounded and (plan.settings.pilot_rounds == 0 or not len(box.free)):
        is_idle = plan.settings.pilot_rounds == 0 or not isinstance(problem, WithImpulses)
        return None if is_idle else Need(n_steps, None)
    if structure_of(problem).needs_no_guide:
        return None
    has_coefficients = regressor.reads_coefficients(problem)
    steers = (_control_steers if has_coefficients else _control_carries_paths)(plan)
    if not is_searched or structure_of(problem).own_head():
        return Need(n_steps, None) if steers or is_discontinuous(problem) else None
    if is_discontinuous(problem) and box.is_bounded and not steers:  # its paths show no scale
        return Need(n_steps, None)
    guess = first_guess(plan, n_steps)
    low, high = box.low.to(guess.control), box.high.to(guess.control)
    is_inside = (low < guess.control) & (guess.control < high)
    is_needed = steers or not box.is_bounded or (is_inside & is_generous(box, guess.scale)).any()
    return Need(n_steps, guess) if is_needed else None


def _control_steers(plan: Plan) -> bool:
    """Whether it moves the drift or the running reward."""
    problem, t = plan.problem, plan.problem.horizon / 2
    stream = plan.workers.stream(Purpose.PROBE, 3, shared=True)
    x = nudged(plan.start(PROBE_PATHS), stream)
    one, other = (problem.controls_at(t).sample(len(x), stream, 0.5, 0.0) for _ in range(2))
    effects = partial(drift, problem), problem.running_reward
    return not all(effect(t, x, one).equal(effect(t, x, other)) for effect in effects)


def _control_carries_paths(plan: Plan) -> bool:
    """Whether paths under different constant controls, on the same noise, move well apart."""
    stream = plan.workers.stream(Purpose.PROBE, 3, shared=True)
    held = plan.problem.controls.sample(_N_CONSTANTS, stream, 0.5, plan.settings.mark_correlation)
    ends = race(plan, held, even_grid(plan)).states[-1].double()
    means = ends.mean(1)
    return bool((means.amax(0) - means.amin(0) > ends.std(1).mean(0)).any())
