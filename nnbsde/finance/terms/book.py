"""Reads a book's positions, from a CSV file or from a list of mappings."""

import re
from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Any

from nnbsde.errors import InputError, unknown
from nnbsde.finance.model.book import TYPES, Position
from nnbsde.finance.terms import fields
from nnbsde.finance.terms.assets import asset_index
from nnbsde.finance.terms.text_files import read_table

MOST_ROWS = 10_000
COLUMNS = ("asset", "type", "strike", "maturity", "quantity")
_REMARKS = ("id", "trade_id", "note", "notes", "comment", "description")
_SPELLINGS = {"digital_call": "digital", "c": "call", "p": "put"}


def read_positions(book: Any, names: Sequence[str], today: date | None) -> list[Position]:
    mark: str | None = "."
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


def _rows_of_file(path: Path) -> tuple[list[tuple[str, Any]], str | None]:
    """The rows, each with its place in the file, and the file's decimal mark if it shows one."""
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
    numeric = (row.get(name) or "" for _, row in rows for name in COLUMNS[2:])
    dated = re.compile(r"\d+\W\d+\W\d{4}|\d{4}\W\d\d?\W\d\d?|.*[a-df-z].*|.*:.*", re.IGNORECASE)
    marks = {fields.decimal_mark(cell) for cell in numeric if not dated.fullmatch(cell)} - {None}
    if len(marks) == 1:
        return rows, "," if marks == {","} else ".."
    return rows, "." if delimiter == "," and not marks else None


def _position(
    where: str, row: Any, assets: dict[str, str], today: date | None, mark: str | None
) -> Position:
    row = fields.mapping(row, where, COLUMNS + _REMARKS, COLUMNS)
    kind = _SPELLINGS.get(fields.keyword(row["type"]), fields.keyword(row["type"]))
    if kind not in TYPES:
        raise InputError(f"{where}: {unknown('type', row['type'], TYPES)}")
    position = Position(
        asset_index(row["asset"], assets, where),
        kind,
        fields.number(row["strike"], f"{where}: strike", mark),
        fields.years(row["maturity"], f"{where}: maturity", today, mark),
        fields.number(row["quantity"], f"{where}: quantity", mark),
    )
    if position.strike < 0:
        raise InputError(f"{where}: strike must not be negative")
    if position.maturity == 0:
        raise InputError(f"{where}: maturity must lie after the valuation date")
    return position
