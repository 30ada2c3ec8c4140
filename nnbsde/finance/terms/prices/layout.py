"""Finds the dates, the names and each name's prices among a table's columns."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile, zip_longest
from pathlib import Path

from nnbsde.errors import InputError
from nnbsde.finance.terms.dates import is_date
from nnbsde.finance.terms.fields import folded, is_blank
from nnbsde.finance.terms.files.frames import Frame
from nnbsde.finance.terms.files.tables import Row, Table, read_table
from nnbsde.finance.terms.files.workbook import require_calculated
from nnbsde.finance.terms.numbers import DecimalMark, evident_decimal_mark

# Headings count by their letters alone, and the earlier of two synonyms wins.
_DATES = (
    *("date", "dates", "tradedate", "pricedate", "observationdate", "datum", "data"),
    *("datetime", "timestamp", "day", "time"),
)
_NAMES = "ticker", "symbol", "asset", "underlying", "instrument", "stock", "name"
_LEVELS = *_NAMES, "price", "date"  # which label a row of headings
_FIELDS = {
    "adjusted": ("adjclose", "adjustedclose", "closeadj", "adjclosingprice", "adjusted"),
    "close": ("close", "closelast", "closeprice", "pxlast", "zamkniecie", "last", "price"),
    "low": ("low", "pxlow", "najnizszy"),
    "high": ("high", "pxhigh", "najwyzszy"),
    "other": ("open", "volume", "dividends", "stocksplits", "capitalgains"),
}
_FIELD_OF = {word: field for field, words in _FIELDS.items() for word in words}
_MISSING = ".", "#n/a", "#n/a n/a"
_SAMPLE = 20_000  # cells, which show the decimal mark if any do

Prices = dict[str, dict[str, str]]
"""One row's cells, by name and then by "adjusted", "close", "low" or "high"."""


@dataclass(frozen=True)
class Layout:
    table: Table
    date: int
    time: int | None  # the column of the time of day, if that has its own
    name: int | None  # in a long table, the column that says whose row it is
    columns: dict[tuple[str, str], int]  # by name and field; the name is empty unless it is wide
    width: int

    def rows(self) -> Iterator[tuple[Row, str, Prices]]:
        """Each that has a price, with its date as written."""
        for row in self.table.body:
            if any(row.cells[self.width :]):
                raise InputError(
                    f"{self.table.place(row)} has more cells than the header; put a number with a "
                    "comma in quotes"
                )
            cells, prices = row.cells + [""] * (self.width - len(row.cells)), Prices()
            for (name, field), i in self.columns.items():
                if not _is_missing(cells[i]):
                    own = name if self.name is None else cells[self.name]
                    prices.setdefault(own, {})[field] = cells[i]
            used = (cells[i] for i in (self.date, *self.columns.values()))
            require_calculated(used, self.table.place(row))
            if prices and row.cells != self.table.header.cells:  # as where files were joined
                time = "" if self.time is None else cells[self.time]
                time = re.sub(r"^(\d\d?)(\d\d)(\d\d)$", r"\1:\2:\3", time)
                yield row, f"{cells[self.date]} {time * (':' in time)}".strip(), prices

    def decimal_mark(self) -> DecimalMark:
        body, columns = self.table.body, self.columns.values()
        rows = body[:: 1 + len(body) * len(columns) // _SAMPLE]
        cells = (row.cells[i] for row in rows for i in columns if i < len(row.cells))
        return evident_decimal_mark(cells, (), self.table.delimiter)


def read_layout(path: Path | Frame, key: str, sheet: str | None = None) -> Layout:
    """`key` is the one under which the user named the file."""
    if (table := read_table(path, _is_header, sheet, key)) is None:
        raise InputError(f"{path} has no header row that nnbsde knows; start it like date,ACME")
    table = _with_one_header(table)
    headings = table.header.cells
    words = list(map(_letters, headings))
    date = _first(_DATES, words) or 0
    time = words.index("time") if "time" in words and words[date] != "time" else None
    # LOW and OPEN are tickers too, but not beside a close.
    has_fields = any(_FIELD_OF.get(word) in ("close", "adjusted") for word in words)
    name = _first(_NAMES, words) if has_fields else None
    columns: dict[tuple[str, str], int] = {}
    for i, heading in enumerate(headings):
        if twice := heading and folded(heading) in map(folded, headings[:i]) and heading:
            raise InputError(f"{table.place(table.header)}: {twice!r} is given twice; keep one")
        if heading and i not in (date, time) and not has_fields:
            columns.setdefault(_name_and_field(heading), i)
    for field, synonyms in _FIELDS.items() if has_fields else ():
        if (found := _first(synonyms, words)) is not None:
            columns["", field] = found
    columns = {place: i for place, i in columns.items() if place[1] != "other"}
    return Layout(table, date, time, name, columns, len(headings))


def joined_heading(one: str, other: str) -> str:
    """Of a column under two rows of headings, of which either may be the name."""
    is_field_first = _letters(one) in _FIELD_OF and not (
        _letters(other) in _FIELD_OF and other != other.upper()
    )
    return (f"{other} {one}" if is_field_first else f"{one} {other}").strip()


def _is_header(cells: list[str]) -> bool:
    if len(cells) < 2 or any(map(is_date, cells)):
        return False
    is_index = not cells[0] and all(cells[1:])  # as a DataFrame writes its dates
    return is_index or any(_letters(cell) in _DATES for cell in cells)


def _with_one_header(table: Table) -> Table:
    """pandas, and so yfinance, puts the fields and the names in two rows above the dates."""
    leading = [*takewhile(lambda row: _letters(row.cells[0]) in ("", *_LEVELS), table.body[:2])]
    levels = [row.cells for row in (*table.title, table.header, *leading) if any(row.cells[1:])]
    if len(levels := levels[-2:]) < 2 or _letters(levels[0][0]) not in ("", *_LEVELS):
        return table
    if not any(all(_letters(cell) in ("", *_FIELD_OF) for cell in each[1:]) for each in levels):
        return table
    headings, merged = ["date"], ""
    for one, other in zip_longest(levels[0][1:], levels[1][1:], fillvalue=""):
        headings.append(joined_heading(merged := one or merged, other))  # as in a workbook
    header = table.header._replace(cells=headings)
    return table._replace(header=header, body=table.body[len(leading) :])


def _name_and_field(heading: str) -> tuple[str, str]:
    """From ACME, "ACME Adj Close", ACME.Close or Close_ACME."""
    for gap in re.finditer(r"[ ._]+", heading):
        if field := _FIELD_OF.get(_letters(heading[gap.end() :])):
            return heading[: gap.start()], field
    for gap in reversed(list(re.finditer("_", heading))):
        if field := _FIELD_OF.get(_letters(heading[: gap.start()])):
            return heading[gap.end() :], field
    return heading, "close"


def _letters(heading: str) -> str:
    return re.sub(r"\(.*\)|[\W_]", "", folded(heading))


def _first(synonyms: tuple[str, ...], words: list[str]) -> int | None:
    return next((words.index(word) for word in synonyms if word in words), None)


def _is_missing(cell: str) -> bool:
    return not cell[:1].isdigit() and (is_blank(cell) or folded(cell) in _MISSING)
