"""Runs tasks through an executor, and keeps what has finished for a run that is resumed."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from nnbsde.errors import DamagedFileError, NnbsdeError
from nnbsde.runtime.executor import Executor, executor_for
from nnbsde.runtime.tensors import plain_tensors
from nnbsde.runtime.workers import Workers
from nnbsde.storage.files import from_bytes, read_record, to_bytes, write_record

Progress = Callable[[int, int], None]
"""Given how many tasks have finished, and the place of one that has not."""


class KeptTask(NamedTuple):
    made_for: Callable[
        [Executor], Callable[[], dict[str, Any]]
    ]  # it gives tensors and plain values
    path: Path | None  # of its result
    key: str  # without which that is another task's


def run_kept(
    tasks: Sequence[KeptTask], workers: Workers, progress: Progress, most_at_once: int | None = None
) -> list[dict[str, Any] | NnbsdeError]:
    """They are started in order. One that fails stops no other."""
    kept = (_finished(task, workers) for task in tasks)
    found: dict[int, Any] = {i: each for i, each in enumerate(kept) if each}
    if workers.size > 1:  # only the first process need see the folder
        found = from_bytes(workers.gathered(to_bytes(found))[0], workers.device)
    left = [i for i in range(len(tasks)) if i not in found]
    executor = executor_for(workers, len(left), most_at_once)
    # Tensors travel as bytes, since a process that sends its own must stay to serve them.
    is_sent = not executor.is_here or workers.size > 1
    sent = [partial(_done, tasks[i].made_for(executor), is_sent) for i in left]
    progress(len(found), next(iter(left), -1))
    for place, outcome in executor.run(sent) if sent else ():
        outcome = from_bytes(outcome, workers.device) if isinstance(outcome, bytes) else outcome
        found[left[place]], task = outcome, tasks[left[place]]
        if task.path and workers.rank == 0 and isinstance(outcome, dict):
            write_record(task.path, "job", {"key": task.key, "found": outcome})
        progress(len(found), next((i for i in left if i not in found), -1))
    return [found[i] for i in range(len(tasks))]


def raise_failures(labels: Sequence[str], found: Sequence[Any], most: int = 10) -> None:
    """One error that names each task that failed."""
    pairs = zip(labels, found, strict=True)
    if failures := [e.within(label) for label, e in pairs if isinstance(e, NnbsdeError)]:
        for other in failures[1:most]:
            failures[0].add_note(str(other))
        raise failures[0]


@plain_tensors
def _done(task: Callable[[], dict[str, Any]], as_bytes: bool) -> dict[str, Any] | bytes:
    return to_bytes(task()) if as_bytes else task()


def _finished(task: KeptTask, workers: Workers) -> dict[str, Any] | None:
    if not task.path or not task.path.exists():
        return None
    try:
        stored = read_record(task.path, "job", workers.device)
    except DamagedFileError:  # it is run again
        return None
    return stored["found"] if stored["key"] == task.key else None
