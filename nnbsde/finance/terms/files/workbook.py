"""The cells of an .xlsx file, as text that reads as the spreadsheet shows them."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from nnbsde.errors import InputError
from nnbsde.finance.terms.fields import tidy
from nnbsde.finance.terms.files.frames import MOST_CELLS, number_text

# Several times a book of the most rows. A small archive can unpack into far more.
_MOST_UNPACKED_BYTES = 64 * 2**20
# openpyxl reports this flag as set when a file leaves it out.
_ASKS_TO_CALCULATE = re.compile(rb"""\b(fullCalcOnLoad|forceFullCalc)=["'](1|true)""")
# A number format's parts: text in quotes or after a backslash, then padding, fill and [Red].
_LITERAL, _NOT_SHOWN = r'"([^"]*)"|\\(.)', r"[_*].|\[[^\]]*\]"
# Words that change what a number means. Those that no term takes get the cell refused.
_UNIT = re.compile(
    r"%|bps?|d(ays?)?|w(ks?|eeks?)?|m(os?|ths?|onths?)?|y(rs?|ears?)?|k|mm|mn|bn|cents?", re.I
)


class Uncalculated(str):
    """A formula that has no saved result. It must pass neither for zero nor for an empty cell."""

    cell: str


def require_calculated(cells: Iterable[Any], where: str) -> None:
    for each in cells:
        if isinstance(each, Uncalculated):
            raise InputError(
                f"{where}: the formula {each} in cell {each.cell} was never calculated; open the "
                "file in a spreadsheet, recalculate and save it, or write the value itself"
            )


def sheets_of(data: bytes, path: Path) -> dict[str, list[list[str]]]:
    """Each sheet's rows, hidden ones too."""
    import openpyxl  # a tenth of a second, which a CSV book need not wait for

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MOST_UNPACKED_BYTES:
                raise _too_large(path)
            parts = (name for name in archive.namelist() if name.endswith("workbook.xml"))
            is_stale = any(_ASKS_TO_CALCULATE.search(archive.read(name)) for name in parts)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about styles and extensions
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            pairs = zip(values.worksheets, formulas.worksheets, strict=True)
            return {sheet.title: _rows(sheet, typed, is_stale, path) for sheet, typed in pairs}
    except InputError:
        raise
    except Exception:  # openpyxl has no error class of its own for a damaged file
        raise InputError(f"{path} is not a readable .xlsx file; save it again, or as CSV") from None


def _too_large(path: Path) -> InputError:
    return InputError(f"{path} unpacks into too many cells; save the table alone, or as CSV")


def _rows(values: Any, formulas: Any, is_stale: bool, path: Path) -> list[list[str]]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some writers state too small a size, which would drop rows
    rows, n_cells = [], 0
    for computed, typed in zip(values.rows, formulas.rows, strict=True):
        if (n_cells := n_cells + len(computed) + 1) > MOST_CELLS:
            raise _too_large(path)
        rows.append(list(map(partial(_text, is_stale), computed, typed)))
    return rows


def _text(is_stale: bool, computed: Any, typed: Any) -> str:
    value = computed.value
    if typed.data_type == "f":
        # Writers that cannot calculate store no result, or store 0 and ask the reader to calculate.
        is_zero = str(value) in ("0", "0.0", "00:00:00", "0:00:00")
        if (value is None and computed.data_type != "str") or (is_stale and is_zero):
            formula = Uncalculated(tidy(getattr(typed.value, "text", typed.value)))
            formula.cell = typed.coordinate
            return formula
    if value is None:
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return tidy(value)
    factor, unit = _shown_as(computed.number_format, value < 0)
    return number_text(value * factor) + unit


@lru_cache(maxsize=256)
def _shown_as(number_format: str, is_negative: bool) -> tuple[int, str]:
    """By what the format multiplies a number, and the unit that it writes after it."""
    sections = re.findall(r'(?:"[^"]*"|\\.|[^;])+', number_format) or [""]
    section = sections[min(is_negative, len(sections) - 1)]
    codes = re.sub(f"{_LITERAL}|{_NOT_SHOWN}", "", section)
    if "%" in codes:
        return 100, "%"
    if re.search(r"[0#?],+(?![0#?,])", codes):  # in thousands, so 5k is the 5000 that is stored
        return 1, ""
    shown = re.sub(f"{_LITERAL}|{_NOT_SHOWN}", lambda found: found[1] or found[2] or "", section)
    unit = re.split(r"[0#?]|General", shown)[-1].strip(" )")
    return 1, unit if _UNIT.fullmatch(unit) else ""
