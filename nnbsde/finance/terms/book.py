"""Reads a book's positions, from a CSV file or from a list of mappings."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

from nnbsde.errors import InputError, unknown
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.assets import asset_index
from nnbsde.finance.terms.dates import years
from nnbsde.finance.terms.numbers import DecimalMark
from nnbsde.finance.terms.text_files import read_table

MOST_ROWS = 10_000
TYPES = ("call", "put", "digital", "digital_put", "forward")
COLUMNS = ("asset", "type", "strike", "maturity", "quantity")
_REMARKS = ("id", "trade_id", "note", "notes", "comment", "description")
_SPELLINGS = {"digital_call": "digital", "c": "call", "p": "put"}
# A date's points and commas say nothing of the decimal mark. Any letter but e makes a cell one.
_DATE_LIKE = re.compile(r"\d+\W\d+\W\d{4}|\d{4}\W\d\d?\W\d\d?|.*[a-df-z].*|.*:.*", re.IGNORECASE)


@dataclass(frozen=True)
class Position:
    asset: int
    type: str
    strike: float
    maturity: float
    quantity: float


def read_positions(book: Any, names: Sequence[str], today: date | None) -> list[Position]:
    mark = DecimalMark.LIKELY_POINT
    if isinstance(book, str | Path):
        rows, mark = _rows_of_file(Path(book))
    elif isinstance(book, list | tuple):
        rows = [(f"book, position {number}", row) for number, row in enumerate(book, 1)]
    else:
        raise InputError("book must be the path of a CSV file, or a list of positions")
    if not rows:
        raise InputError(f"book {fields.shown(book)} has no positions; add a row")
    if len(rows) > MOST_ROWS:
        raise InputError(f"book has {len(rows)} rows, over the limit of {MOST_ROWS}")
    assets = {fields.folded(name): name for name in names}
    return [_position(where, row, assets, today, mark) for where, row in rows]


def _rows_of_file(path: Path) -> tuple[list[tuple[str, Any]], DecimalMark]:
    """The rows, each with its place in the file, and the file's decimal mark."""
    delimiter, ((_, header), *body) = read_table(path, COLUMNS)
    names = [fields.keyword(cell) for cell in header]
    where = f"{path}, header"
    for name in filter(None, names):
        if names.count(name) > 1:
            raise InputError(f"{where}: the column {name} is given twice; keep one")
        if name not in COLUMNS + _REMARKS:
            raise InputError(f"{where}: {unknown('column', name, COLUMNS + _REMARKS)}")
    fields.mapping(dict.fromkeys(filter(None, names), ""), where, COLUMNS + _REMARKS, COLUMNS)
    rows: list[tuple[str, Any]] = []
    for line, cells in body[: MOST_ROWS + 1]:
        if cells == header or cells[0].startswith("#"):
            continue
        if any(cell for i, cell in enumerate(cells) if i >= len(names) or not names[i]):
            raise InputError(
                f"{path}, line {line} has a value under no column; "
                "quote numbers that hold a comma, or separate columns with semicolons"
            )
        row = {name: cell or None for name, cell in zip(names, cells, strict=False) if name}
        rows.append((f"{path}, line {line}", row))
    if len(body) > MOST_ROWS + 1:
        raise InputError(f"{path} has {len(body)} rows, over the limit of {MOST_ROWS}")
    numeric = [row.get(name) or "" for _, row in rows for name in COLUMNS[2:]]
    return rows, _decimal_mark(numeric, delimiter)


def _decimal_mark(cells: list[str], delimiter: str) -> DecimalMark:
    """The mark on which all the `cells` that show one agree."""
    marks = {numbers.evident_mark(cell) for cell in cells if not _DATE_LIKE.fullmatch(cell)} - {
        None
    }
    if len(marks) == 1:
        return DecimalMark.COMMA if marks == {","} else DecimalMark.POINT
    # Where decimals take a comma, spreadsheets separate the columns with something else.
    return DecimalMark.LIKELY_POINT if delimiter == "," and not marks else DecimalMark.UNKNOWN


def _position(
    where: str, row: Any, assets: dict[str, str], today: date | None, mark: DecimalMark
) -> Position:
    row = fields.mapping(row, where, COLUMNS + _REMARKS, COLUMNS)
    kind = _SPELLINGS.get(fields.keyword(row["type"]), fields.keyword(row["type"]))
    if kind not in TYPES:
        raise InputError(f"{where}: {unknown('type', row['type'], TYPES)}")
    position = Position(
        asset_index(row["asset"], assets, where),
        kind,
        numbers.number(row["strike"], f"{where}: strike", mark),
        years(row["maturity"], f"{where}: maturity", today, mark),
        numbers.number(row["quantity"], f"{where}: quantity", mark),
    )
    if position.strike < 0:
        raise InputError(f"{where}: strike must not be negative")
    if position.maturity == 0:
        raise InputError(f"{where}: maturity must lie after the valuation date")
    return position
