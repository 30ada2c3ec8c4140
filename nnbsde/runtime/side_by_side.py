"""Runs independent tasks at the same time, each in a forked copy of this process.

Threads would queue for Python's lock between the solver's many small tensor operations, and a
fresh process would spend seconds importing torch. A fork starts at once and inherits the task,
so only the result has to be picklable.
"""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar, cast

import torch

from nnbsde.errors import NnbsdeError

CAN_FORK = sys.platform == "linux"  # Windows has no fork, and macOS's libraries do not survive one

_Result = TypeVar("_Result")
_Other = TypeVar("_Other")


_TASKS_AT_ONCE = ContextVar("tasks_at_once", default=1)


def tasks_at_once() -> int:
    """How many tasks share the machine, this one among them."""
    return _TASKS_AT_ONCE.get()


@contextlib.contextmanager
def torch_threads(n_threads: int) -> Iterator[None]:
    """Torch's setting is put back afterwards."""
    before = torch.get_num_threads()
    torch.set_num_threads(n_threads)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def may_fork() -> bool:
    return CAN_FORK and not multiprocessing.current_process().daemon  # which may have no children


def spare_cores_for(n_tasks: int) -> bool:
    """Whether this many tasks can run at once, each with torch's present number of threads."""
    return may_fork() and n_tasks * torch.get_num_threads() <= len(os.sched_getaffinity(0))


def run_tasks(
    tasks: Sequence[Callable[[], _Result]], meanwhile: Callable[[], _Other], *, at_once: bool
) -> tuple[list[_Result], _Other]:
    """The results of `tasks`, and that of `meanwhile`, which always runs in this process.

    Unless `at_once`, they all run here, in order. Either way the first task in the list that
    fails raises its error here, and the later ones are stopped.
    """
    if not at_once:
        return [task() for task in tasks], meanwhile()
    with contextlib.ExitStack() as stack:
        pipes = [stack.enter_context(_forked(task, len(tasks))) for task in tasks]
        other = meanwhile()
        return [_result_from(pipe) for pipe in pipes], other


def as_finished(tasks: Sequence[Callable[[], Any]], n_at_once: int) -> Iterator[tuple[int, Any]]:
    """Each task's place and its result, or the error that ended its process."""
    waiting, running = list(enumerate(tasks))[::-1], dict[Any, tuple[int, contextlib.ExitStack]]()
    with contextlib.ExitStack() as stack:
        while waiting or running:
            while waiting and len(running) < n_at_once:
                (place, task), own = waiting.pop(), stack.enter_context(contextlib.ExitStack())
                running[own.enter_context(_forked(task, n_at_once))] = place, own
            place, own = running.pop(pipe := cast(Connection, wait(running)[0]))
            with own:
                try:
                    result = _result_from(pipe)
                except NnbsdeError as error:
                    result = error
            yield place, result


def _among(n_tasks: int, task: Callable[[], _Result]) -> _Result:
    _TASKS_AT_ONCE.set(n_tasks)
    return task()


@contextlib.contextmanager
def _forked(task: Callable[[], Any], n_at_once: int) -> Iterator[Connection]:
    task = partial(_among, n_at_once * tasks_at_once(), task)
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(duplex=False)
    child = context.Process(target=_serve, args=(task, writer, torch.get_num_threads()))
    child.start()
    try:
        writer.close()  # so that the child's death shows here as the end of the pipe
        yield reader
    finally:
        child.kill()
        child.join()
        reader.close()


def _result_from(pipe: Connection) -> Any:
    try:
        result, error = pipe.recv()
    except EOFError:
        raise NnbsdeError("a process of this run was killed, perhaps for lack of memory") from None
    if error is not None:
        raise error
    return result


def _serve(task: Callable[[], Any], pipe: Connection, n_threads: int) -> None:
    """The child's life. It ends with the task or with the parent, even one that was killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to report
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    # The task gets a new thread, because this one's pool of OpenMP threads did not survive the
    # fork and would be waited for without end.
    threading.Thread(target=_work, args=(task, pipe, n_threads)).start()
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _work(task: Callable[[], Any], pipe: Connection, n_threads: int) -> None:
    try:
        torch.set_num_threads(n_threads)
        result = task()
        sys.stdout.flush()
        pipe.send((result, None))
    except NnbsdeError as error:
        pipe.send((None, error))
    except Exception:  # a fault, whose class may not be picklable; its traceback is what helps
        pipe.send((None, RuntimeError(f"a task failed:\n{traceback.format_exc()}")))
    finally:
        os._exit(0)
