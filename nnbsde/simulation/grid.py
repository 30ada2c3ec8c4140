"""Time grids that hit every event date exactly."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise

from nnbsde.problem.base import ControlProblem, decision_times
from nnbsde.problem.plan import Plan
from nnbsde.problem.structure import structure_of
from nnbsde.problem.time_scales import TimeScales
from nnbsde.simulation.estimate import ROUGH_STEPS

SAME_TIME = 1e-9  # two sums that should give one date may differ by less
_NO_SCALES = TimeScales()
# With this many steps asked for, the time left until such a payment halves at each date.
_GROWTH_FROM_A_SPIKE, _GROWTH_FROM_A_JUMP = 16, 36
_AT_A_SPIKES_EDGE = 1 / 32  # of its last step; all of a narrow range is near one of its two jumps


def landmark_times(problem: ControlProblem) -> list[float]:
    """0, the event dates and the horizon, in order."""
    return sorted({0.0, *map(float, problem.event_times), float(problem.horizon)})


def kink_times(problem: ControlProblem) -> list[float]:
    """Likewise, but only the events that can put a kink or a jump into the value."""
    return sorted({0.0, *map(float, structure_of(problem).kink_times()), float(problem.horizon)})


def time_grid(
    problem: ControlProblem, n_steps: int, grading: float, scales: TimeScales = _NO_SCALES
) -> list[float]:
    """Dates from 0 to the horizon; a `grading` above 1 packs them before each kink.

    With no events they are t_i = T (1 - (1 - i / N) ** grading). Each stretch between kinks
    starts from a fresh one, so short ones get more than their share of the steps. The `scales`
    may add more. A problem in discrete time has its own dates.
    """
    if stated := decision_times(problem):
        return stated
    times, landmarks = [0.0], landmark_times(problem)
    for start, end in pairwise(landmarks if scales.grades_all_events else kink_times(problem)):
        share = ((end - start) / problem.horizon) ** (1.0 if grading == 1 else 0.8)
        count = max(1, round(n_steps * share))
        left = [(end - start) * (1 - i / count) ** grading for i in range(1, count)]
        if (spike := scales.spikes.get(end)) and grading > 1:
            growth = _GROWTH_FROM_A_SPIKE * len(scales.spikes) ** 0.5 / n_steps
            left = _geometric([end - start, *left], 1 + growth, growth * spike.crossing)
        if grading > 1 and left and end in scales.jumps:
            shortest = left[-1] * (_AT_A_SPIKES_EDGE if spike else 1)
            left = _geometric([end - start, *left], 1 + _GROWTH_FROM_A_JUMP / n_steps, shortest)
        inside = {end - each for each in left if each < end - start}
        times += [*sorted(t for t in inside if start < t < end), end]
    times = _with_dates(times, {*landmarks, *scales.dates})
    cuts = (
        refine(step, math.ceil((step[1] - step[0]) / scales.longest_step))
        for step in pairwise(times)
    )
    return sorted(set(times).union(*cuts))


def graded_grid(plan: Plan, n_steps: int) -> list[float]:
    return time_grid(plan.problem, n_steps, plan.settings.grading, plan.time_scales)


def even_grid(plan: Plan, n_steps: int = ROUGH_STEPS) -> list[float]:
    return time_grid(plan.problem, n_steps, 1, plan.time_scales)


def _geometric(left: list[float], ratio: float, shortest: float) -> list[float]:
    """The times `left` until a payment, with more of them, so that none shrinks by over `ratio`.

    Near a spike or a jump, the control matters on every scale of time down to the `shortest`.
    """
    if left[-1] < shortest:
        return left
    kept = [left[0], *(after for each, after in pairwise(left) if each < ratio * after)]
    while kept[-1] > shortest:
        kept.append(kept[-1] / ratio)
    return kept if len(kept) > len(left) else left


def _with_dates(times: list[float], dates: set[float]) -> list[float]:
    """Each new date replaces any free one beside it, which would leave a sliver of a step."""
    dropped = set()
    for date in dates.difference(times):
        before, after = times[(index := bisect_right(times, date)) - 1], times[index]
        dropped |= {t for t in (before, after) if abs(t - date) < (after - before) / 4}
    return sorted(dates.union(set(times) - dropped))


def substeps(problem: ControlProblem, n_substeps: int) -> int:
    """How often the control may change in one step of the grid."""
    return 1 if decision_times(problem) else n_substeps


def refine(times: Sequence[float], n_substeps: int) -> list[float]:
    """`times` with each step cut into `n_substeps` equal parts."""
    fine = {a + (b - a) * j / n_substeps for a, b in pairwise(times) for j in range(n_substeps)}
    return sorted({*fine, times[-1]})


def thinned(times: Sequence[float], coarser: Sequence[float]) -> list[float]:
    """Those of `times` that lie nearest to the dates of a coarser grid."""
    return sorted({min(times, key=lambda t: abs(t - date)) for date in coarser})


def thinned_by(stride: int, times: Sequence[float], landmarks: Sequence[float]) -> list[float]:
    """One in `stride` of `times`, counted back from each of the `landmarks` among them."""
    places = [bisect_right(times, t) - 1 for t in landmarks]
    kept = {i for first, last in pairwise(places) for i in range(last, first, -stride)}
    return [times[i] for i in sorted(kept | {0})]
