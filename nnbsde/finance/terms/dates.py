"""Calendar dates as people type them. One that can be read two ways is refused."""

import re
from collections.abc import Iterable
from datetime import date, datetime
from enum import Enum
from functools import lru_cache
from typing import Any

from nnbsde.errors import FieldError
from nnbsde.finance.terms.fields import folded, tidy

_MONTHS = "january february march april may june july august september october november december"
_CENTURY = 2000  # of a year written with two digits; nothing priced here lies in the 1900s
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
# Times count in whole days. With a zone, any hour but midnight could mean the next day.
_TIME_OF_DAY = re.compile(r",?[ t](\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?|00:00(:00(\.0+)?)?z)$")
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        r"((?:19|20|21)\d\d)(\d\d)(\d\d)(?:\.0)?",  # 20270618, also as a data frame writes it
        r"(\d\d?)([a-z]{3})(\d\d|\d{4})",  # 18JUN27
        r"(?![\d ]+[,.]?\d*$)(\w+)[-/., ]+(\w+)[-/., ]+'?(\d+)",  # but not the number 1 234,5
    )
]
_NO_YEAR = re.compile(
    r"(?P<month>[a-z]{3,9})[-. ]*(?P<day>\d\d?)|(?P<early_day>\d\d?)[- ]?(?P<late_month>[a-z]{3,9})"
)
_NUMERIC_DATE = re.compile(r"(?<![\w./-])\d\d?([-/.])\d\d?\1(?:\d{4}|\d\d)(?![\w/-]|\.\d)")


class DateOrder(Enum):
    """How a date that is all numbers is read."""

    DAY_FIRST = "day/month/year"
    MONTH_FIRST = "month/day/year"
    YEAR_FIRST = "year/month/day"


def calendar_date(value: Any, field: str, order: DateOrder | None = None) -> date | None:
    """The date that `value` spells, or None if it does not look like one.

    `order` decides for a date such as 03/04/2027, which is refused without it.
    """
    if isinstance(value, date):
        return value.date() if isinstance(value, datetime) else value
    if not isinstance(value, str | int) or (readings := _readings(tidy(value))) is None:
        return None
    if not readings:
        raise FieldError(field, f": {tidy(value)!r} is not in the calendar; write YYYY-MM-DD")
    if order in readings:
        return readings[order]
    if len(days := sorted(set(readings.values()))) > 1:
        choices = " or ".join(day.isoformat() for day in days)
        raise FieldError(field, f": {tidy(value)!r} is ambiguous; write {choices}")
    return days[0]


def read_order(stated: Any, field: str) -> DateOrder | None:
    orders = {order.value: order for order in DateOrder}
    if stated is not None and folded(stated) not in orders:
        raise FieldError(field, f" must be one of {', '.join(orders)}")
    return orders.get(folded(stated))


def is_date(text: str) -> bool:
    return bool(_readings(tidy(text)))


def month_and_number(value: Any) -> tuple[int, int] | None:
    """Those of a date that is not whole, such as Dec 17, whose number may be a day or a year."""
    if not isinstance(value, str) or not (found := _NO_YEAR.fullmatch(_bare(value))):
        return None
    month = _month_number(found["month"] or found["late_month"])
    return (int(month), int(found["day"] or found["early_day"])) if month else None


@lru_cache(maxsize=4096)
def _bare(text: str) -> str:
    return _TIME_OF_DAY.sub("", _WEEKDAY.sub("", text.casefold().lstrip("'")))


def evident_order(texts: Iterable[str]) -> DateOrder | None:
    """The one order in which every all-number date inside `texts` can be read, if there is one."""
    orders = set(DateOrder)
    for text in texts:
        for found in _NUMERIC_DATE.finditer(text):
            orders &= set(_readings(found[0]) or orders)
    return orders.pop() if len(orders) == 1 else None


@lru_cache(maxsize=4096)  # a book repeats a few dates
def _readings(text: str) -> dict[DateOrder, date] | None:
    """Each date that `text` can mean; None if it is not shaped like a date."""
    text = _bare(text)
    spelled = next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)
    if spelled is None:
        return None
    parts = [re.sub(r"(?<=\d)(st|nd|rd|th)$", "", part) for part in spelled.groups()]
    named = [_month_number(part) for part in parts]
    first, second, third = parts = [month or part for month, part in zip(named, parts, strict=True)]
    if not all(part.isdecimal() and len(part) <= 4 for part in parts):
        return None
    spellings = {}
    # Only with hyphens does a two-digit year ever come first, as in 27-06-18.
    if len(first) == 4 or re.fullmatch(r"\d\d-\d\d-\d\d", text):
        spellings[DateOrder.YEAR_FIRST] = first, second, third
    if len(first) <= 2 and len(third) in (2, 4):
        if not named[0]:
            spellings[DateOrder.DAY_FIRST] = third, second, first
        if not named[1]:
            spellings[DateOrder.MONTH_FIRST] = third, first, second
    days = {order: _day(*spelling) for order, spelling in spellings.items()}
    return {order: day for order, day in days.items() if day}


def _month_number(word: str) -> str | None:
    months = enumerate(_MONTHS.split(), 1)
    return next((str(n) for n, month in months if len(word) >= 3 and month.startswith(word)), None)


def _day(year: str, month: str, day: str) -> date | None:
    try:
        return date(int(year) + _CENTURY * (len(year) == 2), int(month), int(day))
    except ValueError:
        return None
