"""Lays a price history on a trade's own clock, once for each date on which it is started."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import reduce
from typing import Any

import numpy as np

from nnbsde.errors import FieldError, InputError
from nnbsde.finance.terms.arrays import Array
from nnbsde.finance.terms.prices.series import Series, day
from nnbsde.finance.terms.recurrence import every_from
from nnbsde.finance.terms.times import DAYS_A_YEAR, SAME_DAY, nearest_day, on_calendar

MOST_PRICES = 20_000_000  # starts times steps times assets
_SECOND = 5  # digits of a day


@dataclass(frozen=True)
class HistoricalPaths:
    """n starts, seen at m `times` of the trade. A price stands until the name has a new one."""

    series: Sequence[Series]
    starts: Array  # (n,), as a series counts its days
    times: list[float]
    days: Array  # (m,): the days after the start whose prices count at each time
    scales: Array  # (n, assets): the trade's spots over the history's

    def __len__(self) -> int:
        return len(self.starts)

    def some(self, rows: slice) -> "HistoricalPaths":
        own = self.starts[rows], self.times, self.days, self.scales[rows]
        return HistoricalPaths(self.series, *own)

    def rows(self, days: Array) -> np.ndarray:
        """(m, n): the latest of the rows that have these `days`."""
        moments = self.days[:, None] + self.starts + 10.0**-_SECOND
        return np.searchsorted(days, moments, side="right") - 1

    def prices(self, column: str) -> Array:
        """(m, n, assets): the "close", "low" or "high" since the time before."""
        found = []
        for series in self.series:
            rows = self.rows(series.days)
            is_new = np.diff(rows, axis=0, prepend=rows[:1]) > 0
            found.append(np.where(is_new, getattr(series, column)[rows], series.close[rows]))
        return np.stack(found, 2) * self.scales

    def is_fresh(self) -> np.ndarray:
        """(m, n, assets): whether the name trades then."""
        rows = np.stack([self.rows(each.days) for each in self.series], 2)
        return np.diff(rows, axis=0, prepend=rows[:1] - 1) > 0


def start_days(series: Sequence[Series], every: Any, term: float) -> Array:
    """The first rows that all names share, from each date of the schedule on.

    Of a schedule, only those count that have their whole `term`. To keep later ones that ended
    early would keep only the lucky.
    """
    shared = reduce(np.intersect1d, (each.days for each in series))
    if not len(shared):
        raise InputError("prices: the names share no date; check that they cover the same years")
    if every is None:
        return shared[:1]
    wanted = [d.toordinal() for d in every_from(day(shared[0]), day(shared[-1]), every, "every")]
    starts = np.unique(shared[np.searchsorted(np.ceil(shared), wanted)])
    if not len(whole := starts[starts + nearest_day(term) <= last_day(series)]):
        raise too_short(series, starts[0], term)
    return whole


def last_day(series: Sequence[Series]) -> int:
    """Up to which all prices are known. Friday's stand for the weekend, unless names trade then."""
    last = day(min(each.days[-1] for each in series))
    has_weekends = any((np.ceil(each.days) % 7 == 0).any() for each in series)
    return last.toordinal() + 2 * (last.weekday() == 4 and not has_weekends)


def too_short(series: Sequence[Series], start: float, term: float) -> InputError:
    shortest, needed = min(series, key=lambda each: each.days[-1]), nearest_day(term)
    return InputError(
        f"prices: those of {shortest.name} end on {day(shortest.days[-1])}, but a start on "
        f"{day(start)} needs them until {day(start) + timedelta(needed)}; give a longer history"
    )


def laid_out(
    series: Sequence[Series], starts: Array, spots: Sequence[float], dates: Sequence[float]
) -> HistoricalPaths:
    """The times are those of all rows, and the trade's own `dates`, which end with its last."""
    own = {0.0: 0.0} | {t: max(t * DAYS_A_YEAR, nearest_day(t)) for t in dates}
    rows, offsets = reduce(np.union1d, (each.days for each in series)), np.empty(0)
    for start in starts:
        first, last = np.searchsorted(rows, [start, start + dates[-1] * DAYS_A_YEAR])
        offsets = np.union1d(offsets, (rows[first:last] - start).round(_SECOND))
        if len(offsets) * len(starts) * len(series) > MOST_PRICES:
            raise FieldError(
                "every",
                f": starts times steps times assets are over the limit of {MOST_PRICES:,}; start "
                "less often, or keep to fewer years with first and last",
            )
    taken = np.array([*own]) * DAYS_A_YEAR
    offsets = offsets[abs(offsets[:, None] - taken).min(1) > SAME_DAY]
    times = dict(
        sorted(({on_calendar(d / DAYS_A_YEAR): d for d in offsets.tolist()} | own).items())
    )
    days = np.maximum.accumulate([*times.values()])
    first_closes = np.stack([s.close[np.searchsorted(s.days, starts)] for s in series], 1)
    return HistoricalPaths(series, starts, [*times], days, np.array(spots) / first_closes)


def date_after(start: float, t: float) -> date:
    return day(start) + timedelta(nearest_day(t))
