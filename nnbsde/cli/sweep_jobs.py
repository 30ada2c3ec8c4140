"""Runs a sweep's jobs through the executor. One on a cluster sends its run's files back."""

import contextlib
import io
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch

from nnbsde.cli.printing import print_summary
from nnbsde.cli.request import Request
from nnbsde.cli.run_folder import RunFolder
from nnbsde.cli.training import train
from nnbsde.errors import NnbsdeError
from nnbsde.runtime.atomic import write_atomically
from nnbsde.runtime.executor import executor_for, on_cluster
from nnbsde.runtime.side_by_side import torch_threads

Files = dict[str, bytes]
_LAST = "result.json"  # which marks a run as finished


class SweepJob(NamedTuple):
    request: Request
    folder: RunFolder
    here: Callable[[], None]  # trains it, in its own folder
    ended: Callable[[NnbsdeError | None], None]


def run_sweep(jobs: Sequence[SweepJob]) -> None:
    """One that fails stops no other. The first such error is raised at the end."""
    first = jobs[0].request
    is_plain = all(job.request.config[key] == 1 for job in jobs for key in ("processes", "nodes"))
    cores = max(len(job.request.sides) * (job.request.config["threads"] or 1) for job in jobs)
    left, errors = [], list[NnbsdeError | None]()

    def end(job: SweepJob, error: NnbsdeError | None) -> None:
        errors.append(error)
        job.ended(error)

    with on_cluster(first.config["scheduler"] if is_plain else None):
        most = max(torch.get_num_threads() // cores, 1) if is_plain else 1
        executor = executor_for(first.workers, len(jobs), most)
    for job in jobs:
        # Only this machine can tell whether a run that has begun is the same, and go on with it.
        if executor.is_here or (job.folder.started and not executor.shares_disk):
            end(job, _failure_of(job.here))
        else:
            left.append(job)
    tasks = [
        partial(_with_threads, cores, job.here)
        if executor.shares_disk
        else partial(_elsewhere, job.request)
        for job in left
    ]
    for done, (place, outcome) in enumerate(executor.run(tasks) if tasks else (), 1):
        job, error = left[place], outcome if isinstance(outcome, NnbsdeError) else None
        end(job, error or (outcome and _failure_of(partial(_keep, job, outcome))))
        print(f"{done} of {len(left)} runs", file=sys.stderr, flush=True)
    for error in filter(None, errors):
        raise error


def _failure_of(work: Callable[[], None]) -> NnbsdeError | None:
    try:
        work()
    except NnbsdeError as error:
        return error
    return None


def _with_threads(n_threads: int, work: Callable[[], None]) -> None:
    with torch_threads(n_threads):
        work()


def _elsewhere(request: Request) -> Files:
    with tempfile.TemporaryDirectory() as name, contextlib.redirect_stdout(io.StringIO()):
        train(
            replace(request, config=request.config | {"scheduler": None, "resume": False}),
            Path(name),
        )
        paths = (p for p in Path(name).rglob("[!.]*") if p.is_file())
        return {path.relative_to(name).as_posix(): path.read_bytes() for path in paths}


def _keep(job: SweepJob, files: Files) -> None:
    with job.folder.locked():
        job.folder.require_free(job.request.config["overwrite"])
        for name in sorted(files, key=lambda name: (name == _LAST, name != "run.json")):
            write_atomically(job.folder.path / name, files[name])
    if not job.request.config["json"]:
        print_summary(job.folder)
