"""Lets the sides of one run do only once the work that they have in common."""

import contextlib
import hashlib
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from filelock import FileLock
from torch import Tensor

from nnbsde.errors import StorageError
from nnbsde.runtime.atomic import write_atomically

_Result = TypeVar("_Result")
_POLL_SECONDS = 0.005
_FOLDERS: list[Path] = []  # no context variable, which a forked task's own thread would not see


@contextlib.contextmanager
def sharing_results() -> Iterator[None]:
    """Within the block, and with any process that is forked in it."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # sharing only saves work
            # Only this user can write to it, so its files are safe to unpickle.
            folder = tempfile.TemporaryDirectory(prefix="nnbsde-", ignore_cleanup_errors=True)
            _FOLDERS.append(Path(stack.enter_context(folder)))
            stack.callback(_FOLDERS.pop)
        yield


def computed_once(compute: Callable[[], _Result], inputs: Iterable[object]) -> _Result:
    """Its result must follow from the `inputs` alone: tensors on the CPU, or plain values.

    Whoever comes second waits for the first one's result, and leaves the core to other work.
    """
    if not _FOLDERS:
        return compute()
    path = _FOLDERS[-1] / _digest(inputs)
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, NotImplementedError):
            stack.enter_context(FileLock(f"{path}.lock").acquire(poll_interval=_POLL_SECONDS))
            return pickle.loads(path.read_bytes())
        result = compute()
        with contextlib.suppress(StorageError):
            write_atomically(path, pickle.dumps(result))
        return result


def _digest(inputs: Iterable[object]) -> str:
    digest = hashlib.sha256()
    for each in inputs:
        if isinstance(each, Tensor):
            digest.update(repr((each.shape, each.dtype)).encode() + each.numpy().tobytes())
        else:
            digest.update(repr(each).encode())
    return digest.hexdigest()
