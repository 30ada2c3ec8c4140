"""Reads a table of implied volatilities: strike by expiry, the other way round, or one to a row."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from nnbsde.errors import FieldError, InputError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.book.columns import IGNORE, Column, column_named, key_of
from nnbsde.finance.terms.book.entry import Entry
from nnbsde.finance.terms.book.reader import Source, decimal_mark
from nnbsde.finance.terms.dates import evident_order, is_date
from nnbsde.finance.terms.files.tables import Row, Table
from nnbsde.finance.terms.numbers import DecimalMark
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.surface.cells import AT_THE_MONEY, read_points
from nnbsde.finance.terms.surface.points import Point
from nnbsde.finance.terms.times import is_span

INLINE_KEYS = ("expiries", "strikes", "volatilities")
_VOLATILITY = re.compile("(mid|mark)?(iv|ivol|(imp|implied)?vol(atility)?|sigma)(mid|pct)?")
# Words in the corner of a table, or above a column.
_AXES = re.compile(
    r"(?P<strike>strike|money|\bk\b)|(?P<maturity>expir|matur|tenor|term|day|dte|month|year|\bt\b)"
)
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
    """`name` is the asset's. The other arguments are those of `read_points`."""
    if _is_long(table.header.cells, source.columns):
        entries = _long_entries(table, source.columns, name, reading)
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
    return read_points(
        entries, table.source, unit, forward, replace(reading, mark=mark, order=order)
    )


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
    return read_points(entries, where, "price", forward, reading)


def _is_time(cell: str) -> bool:
    return is_span(cell) or is_date(cell)


def _is_label(cell: str) -> bool:
    return _is_time(cell) or numbers.is_number(cell) or fields.folded(cell) == AT_THE_MONEY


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


def _long_entries(
    table: Table, given: Mapping[str, str], name: str, reading: Reading
) -> list[Entry]:
    """Of a table on several assets, only this one's."""
    columns = _long_columns(table.header.cells, given)
    roles = [column.role for column in columns]
    if twice := [role for role in ("strike", "volatility") if roles.count(role) > 1]:
        raise FieldError(
            table.place(table.header),
            f": two columns give the {twice[0]}; leave one out with columns: {{NAME: {IGNORE}}}",
        )
    entries = [Entry(table.place(r), list(zip(columns, r.cells, strict=False))) for r in table.body]
    own = [entry for entry in entries if key_of(name) in map(key_of, entry.values("asset"))]
    if not own and any(entry.values("asset") for entry in entries):
        reading.doubt("surface", f"{table.source}: no row names {name}, so all rows are used.")
    return own or entries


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
        return any("%" in each or fields.folded(each) == AT_THE_MONEY for each in labels)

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
