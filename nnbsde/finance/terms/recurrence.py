"""Schedules in words, such as "quarterly from 2027-04-05 to 2029-01-05, following"."""

import re
from collections.abc import Callable
from datetime import date, timedelta
from functools import partial
from itertools import count, islice, takewhile
from typing import Any, NamedTuple

from dateutil.relativedelta import relativedelta

from nnbsde.errors import FieldError
from nnbsde.finance.terms.calendars import SATURDAY, Calendar
from nnbsde.finance.terms.dates import calendar_date
from nnbsde.finance.terms.fields import folded, shown, tidy
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.times import DAYS_A_YEAR, MOST_DATES, on_calendar

_FREQUENCIES = {
    **{"daily": "1d", "weekdays": "1d", "weekly": "1w", "monthly": "1m", "quarterly": "3m"},
    **dict.fromkeys(("semiannually", "semi-annually", "semiannual", "half-yearly"), "6m"),
    **dict.fromkeys(("yearly", "annually", "annual"), "1y"),
}
_SCHEDULE = re.compile(
    rf"(?P<often>{'|'.join(_FREQUENCIES)}|every (?P<span>[1-9]\d{{0,3}} ?[dwmy])[a-z]*)"
    r"(?: from (?P<first>.+?))?(?: (?:to|until) (?P<last>.+?))?"
    r"(?:,? (?P<roll>(?:modified )?(?:following|preceding)|unadjusted))?"
)
_SAME_TIME = 1e-9  # years


class _Period(NamedTuple):
    months: int
    days: int

    @classmethod
    def of(cls, span: str) -> "_Period":
        n, unit = int(span[:-1]), span[-1]
        return cls(n * {"m": 1, "y": 12}.get(unit, 0), n * {"d": 1, "w": 7}.get(unit, 0))

    @property
    def years(self) -> float:
        return self.months / 12 + self.days / DAYS_A_YEAR


def every_from(first: date, last: date, span: Any, field: str) -> list[date]:
    """From `first` on, a whole number of days, weeks, months or years apart."""
    often = _FREQUENCIES.get(folded(span), folded(span))
    if not (found := re.fullmatch(r"([1-9]\d{0,2}) ?([dwmy])[a-z]*", often)):
        raise FieldError(field, f" must be a span such as 5d, 1W or 3M, not {shown(span)}")
    period = _Period.of("".join(found.groups()))
    step, count = (
        relativedelta(**period._asdict()),
        (last - first).days / DAYS_A_YEAR / period.years,
    )
    return [day for i in range(int(count) + 2) if (day := first + step * i) <= last]


def is_recurrence(value: Any) -> bool:
    return isinstance(value, str) and folded(value).startswith((*_FREQUENCIES, "every "))


def recurring(text: str, field: str, reading: Reading) -> list[date] | list[float]:
    """Calendar dates if its ends are dates, and else years. Both ends are among them.

    With no `to` it ends at maturity, and with no `from` it is counted back to just after today.
    """
    if not (words := _SCHEDULE.fullmatch(folded(text))):
        raise FieldError(
            field,
            f": cannot read {shown(text)}; write it like 'quarterly from 2027-04-05 to "
            "2029-01-05' or 'every 2M from 6M to 2Y'",
        )
    reading.recurrences.append(field)
    period = _Period.of(words["span"] or _FREQUENCIES[words["often"]])
    stated = [words["first"], words["last"] or reading.maturity_as_written]
    first, last = (end and calendar_date(end, field, reading.order) for end in stated)
    if stated[0] and bool(first) != bool(last):
        raise FieldError(field, ": give both from and to as dates, or both as spans such as 6M")
    calendar, only_weekdays = reading.calendar or Calendar(), words["often"] == "weekdays"
    roll = words["roll"] or ("following" if reading.calendar else "unadjusted")
    if not last:
        if roll != "unadjusted" or only_weekdays:
            raise FieldError(
                field,
                ": only dates have weekends and holidays, so give from and to, or the maturity, "
                "as dates",
            )
        start, end = (None if each is None else reading.time(each, field) for each in stated)
        assert end is not None
        return _in_years(start, end, period, field)
    if reading.today is None:
        raise FieldError(field, " has dates, so the contract needs a valuation_date")
    reading.time(max(last, first or last, reading.today), field)  # refuses one that is too late
    is_daily = bool(reading.calendar) and period == _Period(0, 1) and roll != "unadjusted"
    rolled = partial(calendar.rolled, roll="unadjusted" if is_daily else roll)
    days = _on_calendar(first or None, last, period, rolled, reading.today, field)
    days = list(filter(calendar.is_open, days)) if is_daily else days
    maturity = calendar_date(reading.maturity_as_written, field)
    if maturity and days and last <= maturity < days[-1]:
        reading.notes.append(f"{field} would roll past the maturity, and so ends on {maturity}")
        days = sorted({*days[:-1], maturity})
    return [day for day in days if not only_weekdays or day.weekday() < SATURDAY]


def _in_years(first: float | None, last: float, period: _Period, field: str) -> list[float]:
    earliest = _SAME_TIME if first is None else first - _SAME_TIME
    times = _while(lambda i: last - i * period.years, lambda t: t >= earliest, field)[::-1]
    if first is not None and (not times or times[0] - first > _SAME_TIME):
        raise FieldError(
            field,
            f": {last:g} years is not a whole number of periods after {first:g}; "
            "move one of them, or list the dates",
        )
    return [on_calendar(abs(t)) for t in times]


def _on_calendar(
    first: date | None,
    last: date,
    period: _Period,
    rolled: Callable[[date], date],
    today: date,
    field: str,
) -> list[date]:
    anchor, way = (first, 1) if first else (last, -1)
    ends_months = period.months and all((d + timedelta(1)).day == 1 for d in (anchor, last))

    def nth(i: int) -> date:
        if not period.months:
            return rolled(anchor + timedelta(period.days * way * i))
        # Each is counted from the anchor, so that a short month does not shift those after it.
        step = relativedelta(months=period.months * way * i, day=31 if ends_months else None)
        return rolled(anchor + step)

    end = rolled(last)
    days = _while(nth, lambda day: day <= end if first else day > today, field)
    if first and days[-1:] != [end]:
        nearest = " or ".join(map(str, [*days[-1:], nth(len(days))]))
        raise FieldError(
            field,
            f": {tidy(last)} is not a whole number of periods after {first}; "
            f"end on {nearest}, or list the dates",
        )
    return sorted(set(days))


def _while(nth: Callable[[int], Any], is_inside: Callable[[Any], bool], field: str) -> list[Any]:
    most = 2 * MOST_DATES  # weekends may yet be dropped
    try:
        found = list(islice(takewhile(is_inside, map(nth, count())), most + 1))
    except (ValueError, OverflowError):
        raise FieldError(field, ": the period is too long for the calendar") from None
    if len(found) > most:
        raise FieldError(field, f" has more than the limit of {MOST_DATES} dates")
    return found
