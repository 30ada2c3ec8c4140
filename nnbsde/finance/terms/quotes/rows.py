"""Finds the rows of `quotes`, in a list or in files of option chains, and the option in each."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from nnbsde.errors import FieldError, InputError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.book.columns import IGNORE, Column, key_of
from nnbsde.finance.terms.book.position import LISTED_MULTIPLIER, Entry, Position, PositionReader
from nnbsde.finance.terms.book.reader import Source, decimal_mark, source_of
from nnbsde.finance.terms.book.symbols import option_symbol
from nnbsde.finance.terms.book.tables import Table, read_table
from nnbsde.finance.terms.dates import evident_order
from nnbsde.finance.terms.quotes.columns import ROLES, chain_column, is_header, layouts
from nnbsde.finance.terms.quotes.quote import TYPES
from nnbsde.finance.terms.reading import Reading

_SHARED = ("asset", "type", "maturity")  # a file may leave these to the contract
_FIGURES = tuple(role for role in ROLES if role not in ("asset", "type", "style"))
_MOST_ROWS = 10_000


class QuoteRow(NamedTuple):
    """An option's terms. Its prices are still text, since a volatility needs the market."""

    option: Position  # whose quantity is the units in one contract
    entry: Entry
    reading: Reading
    is_typed: bool  # by hand, so that a useless row is a mistake and no feature of an export


def quote_rows(
    quotes: Any, names: Sequence[str], spots: Sequence[float], reading: Reading
) -> list[QuoteRow]:
    assets = {fields.folded(name): name for name in names}
    reader = PositionReader(assets, spots, reading, multiplier=1.0, has_signs=False, key="quotes")
    shared = {"asset": names[0]} if len(names) == 1 else {}
    rows: list[QuoteRow] = []
    for number, each in enumerate(quotes if isinstance(quotes, list | tuple) else [quotes], 1):
        if isinstance(each, str) or (isinstance(each, Mapping) and "file" in map(key_of, each)):
            rows += _of_a_file(each, shared, reader)
        elif isinstance(each, Mapping):
            where = f"quotes[{number}]"
            cells = [(chain_column(str(key), {}), value) for key, value in each.items()]
            if strange := [column.name for column, _ in cells if column.role == IGNORE]:
                fields.mapping({strange[0]: None}, where, ROLES)  # refuses it as any unknown key
            rows += _row(_completed(Entry(where, cells), shared), reader, None, is_typed=True)
        else:
            raise FieldError(
                "quotes",
                " must be the path of a CSV or .xlsx file, or a list such as "
                "[{type: call, strike: 100, maturity: 1, bid: 5.9, ask: 6.0}]",
            )
    return rows


def _of_a_file(stated: Any, shared: dict[str, Any], reader: PositionReader) -> Iterator[QuoteRow]:
    stated = {"file": stated} if isinstance(stated, str) else stated
    stated = fields.mapping(stated, "quotes", (*Source._fields, *_SHARED))
    shared = shared | {key: stated.pop(key) for key in _SHARED if key in stated}
    source = source_of(stated, "quotes", ROLES)
    entries, table = _entries(source, reader.reading)
    order = source.dates or evident_order(c for r in [*table.title, *table.body] for c in r.cells)
    mark = decimal_mark(entries, table.delimiter, _FIGURES)
    reader = replace(reader, reading=replace(reader.reading, mark=mark, order=order))
    for entry in entries:
        yield from _row(_completed(entry, shared), reader, source.multiplier, is_typed=False)


def _entries(source: Source, reading: Reading) -> tuple[list[Entry], Table]:
    path: Path = source.file
    table = read_table(path, lambda cells: is_header(cells, source.columns), source.sheet, "quotes")
    if table is None:
        raise InputError(
            f"{path} has no header row that nnbsde knows; start it with asset,type,strike,maturity,"
            "bid,ask, or name its columns with quotes: {file: ..., columns: {NAME: bid, ...}}"
        )
    if len(table.body) > _MOST_ROWS:
        raise InputError(f"{path} has {len(table.body)} rows; keep the options that you would use")
    header, where = table.header.cells, table.place(table.header)
    if absent := source.columns.keys() - set(map(key_of, header)):
        raise FieldError(
            "quotes.columns", f" names {min(absent)!r}, but {where} has no such column"
        )
    halves, entries, remarks = layouts(header, source.columns, where), [], []
    for row in table.body:
        is_words = not any(map(numbers.is_number, row.cells)) and not any(
            map(option_symbol, row.cells)
        )
        if is_words or row.cells[0].startswith("#"):
            remarks += [f"{table.unit} {row.line}"] * (row.cells != header)
            continue
        if any(row.cells[len(header) :]):
            raise InputError(
                f"{table.place(row)} has a value under no column; quote numbers that hold a comma"
            )
        cells = [*row.cells, *[""] * len(header)]
        for kind, layout in halves.items():
            pairs = [(column, cells[i]) for i, column in layout]
            pairs += [(Column("type", "type"), kind)] if kind else []
            entries.append(Entry(table.place(row) + (f" ({kind})" if kind else ""), pairs))
    if not entries:
        raise InputError(f"{path} has no quotes; add a row")
    ignored = (c.name for layout in halves.values() for _, c in layout if c.role == IGNORE)
    reading.note(f"{path.name}: ignored columns", [name for name in dict.fromkeys(ignored) if name])
    reading.note(f"{path.name}: left out as no quote", remarks)
    return entries, table


def _completed(entry: Entry, shared: Mapping[str, Any]) -> Entry:
    """With what the contract says of all rows, where this one is silent."""
    has_symbol = any(map(option_symbol, entry.values("asset")))
    added = [
        (Column(role, role), value)
        for role, value in shared.items()
        if not (entry.values(role) or has_symbol)
    ]
    return Entry(entry.where, [*entry.cells, *added])


def _row(
    entry: Entry, reader: PositionReader, multiplier: float | None, is_typed: bool
) -> Iterator[QuoteRow]:
    """Nothing, if the option has expired."""
    where, reading = entry.where, reader.reading
    symbols = [symbol for text in entry.values("asset") if (symbol := option_symbol(text))]
    for expiry in [*entry.values("maturity"), *(symbol.maturity for symbol in symbols)]:
        if reading.signed_time(expiry, f"{where}: maturity") <= 0:
            leave_out(where, f"expired on {fields.tidy(expiry)}", reading, is_typed)
            return
    terms = [(c, value) for c, value in entry.cells if c.role not in ("multiplier", IGNORE)]
    option = reader.read(Entry(where, [*terms, (Column("quantity", "quantity"), 1)]))
    if option.type not in TYPES or option.strike == 0:
        raise FieldError(where, f": a quote needs a strike, and a type among {', '.join(TYPES)}")
    # Some exports write a word here, such as REGULAR.
    given = [v for v in entry.values("multiplier") if re.search(r"\d", str(v))]
    units = [numbers.number(v, f"{where}: multiplier", reading.mark) for v in given]
    usual = LISTED_MULTIPLIER if symbols else 1.0
    if (units_in_one := [*units, usual if multiplier is None else multiplier][0]) <= 0:
        raise FieldError(where, ": multiplier must be positive")
    yield QuoteRow(replace(option, quantity=units_in_one), entry, reading, is_typed)


def leave_out(where: str, fault: str, reading: Reading, is_typed: bool) -> None:
    if is_typed:
        raise FieldError(where, f": the quote {fault}; correct it, or take it out")
    reading.doubt("quote", f"{where}: the quote {fault}, so it is left out.")
    reading.left_out.append(f"{where.rpartition(', ')[2]}")
