"""Reads a table of implied volatilities: strike by expiry, the other way round, or one to a row."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

from nnbsde.errors import FieldError, InputError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.book.columns import IGNORE, Column, column_named, key_of
from nnbsde.finance.terms.book.entry import Entry, is_blank
from nnbsde.finance.terms.book.reader import Source, decimal_mark
from nnbsde.finance.terms.book.tables import Row, Table
from nnbsde.finance.terms.book.workbook import require_calculated
from nnbsde.finance.terms.dates import evident_order, is_date
from nnbsde.finance.terms.numbers import DecimalMark
from nnbsde.finance.terms.reading import LARGEST_PLAIN_VOLATILITY, Reading
from nnbsde.finance.terms.surface.points import Point
from nnbsde.finance.terms.times import is_span

MOST_POINTS = 50_000
INLINE_KEYS = ("expiries", "strikes", "volatilities")
STRIKE_UNITS = ("price", "spot", "forward")
_AT_THE_MONEY = "atm"
_VOLATILITY = re.compile("(mid|mark)?(iv|ivol|(imp|implied)?vol(atility)?|sigma)(mid|pct)?")
# Words in the corner of a table, or above a column.
_AXES = re.compile(
    r"(?P<strike>strike|money|\bk\b)|(?P<maturity>expir|matur|tenor|term|day|dte|month|year|\bt\b)"
)
_SHARE_OF = {
    "forward": re.compile(r"forward|fwd|/ ?f\b"),
    "spot": re.compile(r"money|%|spot|/ ?s\b"),
}
_UNREAD = re.compile(r"delta|\blog|\bln\b|variance")
_TIME_UNIT = re.compile(r"(d)(?:ays|te)|(w)eeks|(m)onths")


def is_header(cells: Sequence[str], given: Mapping[str, str]) -> bool:
    filled = [cell for cell in cells if cell]
    n_labels = sum(map(_is_label, filled))
    is_named = bool(filled and _AXES.search(fields.folded(filled[0])))
    is_matrix = n_labels > max(len(filled) / 2, 1) or (is_named and n_labels == len(filled) - 1 > 0)
    return is_matrix or _is_long(cells, given)


def file_points(
    table: Table,
    source: Source,
    unit: str | None,
    name: str,
    forward: Callable[[float], float],
    reading: Reading,
) -> list[Point]:
    """`name` is the asset's, and `unit` one of `STRIKE_UNITS` if the contract gives it."""
    if _is_long(table.header.cells, source.columns):
        entries = _long_entries(table, source.columns, name)
    else:
        entries = list(_matrix_entries(table, forward(0), reading))
    # No volatility has thousands, so a mark in one is the decimal mark.
    marks = {
        mark for e in entries for text in e.values("volatility") for mark in ".," if mark in text
    }
    mark = decimal_mark(entries, table.delimiter, ("strike", "maturity"))
    if len(marks) == 1:
        mark = DecimalMark.COMMA if marks == {","} else DecimalMark.POINT
    order = source.dates or evident_order(c for r in [table.header, *table.body] for c in r.cells)
    return _points(entries, table.source, unit, forward, replace(reading, mark=mark, order=order))


def inline_points(
    stated: Mapping[str, Any],
    where: str,
    forward: Callable[[float], float],
    reading: Reading,
) -> list[Point]:
    expiries, strikes, rows = (stated[key] for key in INLINE_KEYS)
    is_nested = all(isinstance(each, list) for each in (expiries, strikes, rows))
    shape = [isinstance(row, list) and len(row) for row in rows] if is_nested else None
    if not is_nested or shape != [len(strikes)] * len(expiries):
        raise FieldError(
            where,
            ": volatilities must have a row for each of the expiries, and one for each strike",
        )
    columns = [Column(role, role) for role in ("maturity", "strike", "volatility")]
    entries = [
        Entry(f"{where}, {_cell(expiry, strike)}", list(zip(columns, cells, strict=True)))
        for expiry, row in zip(expiries, rows, strict=True)
        for strike, volatility in zip(strikes, row, strict=True)
        for cells in [(expiry, strike, volatility)]
    ]
    return _points(entries, where, "price", forward, reading)


def _is_time(cell: str) -> bool:
    return is_span(cell) or is_date(cell)


def _is_label(cell: str) -> bool:
    return _is_time(cell) or numbers.is_number(cell) or fields.folded(cell) == _AT_THE_MONEY


def _cell(expiry: Any, strike: Any) -> str:
    return f"strike {fields.tidy(strike)} at {fields.tidy(expiry)}"


