"""Counts the paths inside a file from that file's own folder."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nnbsde.finance.terms.fields import keyword


def located(stated: Any, folder: Path) -> Any:
    """`stated`, with its file's path counted from `folder`."""
    if isinstance(stated, list):
        return [located(entry, folder) for entry in stated]
    if isinstance(stated, Mapping):
        return {k: located(v, folder) if keyword(k) == "file" else v for k, v in stated.items()}
    return (
        folder / Path(stated.replace("\\", "/")).expanduser() if isinstance(stated, str) else stated
    )


def located_under(stated: Any, folder: Path, path: Sequence[str | None]) -> Any:
    """`stated`, with the file under this `path` of keys counted from `folder`. None is any key."""
    if not path:
        return located(stated, folder) if isinstance(stated, str | Mapping) else stated
    if not isinstance(stated, Mapping):
        return stated
    return {
        key: located_under(value, folder, path[1:]) if path[0] in (None, keyword(key)) else value
        for key, value in stated.items()
    }
