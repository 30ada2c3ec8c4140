"""Writes a file whole or not at all."""

import contextlib
import os
from pathlib import Path

from nnbsde.errors import StorageError


def write_atomically(path: Path, data: bytes | str) -> None:
    """Whatever happens, `path` holds either its old contents or all of the new."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.write(data.encode() if isinstance(data, str) else data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise StorageError(
            f"cannot write {path}: {error.strerror}; free some space or choose a writable folder"
        ) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
