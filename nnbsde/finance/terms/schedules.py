"""Reads a term's dates: a count, a list, one date, or a schedule in words."""

from typing import Any

from nnbsde.errors import FieldError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.dates import calendar_date
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.recurrence import is_recurrence, recurring
from nnbsde.finance.terms.times import MOST_DATES, on_calendar
from nnbsde.finance.terms.windows import Window, window_after
from nnbsde.spelling import unknown


def read_dates(schedule: Any, field: str, maturity: float, reading: Reading) -> list[float]:
    """In order. Calendar dates that are past come as negative times."""
    if is_recurrence(schedule):
        times = [
            entry if isinstance(entry, float) else reading.signed_time(entry, field)
            for entry in recurring(schedule, field, reading)
        ]
    elif isinstance(schedule, list | tuple) or _is_one_date(schedule, field, maturity, reading):
        entries = schedule if isinstance(schedule, list | tuple) else [schedule]
        times = sorted(reading.signed_time(entry, field) for entry in entries[: 2 * MOST_DATES])
        for entry in entries[: 2 * MOST_DATES]:
            doubt_closed_day(entry, field, reading)
    else:
        text = fields.tidy(schedule)
        if not (text.isdecimal() and len(text) < 10 and 1 <= int(text) <= MOST_DATES):
            raise FieldError(
                field,
                " must be a list of dates such as [3M, 6M], a count from 1 to "
                f"{MOST_DATES}, or a schedule such as quarterly, not {fields.shown(schedule)}",
            )
        shares = range(1, int(text) + 1)
        return [reading.same_date(on_calendar(maturity * i / int(text))) for i in shares]
    times = list(map(reading.same_date, times))
    if not 1 <= len(times) <= MOST_DATES:
        raise FieldError(field, f" must list from 1 to {MOST_DATES} dates, not {len(times)}")
    if len(set(times)) < len(times):
        raise FieldError(field, " lists a date twice; keep one")
    if times[-1] > maturity:
        if is_recurrence(schedule) or any(calendar_date(entry, field) for entry in entries):
            late, last = reading.moment(times[-1]), reading.moment(maturity)
            raise FieldError(field, f": {late} is after the maturity, {last}; move one of them")
        raise FieldError(
            field,
            f": {times[-1]:g} years is after the maturity of {maturity:g}; "
            "a bare number is years, so write days as 90d and months as 6M",
        )
    return times


def dates_to_come(schedule: Any, field: str, tenor: float, reading: Reading) -> list[float]:
    """Those from the trade date on, as times from today. `tenor` counts from the trade date.

    A trade that is under way may keep its earlier dates.
    """
    return list(dates_by_place(schedule, field, tenor, reading)[0].values())


def dates_by_place(
    schedule: Any, field: str, tenor: float, reading: Reading
) -> tuple[dict[int, float], int]:
    """The same by their places in the whole schedule, and its length."""
    then = reading.on_trade_date()
    times = read_dates(schedule, field, tenor, then)
    reading.note(f"{field} has past dates, left out", [then.moment(t) for t in times if t < 0])
    if times[0] < 0:
        reading.begun.append(field)
    if times[-1] < 0:
        reading.doubt("schedule", f"{field}: all of its dates are past, so it does nothing.")
    return {i: reading.from_today(t) for i, t in enumerate(times) if t >= 0}, len(times)


def require_one_for_each_date(
    entries: Any, n_dates: int, schedule: Any, field: str, reading: Reading
) -> None:
    """For a list that goes with a `schedule`."""
    if not isinstance(entries, list) or len(entries) != n_dates:
        given = f"{len(entries)}" if isinstance(entries, list) else fields.shown(entries)
        raise FieldError(
            field,
            f" must list one number for each of the {n_dates} dates, past ones too, not {given}",
        )
    if isinstance(schedule, list):
        times = [reading.on_trade_date().signed_time(each, field) for each in schedule]
        if times != sorted(times):
            raise FieldError(field, " goes with dates that are not in order; sort both lists")


def doubt_closed_day(stated: Any, field: str, reading: Reading) -> None:
    day = reading.calendar and calendar_date(stated, field, reading.order)
    if day and reading.calendar and not reading.calendar.is_open(day):
        reading.doubt("holiday", f"{field}: {day} is no business day, but is used as written.")


def read_exercise(
    exercise: Any, tenor: float, reading: Reading
) -> tuple[list[float], Window | None]:
    """The dates of early exercise, and the window in which it is allowed at any time."""
    if window := window_after("american", exercise, "exercise", tenor, reading):
        return [], window if window.end >= 0 else None
    if isinstance(exercise, str) and exercise.strip()[:1].isalpha() and not is_recurrence(exercise):
        if fields.folded(exercise) != "european":
            message = unknown("style", exercise, ["european", "american"])
            raise FieldError(
                "exercise", f": {message} (for a Bermudan, list the dates or count them)"
            )
        return [], None
    dates = dates_to_come(exercise, "exercise", tenor, reading)
    reading.note("taken as not exercised on", [reading.moment(t) for t in dates if t < 0])
    return [t for t in dates if 0 <= t < reading.from_today(tenor)], None


def _is_one_date(value: Any, field: str, maturity: float, reading: Reading) -> bool:
    """A bare number is a count. A lone span, such as 6M, may be meant as a frequency."""
    text = fields.tidy(value)
    if calendar_date(value, field) is not None:
        return True
    if not text[:1].isdigit() or numbers.is_number(text):
        return False
    if reading.signed_time(value, field) < maturity:
        raise FieldError(
            field,
            f": {fields.shown(value)} is ambiguous; write [{text}] for that one date, "
            f"or every {text}",
        )
    return True
