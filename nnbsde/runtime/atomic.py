"""Writes a file whole or not at all."""

import contextlib
import errno
import os
from pathlib import Path

from nnbsde.errors import StorageError

# Windows and some network file systems cannot sync a folder, and one may be closed to reading.
_CANNOT_SYNC = (errno.EACCES, errno.EPERM, errno.EINVAL, errno.ENOTSUP, errno.EBADF)


def write_atomically(path: Path, data: bytes | str) -> None:
    """Whatever happens, `path` holds either its old contents or all of the new.

    Once this returns, the new contents also outlast a power cut.
    """
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        new_folders = [folder for folder in path.parents if not folder.exists()]
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.write(data.encode() if isinstance(data, str) else data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        for entry in (path, *new_folders):
            _sync_folder(entry.parent)
    except OSError as error:
        raise StorageError(
            f"cannot write {path}: {error.strerror}; free some space or choose a writable folder"
        ) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _sync_folder(folder: Path) -> None:
    """A new name is part of its folder, and is only on the disk once the folder is."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