def _long_columns(cells: Sequence[str], given: Mapping[str, str]) -> list[Column]:
    """A name that only suggests an axis, as DTE does, counts if no column is known to hold it."""
    known = [column_named(name, given) for name in cells]
    roles = {column.role for column in known}

    def completed(column: Column) -> Column:
        name, axis = column.name, _AXES.match(fields.folded(column.name))
        if key_of(name) in given:
            return column
        if _VOLATILITY.fullmatch(key_of(name)):
            return Column(name, "volatility")
        if axis and axis.lastgroup not in roles:
            return Column(name, axis.lastgroup, _time_unit(name) * (axis.lastgroup == "maturity"))
        return column

    return list(map(completed, known))


def _is_long(cells: Sequence[str], given: Mapping[str, str]) -> bool:
    return {"strike", "maturity", "volatility"} <= {c.role for c in _long_columns(cells, given)}


def _long_entries(table: Table, given: Mapping[str, str], name: str) -> list[Entry]:
    """Of a table on several assets, only this one's."""
    columns = _long_columns(table.header.cells, given)
    roles = [column.role for column in columns]
    if twice := [role for role in ("strike", "volatility") if roles.count(role) > 1]:
        raise FieldError(
            table.place(table.header),
            f": two columns give the {twice[0]}; leave one out with columns: {{NAME: {IGNORE}}}",
        )
    entries = [Entry(table.place(r), list(zip(columns, r.cells, strict=False))) for r in table.body]
    return [e for e in entries if key_of(name) in map(key_of, e.values("asset"))] or entries


def _matrix_entries(table: Table, spot: float, reading: Reading) -> Iterator[Entry]:
    header, where = table.header.cells, table.place(table.header)
    rows = [row for row in table.body if _is_data([cell for cell in row.cells if cell])]
    first = min((next(i for i, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    corner = header[first] if first < len(header) else ""
    places = [i for i, cell in enumerate(header) if i > first and _is_label(cell)]
    others = [cell for i, cell in enumerate(header) if i > first and cell and i not in places]
    reading.note(f"{Path(table.source).name}: ignored columns", others)
    for slip in (other for other in others if re.search(r"\d", other)):
        reading.doubt("column", f"{where}: {slip!r} is no strike or expiry, so it is left out.")
    across, down = [header[i] for i in places], [row.cells[first] for row in rows]
    has_strikes_down = _has_strikes_down(corner, down, across, spot, where) if rows else True
    columns = Column(corner, "maturity", _time_unit(corner)), Column(corner, "strike")
    for row, label in zip(rows, down, strict=True):
        _require_within(row, header, table)
        for i in (i for i in places if i < len(row.cells)):
            terms = (header[i], label) if has_strikes_down else (label, header[i])
            cells = [*zip(columns, terms, strict=True), (Column("", "volatility"), row.cells[i])]
            yield Entry(f"{table.place(row)} ({_cell(*terms)})", cells)


def _is_data(cells: list[str]) -> bool:
    """A remark under the table may hold one number or date, but does not start with it."""
    return _is_label(cells[0]) or sum(map(_is_label, cells)) > 1


def _require_within(row: Row, header: list[str], table: Table) -> None:
    if any(row.cells[len(header) :]):
        raise InputError(
            f"{table.place(row)} has more values than the header has names; start the header with "
            "the word strike or expiry, and quote numbers that hold a comma"
        )


def _has_strikes_down(
    corner: str, down: list[str], across: list[str], spot: float, where: str
) -> bool:
    """By the first sign that tells the two axes apart."""

    def holds_spot(labels: list[str]) -> bool:
        plain = (each.replace(",", ".") for each in labels if re.fullmatch(r"\d*[.,]?\d+", each))
        values = list(map(float, plain))
        return bool(values) and min(values) <= spot <= max(values)

    def has_shares(labels: list[str]) -> bool:
        return any("%" in each or fields.folded(each) == _AT_THE_MONEY for each in labels)

    has_times = [any(map(_is_time, labels)) for labels in (down, across)]
    if all(has_times):
        raise FieldError(where, ": both axes hold times; a table by delta must be given by strike")
    if any(has_times):
        return has_times[1]
    for sign in (has_shares, holds_spot):
        if sign(down) != sign(across):
            return sign(down)
    if named := _AXES.search(fields.folded(corner)):
        return named.lastgroup == "strike"
    raise FieldError(
        where,
        ": cannot tell the strikes from the expiries; write strike or expiry in the corner, "
        "for what the rows hold",
    )


def _time_unit(name: str) -> str:
    return "".join(unit.groups("")) if (unit := _TIME_UNIT.search(fields.folded(name))) else ""


def _points(
    entries: list[Entry],
    where: str,
    unit: str | None,
    forward: Callable[[float], float],
    reading: Reading,
) -> list[Point]:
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
    if not (given := [each for each in entry.values(role) if not is_blank(each)]):
        raise FieldError(entry.where, f": the {role} is missing; add it")
    return given[0]


def _strike(entry: Entry, reading: Reading) -> numbers.Written:
    if fields.folded(given := _term(entry, "strike")) == _AT_THE_MONEY:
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
