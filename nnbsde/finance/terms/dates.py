"""Dates and times as people type them. One that can be read two ways is refused."""

import re
from datetime import date, datetime
from typing import Any

from nnbsde.errors import InputError
from nnbsde.finance.terms.fields import shown, tidy
from nnbsde.finance.terms.numbers import DecimalMark, number

LONGEST_MATURITY = 100.0  # years; a larger number is more likely a date or a count of days
DAYS_A_YEAR = 365

_MONTHS = "january february march april may june july august september october november december"
_MIDNIGHT = re.compile(r"[ T](0?0:00(:00(\.0+)?)?Z?|12:00(:00)? ?AM)$", re.IGNORECASE)


def calendar_date(value: Any, field: str) -> date | None:
    """The date that `value` spells, or None if it does not look like one."""
    if isinstance(value, date):
        return value.date() if isinstance(value, datetime) else value
    text = _MIDNIGHT.sub("", tidy(value))
    spelled = re.fullmatch(r"(\w+)[-/., ]+(\w+)[-/., ]+(\d+)", text)
    if not isinstance(value, str) or not spelled or re.fullmatch(r"[\d ]+[,.]?\d*", text):
        return None
    parts = [re.sub(r"(?<=\d)(st|nd|rd|th)$", "", part.casefold()) for part in spelled.groups()]
    months = {
        position: str(index + 1)
        for position, part in enumerate(parts)
        for index, month in enumerate(_MONTHS.split())
        if len(part) >= 3 and month.startswith(part)
    }
    parts = [months.get(position, part) for position, part in enumerate(parts)]
    if not all(part.isdecimal() and len(part) <= 4 for part in parts):
        return None
    first, second, third = map(int, parts)
    if len(parts[0]) == 4:
        year, month, day = first, second, third
    elif len(parts[2]) != 4:
        raise InputError(f"{field}: {text!r} has no four-digit year; write it as YYYY-MM-DD")
    elif 1 in months or first > 12 or first == second:
        year, month, day = third, second, first
    elif 0 in months or second > 12:
        year, month, day = third, first, second
    else:
        raise InputError(
            f"{field}: {text!r} is ambiguous; write {third}-{second:02}-{first:02} "
            f"or {third}-{first:02}-{second:02}"
        )
    try:
        return date(year, month, day)
    except ValueError:
        raise InputError(f"{field}: {text!r} is not in the calendar; write YYYY-MM-DD") from None


def years(
    value: Any, field: str, today: date | None, mark: DecimalMark = DecimalMark.LIKELY_POINT
) -> float:
    """A time in years from now, given as a number or as a date (actual days / 365)."""
    if (day := calendar_date(value, field)) is None:
        try:
            time = number(value, field, mark)
        except InputError as error:
            raise InputError(f"{error} (give years, or a date as YYYY-MM-DD)") from None
    elif today is None:
        raise InputError(f"{field} is a date, so the contract needs a valuation_date")
    else:
        time = (day - today).days / DAYS_A_YEAR
    if time < 0:
        raise InputError(f"{field}: {shown(value)} lies in the past; give a later one")
    if time > LONGEST_MATURITY:
        raise InputError(
            f"{field}: {shown(value)} is over {LONGEST_MATURITY:g} years away; "
            "give years, or a date as YYYY-MM-DD"
        )
    return on_calendar(time)


def on_calendar(time: float) -> float:
    """Rounded, so that one date reached by two sums is one point of the time grid."""
    return round(time, 12)
