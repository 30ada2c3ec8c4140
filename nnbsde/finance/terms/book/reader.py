"""Reads a book's positions, from a CSV file, a workbook or a list of mappings."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from nnbsde.errors import FieldError, InputError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.book.columns import (
    IGNORE,
    ROLES,
    Column,
    column_named,
    is_header,
    key_of,
    require_understood,
)
from nnbsde.finance.terms.book.entry import Entry, line_of
from nnbsde.finance.terms.book.position import Position, PositionReader
from nnbsde.finance.terms.book.rows import RowSorter
from nnbsde.finance.terms.book.styles import Style, gains_by_early_exercise, read_style
from nnbsde.finance.terms.dates import DateOrder, evident_order, read_order
from nnbsde.finance.terms.files.frames import Frame, path_of
from nnbsde.finance.terms.files.tables import Table, read_table
from nnbsde.finance.terms.numbers import DecimalMark, evident_decimal_mark
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.reading import Reading
from nnbsde.spelling import unknown

MOST_ROWS = 10_000
_ROOM_FOR_OTHER_ROWS = 1000  # totals and headings
_AMOUNTS = ("strike", "quantity", "multiplier")
_FIGURES = (*_AMOUNTS, "maturity")
_NEGATIVE = re.compile(r"^\W*[-(].*[1-9]|[1-9].*-$")
# Position holds a number in one export, and Long or Short in the next. The cells decide.
_OTHER_MEANINGS = {
    "position": ("side", ("long", "short", "buy", "sell")),
    "instrument": ("type", ("option", "stock", "call", "put")),
}


class Source(NamedTuple):
    """The keys of `book:` or `quotes:` in its long form."""

    file: Path | Frame
    columns: dict[str, str]
    multiplier: float | None
    dates: DateOrder | None
    sheet: str | None
    style: Style | None


def read_positions(book: Any, reader: PositionReader) -> list[Position]:
    if isinstance(book, list | tuple):
        entries = [_listed(row, number, reader.reading) for number, row in enumerate(book, 1)]
        place = "book"
    elif isinstance(book, str | Mapping):
        source = source_of(book, "book", ROLES)
        reader = replace(reader, multiplier=source.multiplier, style=source.style)
        entries, reader = _entries_of_file(source, reader)
        place = f"book {source.file}"
    else:
        raise InputError("book must be the path of a CSV or .xlsx file, or a list of positions")
    if not entries:
        raise InputError(f"{place} has no positions; add a row")
    if len(entries) > MOST_ROWS:
        raise InputError(f"{place} has {len(entries)} rows, over the limit of {MOST_ROWS}")
    sided = (entry for entry in entries if entry.values("side"))
    quantities = (fields.tidy(value) for entry in sided for value in entry.values("quantity"))
    reader = replace(reader, has_signs=any(map(_NEGATIVE.search, quantities)))
    positions = [reader.read(entry) for entry in entries]
    require_one_currency(entries)
    stock = (entry for entry, leg in zip(entries, positions, strict=True) if leg.type == "stock")
    untyped = [line_of(entry.where) for entry in stock if not entry.values("type")]
    reader.reading.note("taken as stock, having no type, strike or maturity", untyped)
    return positions


def weigh_styles(
    positions: Sequence[Position], assets: Sequence[Asset], rates: RateCurve, reading: Reading
) -> None:
    """A book is priced as European. That is right unless early exercise is worth something."""
    american = [
        (leg.where, leg.style.is_by_symbol)
        for leg in positions
        if leg.style and leg.style.is_american
        if gains_by_early_exercise(leg.type, leg.maturity, assets[leg.asset], rates)
    ]
    for where, is_by_symbol in american:
        if not is_by_symbol:
            raise FieldError(
                where,
                ": a book's options are priced as European, and this American one is worth more; "
                "price it alone with exercise: american, or take its style out, as with "
                "book: {file: ..., columns: {NAME: ignore}}",
            )
    if american:
        more = f", and so are {len(american) - 1} more" * (len(american) > 1)
        reading.doubt(
            "style",
            f"{american[0][0]} is American by its symbol{more}. A book is priced as European, "
            "without the premium for early exercise. To accept that, write "
            "book: {file: ..., style: european}.",
        )


def _listed(row: Any, number: int, reading: Reading) -> Entry:
    where = f"book, position {number}"
    if not isinstance(row, Mapping):
        raise FieldError(
            where, f" must be a mapping of {', '.join(ROLES[:5])}, not {fields.shown(row)}"
        )
    cells = [(column_named(str(key), {}), value) for key, value in row.items()]
    if strange := [column.name for column, _ in cells if column.role is None]:
        fields.mapping({strange[0]: None}, where, ROLES)  # refuses it as any unknown key
    return Entry(where, [(c, reading.resolved(v) if c.role in _AMOUNTS else v) for c, v in cells])


def source_of(book: str | Mapping[str, Any], key: str, known: Sequence[str]) -> Source:
    stated = {"file": book} if isinstance(book, str) else book
    stated = fields.mapping(stated, key, Source._fields, ("file",))
    columns: Any = stated.get("columns", {})
    if not isinstance(columns, Mapping):
        raise FieldError(f"{key}.columns", " must map names to meanings, as in {Ticker: asset}")
    roles = {key_of(name): fields.keyword(role) for name, role in columns.items()}
    for role in roles.values():
        if role not in (*known, IGNORE):
            raise FieldError(f"{key}.columns", f": {unknown('meaning', role, (*known, IGNORE))}")
    return Source(
        path_of(stated["file"]),
        roles,
        numbers.amount(stated["multiplier"], f"{key}.multiplier")
        if "multiplier" in stated
        else None,
        read_order(stated.get("dates"), f"{key}.dates"),
        str(stated["sheet"]) if "sheet" in stated else None,
        read_style(stated["style"], f"{key}.style") if "style" in stated else None,
    )


def _entries_of_file(source: Source, reader: PositionReader) -> tuple[list[Entry], PositionReader]:
    """The file's positions, and a reader that knows how the file writes numbers and dates."""
    table = read_table(
        source.file, lambda cells: is_header(cells, source.columns), source.sheet, "book"
    )
    if table is None:
        raise InputError(
            f"{source.file} has no header row that nnbsde knows; start it with "
            f"{','.join(ROLES[:5])}, or name its columns with "
            "book: {file: ..., columns: {NAME: asset, ...}}"
        )
    if len(table.body) > MOST_ROWS + _ROOM_FOR_OTHER_ROWS:
        raise InputError(f"{source.file} has {len(table.body)} rows, over the limit of {MOST_ROWS}")
    columns = _columns(table, source.columns)
    reader.reading.note("ignored columns", [c.name for c in columns if c.role == IGNORE])
    entries = list(RowSorter(table, columns, reader).positions())
    texts = (cell for row in [*table.title, *table.body] for cell in row.cells)
    order = source.dates or evident_order(texts)
    reading = replace(
        reader.reading,
        mark=decimal_mark(entries, table.delimiter, _FIGURES),
        order=order,
        parameters={},  # a file's rows are stored as numbers, which could not follow a change
    )
    return entries, replace(reader, reading=reading)


