"""Jobs that come from a larger one, and are independent of each other."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from nnbsde.errors import NnbsdeError
from nnbsde.jobs.finished_tasks import KeptTask, Progress, run_kept
from nnbsde.jobs.job import Job, Solver
from nnbsde.problem.structure import recipe_of
from nnbsde.runtime.executor import Executor
from nnbsde.runtime.monitor import Monitor
from nnbsde.storage.finished_job import restored_job, stored_job
from nnbsde.storage.solution_file import SolutionRecord

Work = Callable[[Job], dict[str, Any]]
"""It gives tensors and plain values."""


def solved_separately(
    solve: Solver, jobs: Sequence[Job], whole: Job, progress: Progress
) -> list[SolutionRecord | NnbsdeError]:
    found = run_separately(partial(_stored, solve), jobs, whole, progress)
    return [
        each if isinstance(each, NnbsdeError) else restored_job(each, job.problem)
        for each, job in zip(found, jobs, strict=True)
    ]


def run_separately(
    work: Work, jobs: Sequence[Job], whole: Job, progress: Progress
) -> list[dict[str, Any] | NnbsdeError]:
    # A job's own problem may have no recipe, but its folder says which of the whole's it is.
    stated = repr(recipe_of(whole.problem)) if whole.checkpoint else ""
    tasks = [
        KeptTask(
            partial(_task, work, replace(job, workers=replace(job.workers, fabric=None))),
            job.checkpoint and job.checkpoint / "finished.pt",
            hashlib.sha256(f"{stated}{job.identity()}".encode()).hexdigest(),
        )
        for job in jobs
    ]
    return run_kept(tasks, whole.workers, progress, whole.memory.solves_at_once)


def _task(work: Work, job: Job, executor: Executor) -> Callable[[], dict[str, Any]]:
    job = job if executor.is_here else replace(job, monitor=Monitor())
    if executor.shares_disk:
        return partial(work, job)
    return partial(_elsewhere, work, replace(job, checkpoint=None))


def _elsewhere(work: Work, job: Job) -> dict[str, Any]:
    """Within that machine's own memory."""
    return work(replace(job, memory=job.regressor.memory_budget(job.size, job.workers)))


def _stored(solve: Solver, job: Job) -> dict[str, Any]:
    return stored_job(solve(job))
