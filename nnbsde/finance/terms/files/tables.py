"""A CSV file or a workbook as numbered rows of text, divided at its header."""

import csv
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from nnbsde.errors import FieldError, InputError
from nnbsde.finance.terms.fields import tidy
from nnbsde.finance.terms.files.frames import Frame
from nnbsde.finance.terms.files.text import LARGEST_TABLE, ZIP_MARK, decoded, read_bytes
from nnbsde.finance.terms.files.workbook import sheets_of
from nnbsde.spelling import unknown_name

_LONGEST_TITLE = 50  # lines
_DELIMITERS = ",;\t|"

IsHeader = Callable[[list[str]], bool]


class Row(NamedTuple):
    line: int  # where it starts
    cells: list[str]
    # If quotes carry it over several lines: each line read alone, with its quotes and without.
    parts: tuple[tuple[list[str], list[str]], ...] = ()


class Table(NamedTuple):
    source: str  # the file, and its sheet
    title: list[Row]  # what stands above the header
    header: Row
    body: list[Row]
    delimiter: str | None  # None for a workbook or a DataFrame

    @property
    def unit(self) -> str:
        return "line" if self.delimiter else "row"

    def place(self, row: Row) -> str:
        return f"{self.source}, {self.unit} {row.line}"


def read_table(
    path: Path | Frame, is_header: IsHeader, sheet: str | None, key: str
) -> Table | None:
    """The file's table, without its empty rows; None if no row is a header.

    `key` is the one under which the contract names the file.
    """
    if isinstance(path, Frame):
        header, *body = (Row(i, list(map(tidy, cells))) for i, cells in enumerate(path.rows))
        table = Table(path, [], header, [row for row in body if any(row.cells)], None)
        return table if is_header(header.cells) else None
    data = read_bytes(path, LARGEST_TABLE)
    if data.startswith(ZIP_MARK):
        return _workbook_table(sheets_of(data, path), path, is_header, sheet, key)
    if sheet is not None:
        raise FieldError(f"{key}.sheet", f" is for a workbook, and {path} is text; leave it out")
    return _csv_table(decoded(data, path).split("\n"), path, is_header)


def _workbook_table(
    sheets: dict[str, list[list[str]]],
    path: Path,
    is_header: IsHeader,
    chosen: str | None,
    key: str,
) -> Table | None:
    if chosen is not None and chosen not in sheets:
        raise FieldError(f"{key}.sheet", f": {unknown_name('sheet', chosen, sheets)}")
    tables = {}
    for name in sheets if chosen is None else [chosen]:
        rows = [Row(line, cells) for line, cells in enumerate(sheets[name], 1) if any(cells)]
        for i, row in enumerate(rows[:_LONGEST_TITLE]):
            if is_header(row.cells):
                tables[name] = Table(f"{path}, sheet {name}", rows[:i], row, rows[i + 1 :], None)
                break
    if len(tables) > 1:
        raise InputError(
            f"{path} has tables on the sheets {', '.join(map(repr, tables))}; "
            f"choose one with {key}: {{file: ..., sheet: NAME}}"
        )
    return next(iter(tables.values()), None)


def _csv_table(lines: list[str], path: Path, is_header: IsHeader) -> Table | None:
    for first, line in enumerate(lines[:_LONGEST_TITLE]):
        for delimiter in _DELIMITERS:
            if is_header(_split(line, delimiter)):
                title = [Row(i + 1, _split(lines[i], delimiter)) for i in range(first)]
                header, *body = _records(lines, first, delimiter, path)
                title, body = ([row for row in rows if any(row.cells)] for rows in (title, body))
                return Table(str(path), title, header, body, delimiter)
    return None


def _split(line: str, delimiter: str) -> list[str]:
    """The cells of one line, whatever stands on the next."""
    cells = csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True)
    return [_text(cell) for cell in next(cells, [])]


def _records(lines: list[str], first: int, delimiter: str, path: Path) -> Iterator[Row]:
    # One more line follows the file's own. A row that takes it in has a quote that never closed.
    text = (line + "\n" for line in [*lines[first:], ""])
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    while (start := first + reader.line_num) < len(lines):
        try:
            cells = next(reader)
        except csv.Error:  # a cell beyond the reader's limit, which takes such a quote
            cells = None
        if cells is None or (end := first + reader.line_num) > len(lines):
            raise InputError(
                f"{path}, line {start + 1} opens a quote that is never closed; "
                "close it, or remove it"
            )
        own = lines[start:end] if end - start > 1 else []
        parts = (
            (_split(line, delimiter), _split(line.replace('"', ""), delimiter)) for line in own
        )
        yield Row(start + 1, [_text(cell) for cell in cells], tuple(parts))


def _text(cell: str) -> str:
    """Exports write ="0123" to keep a spreadsheet from changing the text."""
    cell = tidy(cell)
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell
