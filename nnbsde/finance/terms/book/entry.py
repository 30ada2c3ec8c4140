"""One row of a book or a chain, as cells that each have a role."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from nnbsde.finance.terms.book.columns import Column, key_of
from nnbsde.finance.terms.book.symbols import OptionSymbol, option_symbol
from nnbsde.finance.terms.fields import folded, is_blank, tidy

MOST_LINES = 10  # that a note names


@dataclass(frozen=True)
class Entry:
    """A row's cells, each with its column."""

    where: str
    cells: Sequence[tuple[Column, Any]]
    heading: Any = None  # a date above the row, which may give its expiry a year

    def adding(self, column: Column, value: Any) -> "Entry":
        return replace(self, cells=[*self.cells, (column, value)])

    def names(self, role: str) -> list[str]:
        return [key_of(column.name) for column, _ in self.cells if column.role == role]

    def roots(self) -> list[str]:
        """What the columns that are called a root hold."""
        named = (v for c, v in self.cells if c.role == "asset" and "root" in key_of(c.name))
        return list(map(tidy, named))

    def values(self, role: str) -> list[Any]:
        """What the columns of this role hold, with their units and without their blanks."""
        return self._by_role.get(role, [])

    @cached_property
    def _by_role(self) -> dict[str | None, list[Any]]:
        found: dict[str | None, list[Any]] = {}
        for column, value in self.cells:
            if value is None or value == "":
                continue
            if column.role == "asset" or not is_blank(value):  # NA can be a ticker
                is_bare = column.unit and re.fullmatch(r"[\d.,]+", tidy(value))
                value = f"{value}{column.unit}" if is_bare else value
                found.setdefault(column.role, []).append(value)
        return found

    @cached_property
    def symbols(self) -> dict[str, OptionSymbol]:
        """By the folded text of each cell that spells one."""
        found = ((folded(text), option_symbol(text)) for text in self.values("asset"))
        return {text: symbol for text, symbol in found if symbol}


def line_of(where: str) -> str:
    """An entry's place without its file."""
    return where.rpartition(", ")[2]
