"""Numbers as people type them. One that can be read two ways is refused, and no unit is dropped."""

import math
import re
from collections.abc import Iterable
from enum import Enum, auto
from typing import Any, NamedTuple

from nnbsde.errors import FieldError
from nnbsde.finance.terms.fields import shown, tidy

CURRENCY_SIGNS = "$€£¥"
_CURRENCY = re.compile(rf"(?<![\d.,]) ?[{CURRENCY_SIGNS}] ?| ?[{CURRENCY_SIGNS}](?![\d.,]) ?")
_SHARE = re.compile(r" ?(%|bps?)$", re.IGNORECASE)
_ACCOUNTING_NEGATIVE = re.compile(r"\((.*)\)|(.*\d)-")  # (5) and 5- both mean -5
_GAP_BETWEEN_THOUSANDS = re.compile(r"(?<=\d)[ '\u2019_](?=\d{3}(\D|$))")  # 1 234 and 1'234
_PLAIN = re.compile(r"(?P<sign>[+-]?)(?P<digits>[\d.,]+)(?:[eE](?P<exponent>[+-]?\d+))?")
_NOT_DIGITS_OR_MARKS = re.compile(r"[eE][+-]?\d+$|[^\d.,eE]")  # an exponent, a sign, a unit
_SIMPLE = re.compile(r"[0-9]{1,15}(\.[0-9]{1,2})?")  # as nearly all of a long file's numbers are
_TOO_LARGE = 1e300  # a Python integer can be larger than any float


class DecimalMark(Enum):
    """What is known of the source's decimal mark. It only matters for the likes of 1.234 and
    1,234, where the one mark could equally group thousands."""

    POINT = auto()  # other numbers show it: 1.234 has decimals, and 1,234 is whole
    COMMA = auto()  # the reverse
    LIKELY_POINT = auto()  # as in typed text: 1.234 has decimals, and 1,234 is refused
    UNKNOWN = auto()  # both are refused


class Written(NamedTuple):
    """A number with its unit: `20%` is 0.2 and a share, and `$5` is 5 in the currency `$`."""

    value: float
    is_share: bool = False
    currency: str = ""


def written(value: Any, field: str, mark: DecimalMark = DecimalMark.LIKELY_POINT) -> Written:
    """A finite number, from a Python number or from text such as `-1.5e3`, `20%` or `(1 234,5)`."""
    if isinstance(value, str) and _SIMPLE.fullmatch(value):
        return Written(float(value))
    parsed = Written(math.nan)
    if isinstance(value, str):
        parsed = _from_text(tidy(value), field, mark)
    elif isinstance(value, int | float) and not isinstance(value, bool):
        parsed = Written(float(value) if abs(value) < _TOO_LARGE else math.inf)
    if not math.isfinite(parsed.value) or (parsed.is_share and parsed.currency):
        raise FieldError(field, f" must be a finite number, not {shown(value)}")
    return parsed


def number(value: Any, field: str, mark: DecimalMark = DecimalMark.LIKELY_POINT) -> float:
    """A number that has no unit."""
    if (parsed := written(value, field, mark)).is_share or parsed.currency:
        unit = "a percentage" if parsed.is_share else "an amount of money"
        raise FieldError(field, f": {shown(value)} is {unit}; give a plain number")
    return parsed.value


def amount(value: Any, field: str, mark: DecimalMark = DecimalMark.LIKELY_POINT) -> float:
    """A sum of money, with or without its currency's sign."""
    if (parsed := written(value, field, mark)).is_share:
        raise FieldError(field, f": {shown(value)} is a percentage; give the amount itself")
    return parsed.value


def level(
    value: Any, field: str, spot: float, mark: DecimalMark = DecimalMark.LIKELY_POINT
) -> float:
    """A price of an asset, given as an amount or in percent of its `spot`."""
    parsed = written(value, field, mark)
    if parsed.is_share and tidy(value).startswith("+"):
        raise FieldError(
            field,
            f": {shown(value)} is ambiguous; write {100 + 100 * parsed.value:g}% for a "
            f"rise from the spot, or {100 * parsed.value:g}% for that share of it",
        )
    # 15 digits undo the product's rounding, so that 110% of 100 is 110.
    return float(f"{parsed.value * spot:.15g}") if parsed.is_share else parsed.value


def as_typed(value: float) -> str:
    """Ten digits show any price or quantity as it was typed."""
    return f"{value:z.10g}"


def as_percent(value: float) -> str:
    return f"{as_typed(100 * value)}%"


def as_exact_percent(value: float) -> str:
    """For a term that is read again."""
    return f"{100 * value:.15g}%"


def is_number(text: str) -> bool:
    """Whether `text` spells a number with either decimal mark."""
    if _SIMPLE.fullmatch(text):
        return True
    marks = DecimalMark.POINT, DecimalMark.COMMA
    return any(math.isfinite(_from_text(tidy(text), "", mark).value) for mark in marks)


