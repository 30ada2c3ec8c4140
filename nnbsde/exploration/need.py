"""Whether the training paths need a guide, and how its search should start."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.exploration.constant import FirstGuess, first_guess
from nnbsde.problem.check import start_states
from nnbsde.problem.coefficients import drift
from nnbsde.problem.controls import Box
from nnbsde.problem.move import advance, unchecked
from nnbsde.problem.plan import Plan
from nnbsde.problem.structure import structure_of
from nnbsde.regression.interface import Regressor
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.grid import time_grid

_PILOT_STEPS = 16  # a guide need only head the right way, so an eighth of the usual dates will do
_GENEROUS = 40  # leeways; in such a box a random control is mostly absurd
_EXPLOSION = 2  # times as far as a typical path goes in short steps
_PROBE_STEPS, _PROBE_PATHS, _PROBE_CONTROLS = 12, 64, 16


@dataclass(frozen=True)
class Need:
    n_steps: int  # of a pilot solve
    guess: FirstGuess | None  # None if there is to be no span


def need_of(plan: Plan, regressor: Regressor) -> Need | None:
    """None if a random control explores well: if it only moves the noise, within a modest range.

    Any other can carry every path away from where the optimum goes.
    """
    problem, box = plan.problem, plan.problem.controls
    has_span = regressor.keeps_to_a_span and isinstance(box, Box)
    if not box.is_bounded and not has_span:
        raise InputError(
            "controls: only the default network, with a drift and a diffusion, can search a Box "
            "with an infinite end; give it finite ends that hold the best control"
        )
    if box.is_bounded and (plan.settings.pilot_rounds == 0 or not len(box.free)):
        return None
    has_coefficients = regressor.reads_coefficients(problem)
    steers = (_control_steers if has_coefficients else _control_carries_paths)(plan)
    if not has_span or structure_of(problem).own_head():
        return Need(min(_PILOT_STEPS, plan.settings.n_steps), None) if steers else None
    n_steps = _stable_steps(plan)
    guess = first_guess(plan, n_steps)
    is_inside = (guess.control > box.low.to(guess.control)) & (
        guess.control < box.high.to(guess.control)
    )
    is_generous = (box.high - box.low).to(guess.control) > _GENEROUS * guess.leeway
    is_needed = steers or not box.is_bounded or (is_inside & is_generous).any()
    return Need(n_steps, guess) if is_needed else None


def _control_steers(plan: Plan) -> bool:
    """Whether it moves the drift or the running reward."""
    problem, t = plan.problem, plan.problem.horizon / 2
    stream = plan.workers.stream(Purpose.PROBE, 3, shared=True)
    x = start_states(problem, _PROBE_PATHS, plan.workers)
    # Nudged by up to 1%, since a drift such as a * x hides the control at a start of zero.
    x = x * (1 + stream.uniform(*x.shape) / 100) + stream.uniform(*x.shape) * (x == 0) / 100
    one, other = (problem.controls_at(t).sample(len(x), stream, 0.5, 0.0) for _ in range(2))
    effects = partial(drift, problem), problem.running_reward
    return not all(effect(t, x, one).equal(effect(t, x, other)) for effect in effects)


def _stable_steps(plan: Plan) -> int:
    """The fewest for a pilot solve. Under a quick mean reversion, long Euler steps explode."""
    problem, workers, most = plan.problem, plan.workers, plan.settings.n_steps
    idle = problem.controls.project(workers.tensor([[0.0] * plan.size.control]))

    def extent(n_steps: int) -> Tensor:
        stream = workers.stream(Purpose.PROBE, 10, shared=True)
        x = start_states(problem, _PROBE_PATHS, workers)
        largest = x.abs().amax(0)
        for t, end in pairwise(time_grid(problem, n_steps, plan.settings.grading)):
            dw = stream.normal(len(x), plan.size.noise) * (end - t) ** 0.5
            a = problem.controls_at(t).project(idle).repeat(len(x), 1)
            x = advance(problem, t, end, x, a, dw, unchecked).state
            largest = torch.maximum(largest, x.abs().nan_to_num(torch.inf).median(0).values)
        return largest

    n_steps, sound = min(_PILOT_STEPS, most), extent(most)
    while n_steps < most and (extent(n_steps) > _EXPLOSION * sound).any():
        n_steps = min(2 * n_steps, most)
    return n_steps


def _control_carries_paths(plan: Plan) -> bool:
    """Whether paths under different constant controls, on the same noise, move well apart."""
    problem, workers = plan.problem, plan.workers
    stream = workers.stream(Purpose.PROBE, 3, shared=True)
    held = problem.controls.sample(_PROBE_CONTROLS, stream, 0.5, plan.settings.mark_correlation)
    x = start_states(problem, _PROBE_CONTROLS * _PROBE_PATHS, workers)
    for t, end in pairwise(time_grid(problem, _PROBE_STEPS, 1)):
        dw = stream.normal(_PROBE_PATHS // 2, plan.size.noise) * (end - t) ** 0.5
        a = problem.controls_at(t).project(held).repeat_interleave(_PROBE_PATHS, 0)
        x = advance(problem, t, end, x, a, torch.cat([dw, -dw]).repeat(_PROBE_CONTROLS, 1)).state
    ends = x.view(_PROBE_CONTROLS, _PROBE_PATHS, -1).double()
    means = ends.mean(1)
    return bool((means.amax(0) - means.amin(0) > ends.std(1).mean(0)).any())
