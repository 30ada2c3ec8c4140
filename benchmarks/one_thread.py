"""Solves problems through the library, two at a time, each in a new process with one thread."""

import logging
import multiprocessing
import resource
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import torch

import nnbsde
from nnbsde.runtime.startup import reuse_freed_memory


class Case(NamedTuple):
    row: Any  # from which the suite makes its problem
    side: str | None
    seed: int


class Run(NamedTuple):
    result: nnbsde.Result
    gradient: list[float]  # today, as is the control
    control: list[float]
    peak_gb: float


def solved(make: Callable[[Any], nnbsde.ControlProblem], cases: Sequence[Case]) -> dict[Case, Run]:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, context, max_tasks_per_child=1) as pool:
        return dict(zip(cases, pool.map(partial(_run, make), cases), strict=True))


def _run(make: Callable[[Any], nnbsde.ControlProblem], case: Case) -> Run:
    torch.set_num_threads(1)
    reuse_freed_memory()  # as the command does
    warnings.simplefilter("ignore")
    logging.disable()
    solution = nnbsde.solve(make(case.row), side=case.side, seed=case.seed)
    today = 0, solution.problem.initial_state
    print(*case, solution, solution.result.seconds, flush=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    figures = solution.gradient(*today).tolist(), solution.control(*today).tolist()
    return Run(solution.result, *figures, peak)