def evident_mark(text: str) -> str | None:
    """The decimal mark, "." or ",", if the number `text` leaves no doubt about it."""
    digits = _NOT_DIGITS_OR_MARKS.sub("", tidy(text))
    for mark, other in (".,", ",."):
        if digits.count(other) > 1:  # only a thousands separator can repeat
            return mark
        comes_last = digits.count(mark) == 1 and digits.rfind(mark) > digits.rfind(other)
        if comes_last and not _is_grouped(digits, mark):
            return mark
    return None


def _from_text(text: str, field: str, mark: DecimalMark) -> Written:
    """The number that `text` spells, or NaN if it spells none."""
    currency = found[0].strip() if (found := _CURRENCY.search(text)) else ""
    plain, places = _undecorated(_CURRENCY.sub("", text, count=1))
    if not (parts := _PLAIN.fullmatch(plain)):
        return Written(math.nan)
    sign, digits, exponent = parts.groups("")
    point = _decimal_mark_in(digits, mark, has_exponent=bool(exponent))
    if point is None:
        as_whole, as_decimal = re.sub("[.,]", "", digits), digits.replace(",", ".")
        raise FieldError(field, f": {text!r} is ambiguous; write {as_whole} or {as_decimal}0")
    whole, _, decimals = digits.partition(point)
    separator = "." if point == "," else ","
    if separator in whole and not _is_grouped(whole, separator):
        return Written(math.nan)
    try:
        # A percentage shifts the exponent, since dividing by 100 would round a second time.
        power = int(exponent or 0) - places
        value = float(f"{sign}{whole.replace(separator, '')}.{decimals}e{power}")
    except ValueError:
        value = math.nan
    return Written(value, places > 0, currency)


def _undecorated(text: str) -> tuple[str, int]:
    """`text` without what spreadsheets and accountants add, and the decimal places by which its
    unit shifts it: 2 for percent, and 4 for basis points."""
    text = text.lstrip("'")  # a spreadsheet marks text with an apostrophe
    if negative := _ACCOUNTING_NEGATIVE.fullmatch(text):
        text = "-" + (negative[1] or negative[2] or "")
    places = 0 if not (share := _SHARE.search(text)) else 2 if share[1] == "%" else 4
    return _GAP_BETWEEN_THOUSANDS.sub("", _SHARE.sub("", text).strip()), places


def _decimal_mark_in(digits: str, known: DecimalMark, has_exponent: bool) -> str | None:
    """The character that starts the decimals of `digits`, or None if that cannot be told."""
    if digits.isdigit():
        return "."
    if evident := evident_mark(digits):
        return evident
    # What is left is one mark with three digits after it.
    written = "," if "," in digits else "."
    if has_exponent:  # nobody groups thousands in 1,234e5
        return written
    if known is DecimalMark.LIKELY_POINT:
        return "." if written == "." else None
    return {DecimalMark.POINT: ".", DecimalMark.COMMA: ","}.get(known)


def _is_grouped(digits: str, separator: str) -> bool:
    """Whether `digits` is a whole number with `separator` between its thousands."""
    return bool(re.fullmatch(rf"[1-9]\d{{0,2}}({re.escape(separator)}\d{{3}})+", digits))


def fraction(value: Any, field: str, largest_plain: float, what: str = "a rate") -> float:
    """A rate given as 0.2 or as 20%. A bare number above `largest_plain` could be either."""
    parsed, is_share, currency = written(value, field)
    if currency:
        raise FieldError(
            field,
            f": {shown(value)} is an amount of money, but this key takes {what}; "
            "write it as a percentage, such as 2%",
        )
    if abs(parsed) > largest_plain and not is_share:
        raise FieldError(
            field,
            f": {parsed:g} is ambiguous; write {parsed:g}% or {parsed / 100:g}, "
            f"or {parsed * 100:g}% if you do mean that much",
        )
    return parsed


def band(value: Any, field: str, largest_plain: float) -> tuple[float, float]:
    """[low, high], or one number for both."""
    ends = list(value) if isinstance(value, list | tuple) else [value]
    if len(ends) not in (1, 2):
        raise FieldError(
            field,
            f" must be one number or a band [low, high] with decimal points, not {shown(value)}",
        )
    low, high = fraction(ends[0], field, largest_plain), fraction(ends[-1], field, largest_plain)
    if low > high:
        raise FieldError(field, f": the band is reversed; write [{high:g}, {low:g}]")
    return low, high


def evident_decimal_mark(
    texts: Iterable[str], fallback: Iterable[str], delimiter: str | None
) -> DecimalMark:
    """That of a table's `texts` or, if they show none, of its `fallback` cells."""
    marks = _marks(texts) or _marks(fallback)
    if len(marks) == 1:
        return DecimalMark.COMMA if marks == {","} else DecimalMark.POINT
    # Where decimals take a comma, spreadsheets separate the columns with something else.
    return DecimalMark.LIKELY_POINT if delimiter == "," and not marks else DecimalMark.UNKNOWN


def _marks(texts: Iterable[str]) -> set[str | None]:
    return {evident_mark(text) for text in set(texts) if is_number(text)} - {None}
