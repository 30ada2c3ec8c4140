"""Reads from the problem's own functions how short the steps must be, and where."""

from dataclasses import replace

from nnbsde.exploration.abrupt_dates import abrupt_dates
from nnbsde.exploration.linear_quadratic import approximation
from nnbsde.problem.base import decision_times
from nnbsde.problem.plan import Plan
from nnbsde.problem.time_scales import TimeScales
from nnbsde.simulation.sharp_payments import with_sharp_payments

_STEPS_A_TIME_CONSTANT = 2  # with one, a policy from the next date's fit overshoots
_MOST_STEPS = 4096  # that the dynamics may ask for


def time_scales(plan: Plan) -> TimeScales:
    """All processes find the same. The paper's plain scheme keeps its even grid."""
    if decision_times(plan.problem) or not plan.settings.gives_greeks:
        return TimeScales()
    scales = TimeScales(*abrupt_dates(plan))
    if (local := approximation(plan)) and (rate := local.quickest_rate()):
        longest = max(1 / (_STEPS_A_TIME_CONSTANT * rate), plan.problem.horizon / _MOST_STEPS)
        scales = replace(scales, longest_step=longest)
    return with_sharp_payments(replace(plan, time_scales=scales))
