"""Decides where the training paths go, so that the fit is spent on states that matter."""

from collections.abc import Callable
from dataclasses import replace

from nnbsde.problem.check import start_states
from nnbsde.problem.coefficients import drift
from nnbsde.problem.plan import Plan
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.grid import time_grid
from nnbsde.simulation.randomization import Feedback, Randomization, TrainingPaths

_PILOT_STEPS = 12  # a guide need only head the right way, so a tenth of the usual dates will do
_PROBE_PATHS = 64


def training_paths(plan: Plan, n_steps: int, guide: Feedback | None) -> TrainingPaths:
    """Paths under the random control, most of them steered by `guide` if there is one."""
    s = plan.settings
    law = Randomization(
        s.jump_intensity, s.corner_share, s.mark_correlation, s.mark_range, s.dispersion
    )
    times, room = time_grid(plan.problem, n_steps, s.grading), plan.memory.room_for_paths
    return TrainingPaths(
        plan.problem, times, s.n_paths, plan.size.noise, law, plan.workers, room, guide
    )


def explore(plan: Plan, learn: Callable[[TrainingPaths], Feedback]) -> Feedback | None:
    """A rough policy for the training paths to follow, or None if they need none.

    A random control explores well if it only moves the noise. One that moves the drift can
    carry every path away from where the optimum goes. Then each of a few coarse pilot solves
    calls `learn` on paths that follow the pilot before it.
    """
    guide = None
    if _control_moves_drift(plan):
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
