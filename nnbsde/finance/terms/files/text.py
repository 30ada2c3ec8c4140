"""A file's bytes, and its text in whichever encoding it was saved."""

import codecs
import warnings
from pathlib import Path

from nnbsde.errors import InputError

LARGEST_FILE, LARGEST_TABLE = 4 * 2**20, 16 * 2**20
ZIP_MARK = b"PK\x03\x04"  # as an .xlsx file begins
_OLD_OFFICE_MARK = b"\xd0\xcf\x11\xe0"

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: Path, largest: int = LARGEST_FILE) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(largest + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {reason}; check the path") from None
    if len(data) > largest:
        raise InputError(f"{path} is larger than the limit of {largest // 2**20} MB")
    return data


def decoded(data: bytes, path: Path) -> str:
    """The text of the file at `path`, with \\n line ends."""
    if data.startswith((ZIP_MARK, _OLD_OFFICE_MARK)):
        raise InputError(
            f"{path} is not text; save a contract as YAML, and a book as CSV or as .xlsx "
            "without a password"
        )
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) // 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path} is not valid {encoding} text; save it as UTF-8") from None
        # A wrong guess can only garble a name, and a garbled name matches no asset.
        warnings.warn(f"{path} is not UTF-8, so it was read as Windows-1252", stacklevel=2)
        text = data.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
