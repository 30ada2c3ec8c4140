"""Sends tasks to a Dask scheduler. They carry all that they need, and touch no shared disk."""

import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from nnbsde import __version__
from nnbsde.errors import InputError, NnbsdeError

_SECONDS_TO_CONNECT = 10
_ONE_AT_A_TIME = threading.Lock()  # a solve changes the process's warning filters and threads


@dataclass(frozen=True)
class DaskExecutor:
    """It connects anew for each batch, since a connection does not survive a fork."""

    address: str

    def run(self, tasks: Sequence[Callable[[], Any]]) -> Iterator[tuple[int, Any]]:
        """The scheduler itself repeats the task of a worker that dies."""
        with self._connected() as client:
            import cloudpickle
            from distributed import as_completed

            sent = (cloudpickle.dumps(task) for task in tasks)
            places = {
                client.submit(_run, __version__, each, pure=False): i for i, each in enumerate(sent)
            }
            for future in as_completed(places, loop=client.loop):
                place = places.pop(future)
                yield place, self._result(future, client)

    def _result(self, future: Any, client: Any) -> Any:
        try:
            return pickle.loads(future.result())
        except Exception as error:
            if client.status != "running":
                raise NnbsdeError(f"the scheduler at {self.address} has stopped") from None
            return NnbsdeError(f"a worker failed: {type(error).__name__}: {error}")

    @contextmanager
    def _connected(self) -> Iterator[Any]:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("scheduler needs Dask; run pip install 'nnbsde[dask]'") from None
        try:
            client = Client(self.address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
        except (OSError, ValueError):
            raise InputError(
                f"scheduler: nothing answers at {self.address}; start `dask scheduler`, and give "
                "the address that it prints"
            ) from None
        with client:
            yield client


def _run(version: str, task: bytes) -> bytes:
    """On a worker. The task comes as bytes, so that the scheduler need not import torch."""
    if version != __version__:
        fault = f"a worker has nnbsde {__version__}, and not {version}; install the same on all"
        return pickle.dumps(NnbsdeError(fault))
    with _ONE_AT_A_TIME:
        return pickle.dumps(pickle.loads(task)())
