"""Reads from the problem's own functions how short the steps must be, and where."""

from bisect import bisect_right
from dataclasses import replace

from nnbsde.exploration.abrupt_dates import abrupt_dates
from nnbsde.exploration.linear_quadratic import approximation
from nnbsde.problem.base import decision_times
from nnbsde.problem.constraints import allowed
from nnbsde.problem.endless import is_cut_off
from nnbsde.problem.jumps import jumps_of
from nnbsde.problem.mixins import WithImpulses, WithJumps
from nnbsde.problem.plan import Plan
from nnbsde.problem.structure import structure_of
from nnbsde.problem.time_scales import TimeScales
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.estimate import PROBE_PATHS
from nnbsde.simulation.grid import graded_grid
from nnbsde.simulation.sharp_payments import with_sharp_payments

_STEPS_A_TIME_CONSTANT = 2  # with one, a policy from the next date's fit overshoots
_MORE_FOR_IMPULSES = 2  # times the dates, as no target makes up for acting only on those
_LONG_RUN = 128  # times the first time scale of a problem with no horizon, at least
_MOST_STEPS = 4096  # that the dynamics may ask for
_GROWTH_AT_THE_START = 8  # with this many steps asked for, the early steps double


def time_scales(plan: Plan) -> TimeScales:
    """All processes find the same. The paper's plain scheme keeps its even grid."""
    if decision_times(plan.problem) or not plan.settings.gives_greeks:
        return TimeScales()
    dates, has_all_dates = abrupt_dates(plan)
    scales = TimeScales(
        [*dates, *_early_dates(plan, structure_of(plan.problem).first_time_scale())], has_all_dates
    )
    local = approximation(plan)
    rates = [_STEPS_A_TIME_CONSTANT * max(local.quickest_rate() if local else 0, _jump_rate(plan))]
    if isinstance(plan.problem, WithImpulses) and plan.problem.impulse_times is None:
        rates.append(_MORE_FOR_IMPULSES * plan.settings.n_steps / plan.problem.horizon)
    if rate := max(rates):
        longest = max(1 / rate, plan.problem.horizon / _MOST_STEPS)
        scales = replace(scales, longest_step=longest)
    if is_cut_off(plan.problem):  # its first fit is the policy, so the steps shrink towards it
        scale = min(scales.longest_step, plan.problem.horizon / _LONG_RUN)
        early = _early_dates(replace(plan, time_scales=scales), scale)
        scales = replace(scales, dates=[*scales.dates, *early])
    return with_sharp_payments(replace(plan, time_scales=scales))


def _jump_rate(plan: Plan) -> float:
    """Of all jumps together, under a random control. A step holds at most one."""
    if not isinstance(problem := plan.problem, WithJumps):
        return 0.0
    x, stream = plan.start(PROBE_PATHS), plan.workers.stream(Purpose.SURVEY, 4, shared=True)
    a = allowed(problem, 0.0, x, problem.controls.sample(len(x), stream, 0.0, 0.0), 0.0)
    return float(jumps_of(problem, 0.0, x, a).rates.sum(1).median())


def _early_dates(plan: Plan, scale: float) -> list[float]:
    """Steps that grow from a share of this time `scale`, wherever the grid's are longer."""
    n_steps = plan.settings.n_steps
    grid, t, dates = graded_grid(plan, n_steps), 0.0, []
    while (t := t + (step := _GROWTH_AT_THE_START / n_steps * (t + scale))) < grid[-1]:
        after = bisect_right(grid, t)
        dates += [t] * (step < grid[after] - grid[after - 1])
    return dates
