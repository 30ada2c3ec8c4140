"""Starts the further processes of a run on this machine, by means that every system has."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from nnbsde.errors import NnbsdeError

_SECONDS_TO_FINISH = 10


class Program(NamedTuple):
    """A module that reads the `job` on its standard input, and writes a line once it is ready.

    It must end when that input is closed.
    """

    module: str
    job: bytes


@contextlib.contextmanager
def started(program: Program, count: int, variables: Mapping[str, str]) -> Iterator[None]:
    """The processes with local ranks from 1 to below `count`, all ready to meet this one."""
    shared = os.environ | dict(variables) | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with contextlib.ExitStack() as stack:
        pipes = []
        for rank in range(1, count):
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", program.module],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=shared | {"LOCAL_RANK": str(rank)},
            )
            stack.callback(_stop, process)
            assert process.stdin and process.stdout
            with contextlib.suppress(OSError):  # its death shows below
                process.stdin.write(program.job)
                process.stdin.flush()
            pipes.append(process.stdout)
        if not all(pipe.readline() for pipe in pipes):
            raise NnbsdeError("another process of this run could not start; try processes=1")
        yield


def _stop(process: subprocess.Popen[bytes]) -> None:
    try:
        process.communicate(timeout=_SECONDS_TO_FINISH)  # which closes its input
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