def _columns(table: Table, given: dict[str, str]) -> list[Column]:
    where = table.place(table.header)
    if absent := given.keys() - set(map(key_of, table.header.cells)):
        raise InputError(f"book.columns names {min(absent)!r}, but {where} has no such column")
    columns = []
    for i, name in enumerate(table.header.cells):
        column, key = column_named(name, given), key_of(name)
        if key in _OTHER_MEANINGS and key not in given:
            role, words = _OTHER_MEANINGS[key]
            cells = (key_of(row.cells[i]) for row in table.body if i < len(row.cells))
            column = Column(name, role) if any(cell in words for cell in cells) else column
        columns.append(column)
    require_understood(columns, where)
    return columns


def decimal_mark(entries: list[Entry], delimiter: str | None, roles: Sequence[str]) -> DecimalMark:
    """The mark on which the terms agree or, if they show none, the prices beside them."""
    cells = {pair for entry in entries for pair in entry.cells}
    terms = (text for column, text in cells if column.role in roles)
    figures = (text for column, text in cells if column.is_figure)
    return evident_decimal_mark(terms, figures, delimiter)


def require_one_currency(entries: list[Entry]) -> None:
    first = None
    for entry in entries:
        for currency in entry.values("currency"):
            if fields.folded(currency) != fields.folded(first := first or currency):
                raise FieldError(
                    entry.where,
                    f" is in {currency}, but earlier rows are in {first}. "
                    "No currency is converted, so price each currency's positions apart",
                )
