"""The cells of an .xlsx file, as text that reads as the spreadsheet shows them."""

import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from nnbsde.errors import InputError
from nnbsde.finance.terms.fields import tidy

# Several times a book of the most rows. A small archive can unpack into far more.
_MOST_UNPACKED_BYTES = 64 * 2**20
_MOST_CELLS = 2_000_000


def sheets_of(data: bytes, path: Path) -> dict[str, list[list[str]]]:
    """Each sheet's rows, hidden ones too."""
    import openpyxl  # a tenth of a second, which a CSV book need not wait for

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MOST_UNPACKED_BYTES:
                raise _too_large(path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about styles and extensions
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            pairs = zip(values.worksheets, formulas.worksheets, strict=True)
            return {sheet.title: _rows(sheet, typed, path) for sheet, typed in pairs}
    except InputError:
        raise
    except Exception:  # openpyxl has no error class of its own for a damaged file
        raise InputError(f"{path} is not a readable .xlsx file; save it again, or as CSV") from None


def _too_large(path: Path) -> InputError:
    return InputError(f"{path} unpacks into too many cells; save the positions alone")


def _rows(values: Any, formulas: Any, path: Path) -> list[list[str]]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some writers state too small a size, which would drop rows
    rows, n_cells = [], 0
    for computed, typed in zip(values.rows, formulas.rows, strict=True):
        if (n_cells := n_cells + len(computed) + 1) > _MOST_CELLS:
            raise _too_large(path)
        rows.append(list(map(_text, computed, typed)))
    return rows


def _text(computed: Any, typed: Any) -> str:
    value = computed.value
    if value is None:
        # A formula that was never calculated must not pass for an empty cell.
        is_pending = typed.data_type == "f" and computed.data_type != "str"
        return tidy(typed.value) if is_pending else ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return tidy(value)
    is_share = "%" in re.sub(r'"[^"]*"|\\.', "", computed.number_format)
    digits = f"{value * 100:.15g}" if is_share else f"{value:.15g}"
    # A fourth decimal keeps 1.234 from being taken for a thousand and more.
    return digits + "0" * bool(re.search(r"\.\d{3}$", digits)) + "%" * is_share
