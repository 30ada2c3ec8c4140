"""Times from today, in years: a bare number, a span such as 90d or 29/365, or a date."""

import math
import re
from datetime import date
from typing import Any

from nnbsde.errors import FieldError
from nnbsde.finance.terms.dates import DateOrder, calendar_date, month_and_number
from nnbsde.finance.terms.fields import folded, shown
from nnbsde.finance.terms.numbers import DecimalMark, number

LONGEST_MATURITY = 100.0  # years; a larger number is more likely a date or a count of days
DAYS_A_YEAR = 365
SAME_DAY = 1e-6  # days; more than the rounding of any time
MOST_DATES = 2000  # each needs a fit, so more would let a mistaken file run for hours

_UNITS_A_YEAR = {"d": DAYS_A_YEAR, "w": DAYS_A_YEAR / 7, "m": 12, "y": 1}
_PART = r"(\d[\d.,]*|\.\d+) ?(d(?:ays?)?|w(?:ks?|eeks?)?|m(?:os?|ths?|onths?)?|y(?:rs?|ears?)?) ?"
_FRACTION = re.compile(r"(0|[1-9]\d{0,4}) ?/ ?([1-9]\d{0,2}(?:\.25)?)")
_SPREADSHEET_DAYS = (36526, 73051)  # as spreadsheets count the years 2000 to 2099
_FORMS = "give years, a span such as 90d, 6M or 29/365, or a date as YYYY-MM-DD"


def years(
    value: Any,
    field: str,
    today: date | None,
    mark: DecimalMark = DecimalMark.LIKELY_POINT,
    order: DateOrder | None = None,
) -> float:
    """A date counts actual days / 365 from `today`."""
    if (day := calendar_date(value, field, order)) is None:
        if month_and_number(value):
            raise FieldError(field, f": {shown(value)} has no year, or no day; write YYYY-MM-DD")
        time = duration(value, field, mark)
    elif today is None:
        raise FieldError(field, " is a date, so the contract needs a valuation_date")
    else:
        time = (day - today).days / DAYS_A_YEAR
    if time < 0:
        raise FieldError(field, f": {shown(value)} lies in the past; give a later one")
    if _SPREADSHEET_DAYS[0] <= time < _SPREADSHEET_DAYS[1]:
        raise FieldError(
            field,
            f": {shown(value)} looks like a spreadsheet's number for a date; "
            "format it as a date, or write YYYY-MM-DD",
        )
    if time > LONGEST_MATURITY:
        raise FieldError(
            field, f": {shown(value)} is over {LONGEST_MATURITY:g} years away; {_FORMS}"
        )
    return on_calendar(time)


def read_date(value: Any, field: str) -> date | None:
    day = None if value is None else calendar_date(value, field)
    if value is not None and day is None:
        raise FieldError(field, f" must be a date, YYYY-MM-DD, not {shown(value)}")
    if day and day.year + LONGEST_MATURITY >= date.max.year:
        raise FieldError(field, f": the year {day.year} is too late; write YYYY-MM-DD")
    return day


def duration(value: Any, field: str, mark: DecimalMark = DecimalMark.LIKELY_POINT) -> float:
    """A bare number of years, or a span."""
    if is_span(text := folded(value)):
        parts = re.findall(_PART, text)
        return sum(number(count, field, mark) / _UNITS_A_YEAR[unit[0]] for count, unit in parts)
    if (ratio := _FRACTION.fullmatch(text)) and _divides_a_year(float(ratio[2])):
        return int(ratio[1]) / float(ratio[2])
    try:
        return number(value, field, mark)
    except FieldError as error:
        raise FieldError(field, f"{error.rest} ({_FORMS})") from None


def span_of(value: Any, field: str) -> float:
    """In years. It must have its unit, since a bare 5 is as likely days."""
    if not is_span(value) or not 0 < (span := duration(value, field)) <= LONGEST_MATURITY:
        raise FieldError(field, f" must be a span such as 5d, 1W, 3M or 1Y, not {shown(value)}")
    return span


def is_span(text: str) -> bool:
    """Whether it is like 90d or 1Y 6M."""
    return bool(re.fullmatch(f"(?:{_PART})+", folded(text)))


def _divides_a_year(parts: float) -> bool:
    """Up to months, weeks, and days by any count. Others, as in 6/18 or 6/27, suggest a date."""
    return parts <= 12 or parts == 52 or 240 <= parts <= 366


def on_calendar(time: float) -> float:
    """Rounded, so that one date reached by two sums is one point of the time grid."""
    return round(time, 12)


def after_days(days: float) -> float:
    return on_calendar(days / DAYS_A_YEAR)


def nearest_day(time: float) -> int:
    """The day to which a time belongs. One at midnight belongs to the day that it ends."""
    return math.ceil(time * DAYS_A_YEAR - 0.5 - SAME_DAY)
