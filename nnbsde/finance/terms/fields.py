"""Numbers, dates and names, as people type them. What is ambiguous is refused."""

import math
import re
import reprlib
import unicodedata
from collections.abc import Collection, Mapping
from datetime import date, datetime
from typing import Any

from nnbsde.errors import InputError, unknown

LONGEST_MATURITY = 100.0  # years
DAYS_A_YEAR = 365

_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2011", "---", "\u200b\u200e\u200f\ufeff")
_MONTHS = "january february march april may june july august september october november december"
_MIDNIGHT = re.compile(r"[ T](0?0:00(:00(\.0+)?)?Z?|12:00(:00)? ?AM)$", re.IGNORECASE)
_GROUPS = r"[1-9]\d{0,2}(%s\d{3})+"


def tidy(text: object) -> str:
    """`text` with one spelling for accents, minus signs and spaces."""
    return " ".join(unicodedata.normalize("NFC", str(text)).translate(_TYPOGRAPHY).split())


def folded(text: object) -> str:
    """The form in which names are compared: any letter case is the same name."""
    return tidy(text).casefold()


def keyword(text: object) -> str:
    return re.sub(r"[ -]", "_", folded(text))


def shown(value: object) -> str:
    return reprlib.repr(value)


def mapping(
    value: Any, field: str, keys: Collection[str], required: Collection[str] = ()
) -> dict[str, Any]:
    """`value` with its keys in their standard spelling; unknown or missing ones are refused."""
    if not isinstance(value, Mapping):
        raise InputError(f"{field} must be a mapping of {', '.join(keys)}, not {shown(value)}")
    found: dict[str, Any] = {}
    for key, entry in value.items():
        if keyword(key) not in keys:
            comma = ". Inside {...} write decimals with a point" if str(key)[:1].isdigit() else ""
            raise InputError(f"{field}: {unknown('key', key, keys)}{comma}")
        if keyword(key) in found:
            raise InputError(f"{field}: {keyword(key)} is given twice; keep one")
        found[keyword(key)] = entry
    for key in required:
        if found.get(key) is None:
            raise InputError(f"{field}: {key} is missing; add it")
    return {key: entry for key, entry in found.items() if entry is not None}


def decimal_mark(text: str) -> str | None:
    """The decimal mark, if `text` is a number that leaves no doubt about it."""
    digits = re.sub(r"[eE][+-]?\d+$|[^\d.,eE]", "", tidy(text))
    for mark, other in (".,", ",."):
        if digits.count(other) > 1:
            return mark
        last = digits.rfind(mark) > digits.rfind(other) and digits.count(mark) == 1
        if last and not re.fullmatch(_GROUPS % re.escape(mark), digits):
            return mark
    return None


def number(value: Any, field: str, mark: str | None = ".") -> float:
    """A finite number. `mark` says what the point in 1.234 means: "." or "," or None if unknown.

    1,234 is only read when `mark` is "," or, doubled as "..", is known to be the point.
    """
    parsed = math.nan
    if isinstance(value, str):
        parsed = _number_from_text(tidy(value), field, mark)
    elif isinstance(value, int | float) and not isinstance(value, bool):
        parsed = float(value) if abs(value) < 1e300 else math.inf
    if not math.isfinite(parsed):
        raise InputError(f"{field} must be a finite number, not {shown(value)}")
    return parsed


def _number_from_text(text: str, field: str, mark: str | None) -> float:
    body = re.sub(r" ?[$€£¥] ?", "", text).lstrip("'")
    if bracketed := re.fullmatch(r"\((.*)\)|(.*\d)-", body):
        body = "-" + (bracketed[1] or bracketed[2] or "")
    percent = body.endswith("%")
    body = re.sub(r"(?<=\d)[ '\u2019_](?=\d{3}(\D|$))", "", body.removesuffix("%").strip())
    parts = re.fullmatch(r"([+-]?)([\d.,]+)([eE][+-]?\d+)?", body)
    if not parts:
        return math.nan
    sign, digits, exponent = parts.groups("")
    point = decimal_mark(digits)
    if point is None and not digits.isdigit():
        if exponent:
            point = "," if "," in digits else "."
        elif mark is None or (mark == "." and "," in digits):
            whole, decimal = re.sub("[.,]", "", digits), digits.replace(",", ".")
            raise InputError(f"{field}: {text!r} is ambiguous; write {whole} or {decimal}0")
        else:
            point = mark[0]
    separator = "." if point == "," else ","
    whole, _, decimals = digits.partition(point or ".")
    if separator in whole and not re.fullmatch(_GROUPS % re.escape(separator), whole):
        return math.nan
    try:
        shifted = int(exponent[1:] or 0) - 2 * percent
        return float(f"{sign}{whole.replace(separator, '')}.{decimals}e{shifted}")
    except ValueError:
        return math.nan


def fraction(value: Any, field: str, largest_plain: float) -> float:
    """A rate given as 0.2 or as 20%. A bare number above `largest_plain` could be either."""
    parsed = number(value, field)
    if abs(parsed) > largest_plain and not str(value).strip().endswith("%"):
        raise InputError(
            f"{field}: {parsed:g} is ambiguous; write {parsed:g}% or {parsed / 100:g}, "
            f"or {parsed * 100:g}% if you do mean that much"
        )
    return parsed


def band(value: Any, field: str, largest_plain: float) -> tuple[float, float]:
    """[low, high], or one number for both."""
    ends = list(value) if isinstance(value, list | tuple) else [value]
    if len(ends) not in (1, 2):
        raise InputError(
            f"{field} must be one number or a band [low, high] with decimal points, "
            f"not {shown(value)}"
        )
    low, high = fraction(ends[0], field, largest_plain), fraction(ends[-1], field, largest_plain)
    if low > high:
        raise InputError(f"{field}: the band is reversed; write [{high:g}, {low:g}]")
    return low, high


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


def years(value: Any, field: str, today: date | None, mark: str | None = ".") -> float:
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
