"""Names and keys as people type them, and the mappings that hold a contract's fields."""

import re
import reprlib
import unicodedata
from collections.abc import Collection, Mapping
from datetime import date
from functools import lru_cache
from os import PathLike
from typing import Any

from nnbsde.errors import FieldError, InputError
from nnbsde.finance.terms.files.frames import frame_of, is_frame
from nnbsde.spelling import unknown

_MOST_VALUES = 2_000_000  # YAML aliases can make a small file expand without end
_BLANKS = ("-", "--", "\u2014", "n/a", "na", "none", "null", "nan", "nat")
# Typographic minus signs become hyphens, and invisible characters go.
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2011", "---", "\u200b\u200e\u200f\ufeff")


def tidy(text: object) -> str:
    """`text` with one spelling for accents, minus signs and spaces."""
    if not (plain := str(text)).isascii():
        plain = unicodedata.normalize("NFC", plain).translate(_TYPOGRAPHY)
    return " ".join(plain.split())


def folded(text: object) -> str:
    """The form in which names are compared: any letter case is the same name."""
    return _folded(str(text))


@lru_cache(maxsize=4096)  # a chain repeats a few names, dates and strikes
def _folded(text: str) -> str:
    return tidy(text).casefold()


def is_blank(value: Any) -> bool:
    return value == "" or folded(value) in _BLANKS


def keyword(text: object) -> str:
    return re.sub(r"[ -]", "_", folded(text))


def shown(value: object) -> str:
    return reprlib.repr(value)


def mapping(
    value: Any, field: str, keys: Collection[str], required: Collection[str] = ()
) -> dict[str, Any]:
    """`value` with its keys in their standard spelling; unknown or missing ones are refused."""
    if not isinstance(value, Mapping):
        raise FieldError(field, f" must be a mapping of {', '.join(keys)}, not {shown(value)}")
    found: dict[str, Any] = {}
    for key, entry in value.items():
        if keyword(key) not in keys:
            comma = ". Inside {...} write decimals with a point" if str(key)[:1].isdigit() else ""
            raise FieldError(field, f": {unknown('key', key, keys)}{comma}", f"{field}.{key}")
        if keyword(key) in found:
            raise FieldError(field, f": {keyword(key)} is given twice; keep one")
        found[keyword(key)] = entry
    for key in required:
        if found.get(key) is None:
            raise FieldError(field, f": {key} is missing; add it")
    return {key: entry for key, entry in found.items() if entry is not None}


def plain_values(value: Any) -> Any:
    """A copy of `value` made of lists, mappings, numbers and text, which any file can store."""
    remaining = _MOST_VALUES

    def copied(value: Any) -> Any:
        nonlocal remaining
        if (remaining := remaining - 1) < 0:
            raise InputError(f"the contract holds more than {_MOST_VALUES:,} values")
        if is_frame(value):
            return frame_of(value)
        if hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, Mapping):
            return {_plain_key(key): copied(entry) for key, entry in value.items()}
        if isinstance(value, list | tuple | range):
            return [copied(entry) for entry in value]
        if isinstance(value, date):
            return value.isoformat()[:10]
        return str(value) if isinstance(value, PathLike) else value

    return copied(value)


def _plain_key(key: Any) -> Any:
    return tuple(map(str, key)) if isinstance(key, tuple) else str(key)
