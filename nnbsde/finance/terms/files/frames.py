"""A pandas DataFrame as rows of text, which any reader of a file's table can then take."""

import re
from datetime import date
from numbers import Real
from pathlib import Path
from typing import Any

from nnbsde.errors import InputError

MOST_CELLS = 2_000_000


class Frame(str):
    """It stands where a file's path would, and reads as "DataFrame" in messages."""

    rows: list[list[str]]
    name = "DataFrame"


def is_frame(value: Any) -> bool:
    """Without importing pandas, which whoever has a frame has done."""
    return any(
        cls.__name__ == "DataFrame" and "pandas" in cls.__module__ for cls in type(value).__mro__
    )


def frame_of(frame: Any) -> Frame:
    """Its index is a column too, unless it only counts the rows."""
    if frame.size > MOST_CELLS or frame.columns.nlevels > 1:
        raise InputError(
            f"a DataFrame must have one row of headings, and up to {MOST_CELLS:,} cells"
        )
    index = frame.index
    # An index with no name may be a table's strikes, or what a filter has left of a count.
    has_words = any(isinstance(heading, str) and heading[:1].isalpha() for heading in frame)
    is_count = index.dtype.kind == "i" and (has_words or 0 in index)
    if any(index.names) or not is_count:
        frame = frame.reset_index(names=[name or "" for name in index.names], allow_duplicates=True)
    found, cells = Frame(Frame.name), frame.astype(object).where(frame.notna(), "")
    found.rows = [list(map(_text, row)) for row in [frame.columns, *cells.itertuples(index=False)]]
    return found


def path_of(stated: Any) -> Path | Frame:
    return stated if isinstance(stated, Frame) else Path(str(stated))


def number_text(number: float) -> str:
    """A fourth decimal keeps 1.234 from being taken for a thousand and more."""
    digits = f"{number:.15g}"
    return digits + "0" * bool(re.search(r"\.\d{3}$", digits))


def _text(cell: Any) -> str:
    if isinstance(cell, date):
        return cell.isoformat()[:19].removesuffix("T00:00:00")
    if isinstance(cell, list | tuple):
        return ", ".join(map(_text, cell))
    is_number = isinstance(cell, Real) and not isinstance(cell, bool)
    return number_text(float(cell)) if is_number else str(cell)
