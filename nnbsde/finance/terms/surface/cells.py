"""Reads the expiry, the strike and the volatility of each of a table's cells, in their units."""

import re
from collections.abc import Callable
from statistics import median
from typing import Any

from nnbsde.errors import FieldError, InputError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.book.entry import Entry
from nnbsde.finance.terms.files.workbook import require_calculated
from nnbsde.finance.terms.reading import LARGEST_PLAIN_VOLATILITY, Reading
from nnbsde.finance.terms.surface.points import Point

AT_THE_MONEY = "atm"
STRIKE_UNITS = ("price", "spot", "forward")
MOST_POINTS = 50_000
_SHARE_OF = {
    "forward": re.compile(r"forward|fwd|/ ?f\b"),
    "spot": re.compile(r"money|spot|/ ?s\b|^(?!.*vol).*%"),
}
_UNREAD = re.compile(r"delta|\blog|\bln\b|variance")


def read_points(
    entries: list[Entry],
    where: str,
    unit: str | None,
    forward: Callable[[float], float],
    reading: Reading,
) -> list[Point]:
    """`unit` is one of `STRIKE_UNITS` if it is known, and `forward` gives that to any expiry."""
    if len(entries) > MOST_POINTS:
        raise InputError(f"{where} has {len(entries):,} values, over the limit of {MOST_POINTS:,}")
    read = []
    for entry in entries:
        require_calculated((cell for _, cell in entry.cells), entry.where)
        if given := entry.values("volatility"):
            volatility = numbers.written(given[0], f"{entry.where}: volatility", reading.mark)
            if volatility.value < 0:
                raise FieldError(entry.where, ": a volatility must not be negative")
            expiry = reading.signed_time(_term(entry, "maturity"), f"{entry.where}: expiry")
            if volatility.value > 0 and expiry > 0:  # exports write 0 for none
                read.append((entry, expiry, _strike(entry, reading), volatility))
    if not read:
        return []
    bare = [volatility.value for *_, volatility in read if not volatility.is_share]
    divisor = 100 if bare and median(bare) > LARGEST_PLAIN_VOLATILITY else 1
    label = next(column.name for column, _ in read[0][0].cells if column.role == "strike")
    plain = [strike.value for _, _, strike, _ in read if not strike.is_share]
    unit, scale = _strike_unit(unit, fields.folded(label), plain, forward(0), where, reading)
    points = []
    for entry, expiry, strike, volatility in read:
        share = strike.value / (1 if strike.is_share else scale)
        is_price = unit == "price" and not strike.is_share
        level = strike.value if is_price else share * forward(expiry * (unit == "forward"))
        quoted = volatility.value / (1 if volatility.is_share else divisor)
        points.append(Point(expiry, float(f"{level:.12g}"), quoted, quoted, entry.where))
    return points


def _term(entry: Entry, role: str) -> Any:
    if not (given := entry.values(role)):
        raise FieldError(entry.where, f": the {role} is missing; add it")
    return given[0]


def _strike(entry: Entry, reading: Reading) -> numbers.Written:
    if fields.folded(given := _term(entry, "strike")) == AT_THE_MONEY:
        return numbers.Written(1.0, is_share=True)
    if (strike := numbers.written(given, f"{entry.where}: strike", reading.mark)).value <= 0:
        raise FieldError(entry.where, ": a strike must be above zero, as a price or like 90%")
    return strike


def _strike_unit(
    unit: str | None, label: str, plain: list[float], spot: float, where: str, reading: Reading
) -> tuple[str, float]:
    """One of `STRIKE_UNITS`, and the `plain` number that stands for all of a share."""
    if unit is None and (unread := _UNREAD.search(label)):
        raise InputError(
            f"{where}: its label says {unread[0]}; give volatilities by strike, like 95 or 95%"
        )
    unit = unit or next((name for name, words in _SHARE_OF.items() if words.search(label)), None)
    if not plain:
        return unit if unit == "forward" else "spot", 1
    scale = 100 if median(plain) > 10 else 1
    if unit is None and not min(plain) <= spot <= max(plain) and min(plain) < scale < max(plain):
        reading.doubt(
            "strike",
            f"{where}: the strikes lie around {scale}, and not around the spot of {spot:.10g}, so "
            "they are read as shares of it. Say which, with strikes: spot or strikes: price.",
        )
        return "spot", scale
    return unit or "price", scale
