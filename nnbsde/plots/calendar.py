"""Draws a contract's calendar, observation dates and levels on a figure's axes."""

from typing import Any

import numpy as np
from matplotlib import dates as calendar

from nnbsde.amounts import amount
from nnbsde.finance.model.contract import Contract, terms_of
from nnbsde.finance.terms.summary import short_time
from nnbsde.finance.terms.times import DAYS_A_YEAR
from nnbsde.finance.terms.triggers import Trigger, observation_dates, triggers
from nnbsde.finance.terms.windows import Window
from nnbsde.problem.base import ControlProblem

_MOST_DATES = 60  # more lines would hide the picture, so those dates are drawn as one level
_MOST_LEVELS = 8  # of one asset; beyond that their labels would overlap
_LABEL = {"fontsize": 7.5, "textcoords": "offset points", "annotation_clip": False}
_BACKING = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1}


def time_axis(axis: Any, problem: ControlProblem) -> None:
    """Labels an x axis that counts years, with dates if the problem has a calendar."""
    if not isinstance(problem, Contract):
        axis.set_xlabel("time")
        return
    if len(observed := observation_dates(terms_of(problem))) <= _MOST_DATES:
        for t in observed:
            axis.axvline(t, color="black", linewidth=0.5, linestyle=":")
    if (today := problem.valuation_date) is None:
        axis.set_xlabel("years from today")
        return
    first, days = calendar.date2num(today), problem.horizon * DAYS_A_YEAR
    locator = calendar.AutoDateLocator(minticks=2, maxticks=5)
    ticks = np.asarray(locator.tick_values(*calendar.num2date([first, first + max(days, 2)])))
    ticks = ticks[(first <= ticks) & (ticks <= first + days)]
    by_month = all(day.day == 1 for day in calendar.num2date(ticks))
    labels = [
        f"{day:%b\n%Y}" if by_month else f"{day:%d %b\n%Y}" for day in calendar.num2date(ticks)
    ]
    axis.set_xticks((ticks - first) / DAYS_A_YEAR, labels)


def moment(problem: ControlProblem, t: float) -> str:
    return short_time(t, terms_of(problem)) if isinstance(problem, Contract) else f"time {t:.3g}"


def levels_over_time(axis: Any, problem: ControlProblem, coordinate: int) -> None:
    """On axes of time and that coordinate: a line if a level is always watched, or else dots."""
    for trigger in _in_view(problem, coordinate, axis.get_ylim()):
        dates = trigger.dates
        if dates is None or len(dates) > _MOST_DATES:
            dates = (
                (dates[0], dates[-1])
                if dates
                else trigger.window.within(Window(0, problem.horizon))
            )
            axis.plot(dates, [trigger.level] * 2, color="black", linewidth=1.2)
        else:
            style = {"color": "black", "markersize": 3.5, "clip_on": False}
            axis.plot(dates, [trigger.level] * len(dates), "o", **style)
        is_late = dates[0] > problem.horizon / 2
        place = {"xytext": (-4, 4), "ha": "right"} if is_late else {"xytext": (2, 4)}
        corner = dates[-is_late], trigger.level
        axis.annotate(_words(trigger), corner, bbox=_BACKING, **place, **_LABEL)


def levels_across(axis: Any, problem: ControlProblem, coordinate: int, along: str = "x") -> None:
    """Lines at the levels of the coordinate that runs `along` the x or the y axis."""
    line, limits = (axis.axvline, axis.get_xlim) if along == "x" else (axis.axhline, axis.get_ylim)
    for trigger in _in_view(problem, coordinate, limits()):
        line(trigger.level, color="0.25", linewidth=0.7, linestyle="--" if trigger.dates else "-")
        if along == "x":
            place = {"xycoords": ("data", "axes fraction"), "xytext": (2, 3), "rotation": 90}
            axis.annotate(_words(trigger), (trigger.level, 0), bbox=_BACKING, **place, **_LABEL)


def levels_of(problem: ControlProblem, coordinate: int) -> list[Trigger]:
    found = triggers(terms_of(problem)) if isinstance(problem, Contract) else []
    own = [each for each in found if each.asset == coordinate and each.dates != ()]
    return own if len(own) <= _MOST_LEVELS else [e for e in own if e.dates is None][:_MOST_LEVELS]


def _in_view(
    problem: ControlProblem, coordinate: int, limits: tuple[float, float]
) -> list[Trigger]:
    return [t for t in levels_of(problem, coordinate) if limits[0] <= t.level <= limits[1]]


def _words(trigger: Trigger) -> str:
    return f"{trigger.effect} {amount(trigger.level, figures=6)}"
