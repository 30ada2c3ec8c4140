"""Time grids that hit every event date exactly."""

from collections.abc import Sequence
from itertools import pairwise

from nnbsde.problem.base import ControlProblem, decision_times


def landmark_times(problem: ControlProblem) -> list[float]:
    """0, the event dates and the horizon, in order."""
    return sorted({0.0, *map(float, problem.event_times), float(problem.horizon)})


def time_grid(problem: ControlProblem, n_steps: int, grading: float) -> list[float]:
    """Dates from 0 to the horizon; a `grading` above 1 packs them before each event.

    With no events they are t_i = T (1 - (1 - i / N) ** grading). Each stretch between events
    starts from a fresh kink, so short ones get more than their share of the steps.
    A problem in discrete time has its own dates.
    """
    if stated := decision_times(problem):
        return stated
    times = [0.0]
    for start, end in pairwise(landmark_times(problem)):
        share = ((end - start) / problem.horizon) ** (1.0 if grading == 1 else 0.8)
        count = max(1, round(n_steps * share))
        inner = (end - (end - start) * (1 - i / count) ** grading for i in range(1, count))
        times += [*sorted({t for t in inner if start < t < end}), end]
    return times


def substeps(problem: ControlProblem, n_substeps: int) -> int:
    """How often the control may change in one step of the grid."""
    return 1 if decision_times(problem) else n_substeps


def refine(times: Sequence[float], n_substeps: int) -> list[float]:
    """`times` with each step cut into `n_substeps` equal parts."""
    fine = {a + (b - a) * j / n_substeps for a, b in pairwise(times) for j in range(n_substeps)}
    return sorted({*fine, times[-1]})


def thinned(problem: ControlProblem, times: Sequence[float], n_steps: int) -> list[float]:
    """Those of `times` that lie nearest to an even grid of about `n_steps`, events among them."""
    even = time_grid(problem, n_steps, grading=1)
    return sorted({min(times, key=lambda t: abs(t - date)) for date in even})
