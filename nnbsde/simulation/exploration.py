"""Decides where the training paths go, so that the fit is spent on states that matter."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import torch

from nnbsde.problem.check import start_states
from nnbsde.problem.coefficients import drift
from nnbsde.problem.move import advance
from nnbsde.problem.plan import Plan
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.grid import time_grid
from nnbsde.simulation.randomization import Feedback, Randomization, TrainingPaths

_PILOT_STEPS = 12  # a guide need only head the right way, so a tenth of the usual dates will do
_PROBE_PATHS = 64
_PROBE_CONTROLS = 16


def training_paths(plan: Plan, n_steps: int, guide: Feedback | None) -> TrainingPaths:
    """Paths under the random control, most of them steered by `guide` if there is one."""
    s = plan.settings
    law = Randomization(
        s.jump_intensity,
        s.corner_share,
        s.mark_correlation,
        s.mark_range,
        s.dispersion,
        s.stray_share,
    )
    times, room = time_grid(plan.problem, n_steps, s.grading), plan.memory.room_for_paths
    return TrainingPaths(
        plan.problem, times, s.n_paths, plan.size.noise, law, plan.workers, room, guide
    )


def explore(
    plan: Plan, learn: Callable[[TrainingPaths], Feedback], *, has_coefficients: bool
) -> Feedback | None:
    """A rough policy for the training paths to follow, or None if they need none.

    A random control explores well if it only moves the noise. One that moves the drift can
    carry every path away from where the optimum goes. Then each of a few coarse pilot solves
    calls `learn` on paths that follow the pilot before it. Without `has_coefficients`, the drift
    is not read.
    """
    guide = None
    if (_control_moves_drift if has_coefficients else _control_carries_paths)(plan):
        for number in range(1, plan.settings.pilot_rounds + 1):
            pilot = replace(plan, workers=replace(plan.workers, round=number))
            guide = learn(training_paths(pilot, min(_PILOT_STEPS, plan.settings.n_steps), guide))
    return guide


def _control_moves_drift(plan: Plan) -> bool:
    problem, t = plan.problem, plan.problem.horizon / 2
    stream = plan.workers.stream(Purpose.PROBE, 3, shared=True)
    x = start_states(problem, _PROBE_PATHS, plan.workers)
    # Nudged by up to 1%, since a drift such as a * x hides the control at a start of zero.
    x = x * (1 + stream.uniform(*x.shape) / 100) + stream.uniform(*x.shape) * (x == 0) / 100
    one, other = (problem.controls_at(t).sample(len(x), stream, 0.5, 0.0) for _ in range(2))
    return not drift(problem, t, x, one).equal(drift(problem, t, x, other))


def _control_carries_paths(plan: Plan) -> bool:
    """Whether paths under different constant controls, on the same noise, move well apart."""
    problem, workers = plan.problem, plan.workers
    stream = workers.stream(Purpose.PROBE, 3, shared=True)
    held = problem.controls.sample(_PROBE_CONTROLS, stream, 0.5, plan.settings.mark_correlation)
    x = start_states(problem, _PROBE_CONTROLS * _PROBE_PATHS, workers)
    for t, end in pairwise(time_grid(problem, _PILOT_STEPS, 1)):
        dw = stream.normal(_PROBE_PATHS // 2, plan.size.noise) * (end - t) ** 0.5
        a = problem.controls_at(t).project(held).repeat_interleave(_PROBE_PATHS, 0)
        x = advance(problem, t, end, x, a, torch.cat([dw, -dw]).repeat(_PROBE_CONTROLS, 1)).state
    ends = x.view(_PROBE_CONTROLS, _PROBE_PATHS, -1).double()
    means = ends.mean(1)
    return bool((means.amax(0) - means.amin(0) > ends.std(1).mean(0)).any())
