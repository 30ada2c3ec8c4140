"""Writes a market file, with comments on how it was made."""

import zlib
from pathlib import Path
from typing import Any

import yaml

from nnbsde.errors import InputError
from nnbsde.finance.terms.fields import tidy
from nnbsde.runtime.atomic import write_atomically

_HELD = "Out of sample, in windows that do not overlap, each with a band from its past alone:"


def write_market(path: Path, market: dict[str, Any], notes: list[str], held: list[str]) -> None:
    require_replaceable(path)
    keys = yaml.safe_dump(market, sort_keys=False, default_flow_style=None, allow_unicode=True)
    text = f"{_comments(notes)}{keys}{_comments([_HELD, *held])}".encode()
    write_atomically(path, text + _checksum(text))


def require_replaceable(path: Path) -> None:
    """Its user may have added a rate or dividends, which must not be lost."""
    try:
        data = path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return
    except OSError:
        data = b""
    cut = -len(_checksum(b""))
    if data[cut:] != _checksum(data[:cut]):
        raise InputError(f"{path} exists, and is not as bands wrote it; delete it or name another")


def _checksum(text: bytes) -> bytes:
    return b"# checksum %08x; once this file is edited, bands does not replace it\n" % zlib.crc32(
        text
    )


def _comments(lines: list[str]) -> str:
    printable = ("".join(filter(str.isprintable, tidy(line))) for line in lines)
    return "".join(f"# {line}\n" for line in printable)
