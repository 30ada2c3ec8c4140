"""Tells a file's positions from its other rows. A row in doubt counts as a position, so that it is
priced or refused, and never lost."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from nnbsde.errors import InputError
from nnbsde.finance.terms import numbers
from nnbsde.finance.terms.book.columns import IGNORE, Column, is_header, key_of
from nnbsde.finance.terms.book.entry import Entry
from nnbsde.finance.terms.book.headings import heading_date
from nnbsde.finance.terms.book.position import TOTAL, TYPE_OF, PositionReader
from nnbsde.finance.terms.book.symbols import option_symbol
from nnbsde.finance.terms.fields import folded
from nnbsde.finance.terms.files.tables import Row, Table
from nnbsde.finance.terms.files.workbook import require_calculated

_TOTALLED = ("", "account", "portfolio", "book", "positions", "options", "stocks", "equities")
_CASH = re.compile(r"(\w{3} )?cash\b.*|.*\bmoney market")
_SPREADSHEET_ERROR = re.compile(r"#(n/a|\w+[!?]|div/0!|#+)")
_FEWEST_WORDS = 3  # of a remark; fewer could be what is left of a row
_NUMBERS_OF_AN_OPTION = 3  # its strike, maturity and quantity


@dataclass(frozen=True)
class RowSorter:
    table: Table
    columns: Sequence[Column]
    reader: PositionReader

    def positions(self) -> Iterator[Entry]:
        """The rows to price. The others are listed in the reading's notes."""
        skipped, heading = [], None
        for row in self.table.title:
            if self._resembles_position(row.cells):
                raise InputError(
                    f"{self.table.place(row)} is a position above the header; move it below"
                )
            heading = heading_date(row.cells)
        for row in [self.table.header, *self.table.body]:
            self._refuse_swallowed_rows(row)
            if _filled(row.cells) == _filled(self.table.header.cells):
                continue
            heading = (day := heading_date(row.cells)) or heading
            if reason := "a date" if day else self._why_no_position(row.cells):
                skipped.append(f"{self.table.unit} {row.line} ({reason})")
                continue
            self._refuse_stray_cells(row)
            entry = self.entry(row.cells, self.table.place(row))
            require_calculated((cell for c, cell in entry.cells if c.role != IGNORE), entry.where)
            yield replace(entry, heading=heading)
        self.reader.reading.note("left out as no position", skipped)

    def entry(self, cells: Sequence[str], where: str = "") -> Entry:
        padded = [*cells, *[""] * len(self.columns)]
        return Entry(where, list(zip(self.columns, padded, strict=False)))

    def _why_no_position(self, cells: list[str]) -> str | None:
        if cells[0].startswith("#") and self._is_comment(cells):
            return "a comment"
        entry = self.entry(cells)
        if self._is_total(entry):
            return "a total"
        assets, types = ([folded(v) for v in entry.values(role)] for role in ("asset", "type"))
        if entry.values("maturity") or any(map(self._is_instrument, assets)):
            return None
        if any(map(_CASH.fullmatch, assets or types)) and not entry.values("strike"):
            return "cash, which is not priced"
        return "text" if self._is_remark(cells) else None

    def _is_total(self, entry: Entry) -> bool:
        """A cell says so, and the row has no terms. But Total can be a ticker or a company."""
        if all(c.is_figure or c.role == "currency" for c, text in entry.cells if text):
            return any(numbers.is_number(text) for _, text in entry.cells)  # a sum with no label
        labels = (pair for pair in entry.cells if TOTAL.search(folded(pair[1])))
        column, label = next(labels, (None, ""))
        if column is None or self._is_instrument(label):
            return False
        if any(text != label for role in ("type", "maturity") for text in entry.values(role)):
            return False
        if any(map(option_symbol, entry.values("asset"))):
            return False
        if not entry.values("quantity"):
            return True
        # As a name or an id beside an asset, the word could as well belong to stock.
        is_free_text = re.search("desc|name|note|comment|remark|memo|id", key_of(column.name))
        if is_free_text and entry.values("asset"):
            return False
        of_what = TOTAL.sub("", folded(label)).strip(" :-()")
        return of_what in _TOTALLED or of_what in self._all_cells

    @cached_property
    def _all_cells(self) -> set[str]:
        """Among them are the accounts and assets that a subtotal can name."""
        return {cell for row in self.table.body for cell in _filled(row.cells)}

    def _is_comment(self, cells: list[str]) -> bool:
        """An id may start with #. An asset, a type or a quantity does not, unless it is known."""
        if self._is_instrument(cells[0]):
            return False
        has_quantity = any(map(numbers.is_number, self.entry(cells).values("quantity")))
        # The row may also be one place to the right, if its id has no column.
        if not has_quantity and not any(map(self._resembles_position, (cells, cells[1:]))):
            return not _SPREADSHEET_ERROR.fullmatch(folded(cells[0]))
        unmarked = [cells[0].lstrip("# "), *cells[1:]]
        return self._n_fitting(unmarked) > self._n_fitting(cells)

    def _is_remark(self, cells: list[str]) -> bool:
        """A heading or a footnote: mostly words, no figure in a cell of its own, and no trade."""
        filled = _filled(cells)
        if len(filled) == 1 and key_of(filled[0]) in ("options", "stocks", "equities"):
            return True
        words = re.split(r"[\s,;|\"]+", " ".join(filled))
        n_numbers = sum(map(numbers.is_number, words))
        names_a_trade = any(self._is_instrument(w) or w in ("call", "put") for w in words)
        return (
            len(filled[0].split()) >= _FEWEST_WORDS
            and n_numbers < (1 if names_a_trade else max(_NUMBERS_OF_AN_OPTION, len(words) / 4))
            and not any(map(numbers.is_number, filled))
            and not self._n_fitting(cells)
            and not is_header(cells, {})
        )

    def _is_instrument(self, text: str) -> bool:
        return bool(self.reader.known_asset(text) or option_symbol(text))

    def _n_fitting(self, cells: Sequence[str]) -> int:
        """How many of the four main terms stand in their own columns."""
        entry = self.entry(cells)
        return sum(
            any(map(fits, entry.values(role)))
            for role, fits in (
                ("asset", self._is_instrument),
                ("type", lambda text: key_of(text) in TYPE_OF),
                ("strike", numbers.is_number),
                ("quantity", numbers.is_number),
            )
        )

    def _resembles_position(self, cells: Sequence[str]) -> bool:
        """One cell can fit by chance, as a year does under Strike."""
        return self._n_fitting(cells) >= 2

    def _refuse_swallowed_rows(self, row: Row) -> None:
        """A note may run over several lines. Two stray quotes do too, and hide the rows between."""
        n_rows = sum(any(map(self._resembles_position, readings)) for readings in row.parts)
        if n_rows and n_rows > self._resembles_position(row.cells):
            raise InputError(
                f"{self.table.place(row)} opens a quote that takes in the rows after it; "
                "close it on its own line, or remove it"
            )

    def _refuse_stray_cells(self, row: Row) -> None:
        named = [bool(column.name) for column in self.columns]
        if any(cell for i, cell in enumerate(row.cells) if i >= len(named) or not named[i]):
            raise InputError(
                f"{self.table.place(row)} has a value under no column; name the column, "
                "quote numbers that hold a comma, or separate columns with semicolons"
            )


def _filled(cells: Sequence[str]) -> list[str]:
    return [folded(cell) for cell in cells if cell]
