"""Process-wide settings that make the command quicker. The library leaves them to its caller."""

import contextlib
import ctypes
import gc
import sys
from collections.abc import Iterator
from pathlib import Path

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's numbers for these two parameters
_LARGEST_REUSED_BLOCK = 32 * 2**20  # the most that glibc accepts


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Keep Python's garbage collector away from what is imported inside.

    Importing torch makes a great many objects that live until exit. Scanning them for
    cycles, during the import, later on and again at exit, costs a third as much as the import.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if was_enabled:
            gc.enable()


def reuse_freed_memory() -> None:
    """Have the C library keep freed blocks, rather than hand each back to the system.

    Every step frees and makes again the same few megabytes of tensors. Faulting those pages
    back in costs several percent of a solve, and keeping them costs at most 128 MB.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED_BLOCK)
        mallopt(_TRIM_THRESHOLD, 4 * _LARGEST_REUSED_BLOCK)


def import_from_current_folder() -> None:
    """An installed command does not look there, but that is where a user's own problem lies."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
