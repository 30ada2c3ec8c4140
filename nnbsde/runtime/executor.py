"""Runs independent tasks: here, in local processes, in a Fabric's, or on a Dask cluster.

Every task has one thread wherever it runs, so its digits do not depend on the place.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import torch

from nnbsde.errors import InputError, NnbsdeError
from nnbsde.runtime.dask_cluster import DaskExecutor
from nnbsde.runtime.side_by_side import as_finished, may_fork, torch_threads
from nnbsde.runtime.workers import Workers

Task = Callable[[], Any]
_SCHEDULERS: list[str] = []  # no context variable, which a forked task's own thread would not see


class Executor(Protocol):
    @property
    def is_here(self) -> bool:
        """Whether the tasks run in this process, and so can tell of their progress."""

    @property
    def shares_disk(self) -> bool: ...

    def run(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
        """Each task's place and its result, as they finish. One that fails gives its error."""


@contextmanager
def cluster(scheduler: str) -> Iterator[None]:
    """Within the block, independent jobs go to the Dask scheduler at this address."""
    if not isinstance(scheduler, str) or not scheduler:
        raise InputError("scheduler must be an address, such as tcp://127.0.0.1:8786")
    _SCHEDULERS.append(scheduler)
    try:
        yield
    finally:
        _SCHEDULERS.pop()


def on_cluster(scheduler: str | None) -> AbstractContextManager[None]:
    """Like `cluster`, if there is a scheduler."""
    return nullcontext() if scheduler is None else cluster(scheduler)


def executor_for(workers: Workers, n_tasks: int, most_at_once: int | None = None) -> Executor:
    """Locally, each of torch's threads gives way to a process."""
    if workers.size > 1:
        return _Ranks(workers)
    if _SCHEDULERS:
        return _OnCluster(DaskExecutor(_SCHEDULERS[-1]))
    n_processes = min(torch.get_num_threads(), n_tasks, most_at_once or n_tasks)
    return _Local(n_processes if workers.can_fork and may_fork() else 1)


def _alone(task: Task) -> Any:
    try:
        with torch_threads(1):
            return task()
    except NnbsdeError as error:
        return error


@dataclass(frozen=True)
class _Local:
    n_processes: int
    shares_disk = True

    @property
    def is_here(self) -> bool:
        return self.n_processes <= 1

    def run(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
        if self.is_here:
            return enumerate(map(_alone, tasks))
        return as_finished([partial(_alone, task) for task in tasks], self.n_processes)


@dataclass(frozen=True)
class _OnCluster:
    dask: DaskExecutor
    is_here = shares_disk = False

    def run(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
        return self.dask.run([partial(_alone, task) for task in tasks])


@dataclass(frozen=True)
class _Ranks:
    """Every process runs the same program, so each deals itself a share, and all get all."""

    workers: Workers
    is_here = shares_disk = True

    def run(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
        mine = range(self.workers.rank, len(tasks), self.workers.size)
        for share in self.workers.gathered([(i, _alone(tasks[i])) for i in mine]):
            yield from share
