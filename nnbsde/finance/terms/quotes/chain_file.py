"""Finds the options in a chain's file, as one entry for each, whatever its layout."""

from collections.abc import Iterator
from datetime import date
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from nnbsde.errors import FieldError, InputError
from nnbsde.finance.terms import numbers
from nnbsde.finance.terms.book.columns import IGNORE, Column, key_of
from nnbsde.finance.terms.book.entry import Entry
from nnbsde.finance.terms.book.headings import heading_date
from nnbsde.finance.terms.book.position import TOTAL
from nnbsde.finance.terms.book.reader import Source
from nnbsde.finance.terms.book.symbols import option_symbol
from nnbsde.finance.terms.dates import calendar_date
from nnbsde.finance.terms.fields import folded, shown
from nnbsde.finance.terms.files.tables import Row, Table, read_table
from nnbsde.finance.terms.files.workbook import Uncalculated, require_calculated
from nnbsde.finance.terms.quotes.columns import (
    PRICE_ROLES,
    Layout,
    doubtful_columns,
    is_header,
    layouts,
)
from nnbsde.finance.terms.reading import Reading

MOST_ROWS = 50_000
_MOST_DAYS = 5  # that a note names
_TYPE, _MATURITY = Column("type", "type"), Column("heading", "maturity")


class _Headed(NamedTuple):
    row: Row
    heading: str | None


def chain_entries(source: Source, reading: Reading, key: str) -> tuple[list[Entry], Table]:
    """`key` is the one under which the contract names the file."""
    table, name = _table(source, key), source.file.name
    cells = [row.cells for row in table.body if any(map(_is_a_term, row.cells))]
    halves = layouts(table.header.cells, cells, source.columns, table.place(table.header), key)
    rows, has_sections = _option_rows(table, dict(chain(*halves.values())), reading, name)
    if not rows:
        raise InputError(f"{source.file} has no quotes; add a row")
    ignored = (c.name for layout in halves.values() for _, c in layout if c.role == IGNORE)
    reading.note(f"{name}: ignored columns", [each for each in dict.fromkeys(ignored) if each])
    for layout in halves.values():
        for column, role in doubtful_columns(layout, cells, source.columns):
            reading.doubt(
                "column",
                f"{name}: the column {column!r} is ignored, but may give the {role}. Say which, "
                f"with {key}: {{file: ..., columns: {{{column!r}: {role}}}}} or {IGNORE}.",
            )
    return list(chain(*(_entries(table, each, halves, has_sections) for each in rows))), table


def of_one_day(entries: list[Entry], name: str, reading: Reading) -> list[Entry]:
    """A history holds each option many times. Those of the valuation date count, or the nearest."""
    days = [_quote_date(entry, reading) for entry in entries]
    if not (listed := set(filter(None, days))):
        return entries
    kept = min(listed, key=lambda day: (abs(day - (reading.today or max(listed))), day))
    if reading.today not in (None, kept):
        message = f"{name}: the quotes are of {kept}, but valuation_date is {reading.today}."
        reading.doubt("quote date", f"{message} Their prices may be out of date.")
    others = [str(day) for day in sorted(listed - {kept})]
    reading.note(f"{name}: the quotes of {kept} are used, and not those of", others, _MOST_DAYS)
    return [entry for entry, day in zip(entries, days, strict=True) if day in (None, kept)]


def _quote_date(entry: Entry, reading: Reading) -> date | None:
    for value in entry.values("quote_date"):
        if day := calendar_date(value, f"{entry.where}: quote_date", reading.order):
            return day
        raise FieldError(entry.where, f": quote_date must be a date, not {shown(value)}")
    return None


def _table(source: Source, key: str) -> Table:
    path = source.file
    table = read_table(path, lambda cells: is_header(cells, source.columns), source.sheet, key)
    if table is None:
        raise InputError(
            f"{path} has no header row that nnbsde knows; start it with asset,type,strike,maturity,"
            f"bid,ask, or name its columns with {key}: {{file: ..., columns: {{NAME: bid, ...}}}}"
        )
    if len(table.body) > MOST_ROWS:
        raise InputError(
            f"{path} has {len(table.body):,} rows, over the limit of {MOST_ROWS:,}; "
            "keep those of one day and of the trade's assets"
        )
    if absent := source.columns.keys() - set(map(key_of, table.header.cells)):
        raise FieldError(
            f"{key}.columns",
            f" names {min(absent)!r}, but {table.place(table.header)} has no such column",
        )
    return table


def _option_rows(
    table: Table, columns: dict[int, Column], reading: Reading, name: str
) -> tuple[list[_Headed], bool]:
    """And whether the file has headings between them. A date above all may be the download's."""
    heading = heading_date(table.title[-1].cells) if table.title else None
    rows, remarks, has_sections = [], [], False
    places = [
        i for i, column in columns.items() if column.role in ("asset", "strike", *PRICE_ROLES)
    ]
    labels = [i for i, column in columns.items() if column.role in (IGNORE, "maturity", "type")]
    for row in table.body:
        cells = [*row.cells, *[""] * len(table.header.cells)]
        is_option = any(_is_a_term(cells[i]) for i in places) and not cells[0].startswith("#")
        dates = (heading_date([cell]) for cell in cells[: 2 * (not is_option)])
        if day := heading_date(row.cells) or next(filter(None, dates), None):
            heading, has_sections = day, True
        elif not is_option or any(TOTAL.fullmatch(folded(cells[i])) for i in labels[:1]):
            remarks += [f"{table.unit} {row.line}"] * (row.cells != table.header.cells)
        elif any(row.cells[len(table.header.cells) :]):
            raise InputError(
                f"{table.place(row)} has a value under no column; quote numbers that hold a comma"
            )
        else:
            rows.append(_Headed(row, heading))
    reading.note(f"{name}: left out as no quote", remarks)
    return rows, has_sections


@lru_cache(maxsize=4096, typed=True)  # a chain's first column repeats a few dates
def _is_a_term(cell: str) -> bool:
    return bool(option_symbol(cell) or numbers.is_number(cell) or isinstance(cell, Uncalculated))


def _entries(
    table: Table, headed: _Headed, halves: dict[str | None, Layout], has_sections: bool
) -> Iterator[Entry]:
    cells = [*headed.row.cells, *[""] * len(table.header.cells)]
    for kind, layout in halves.items():
        pairs = [(column, cells[i]) for i, column in layout if column.role != IGNORE]
        where = table.place(headed.row) + (f" ({kind})" if kind else "")
        require_calculated((cell for _, cell in pairs), where)
        entry = Entry(where, pairs + [(_TYPE, kind)] * bool(kind), headed.heading)
        is_undated = has_sections and not entry.values("maturity")
        yield entry.adding(_MATURITY, headed.heading) if is_undated else entry
