"""`solve`, and the method in its five steps."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import sub
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nnbsde.diagnostics import Diagnostic, Doubt, sentences
from nnbsde.evaluation.bracket import find_bracket
from nnbsde.evaluation.evidence import gather_evidence
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.verdict import judge
from nnbsde.exploration.full_solve import learn_policy
from nnbsde.exploration.time_scales import time_scales
from nnbsde.jobs.by_parts import learn_by_parts, with_fewer_substeps
from nnbsde.jobs.job import Job
from nnbsde.nearby.moved_policy import surveyed_again
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.check import check_problem, with_horizon
from nnbsde.problem.near_misses import near_miss_warnings
from nnbsde.problem.structure import structure_of
from nnbsde.problem.time_scales import TimeScales
from nnbsde.regression.basis.base import Basis
from nnbsde.regression.choice import SolverOptions, choose
from nnbsde.runtime.listeners import Progress, listening
from nnbsde.runtime.settings import count
from nnbsde.runtime.tensors import checked_device, plain_tensors, precision_dtype
from nnbsde.runtime.workers import Workers
from nnbsde.solution import Solution
from nnbsde.storage.checkpoint import is_of_earlier_format, journals
from nnbsde.storage.solution_file import SolutionRecord, Trained
from nnbsde.warm_start import warmed
from nnbsde.wrappers.by_groups import by_groups
from nnbsde.wrappers.hedge_search import with_static_hedge
from nnbsde.wrappers.model_error import with_model_error
from nnbsde.wrappers.own_prices import with_own_prices
from nnbsde.wrappers.refinement import to_tolerance
from nnbsde.wrappers.stationary import with_no_horizon
from nnbsde.wrappers.target_price import with_target_price

if TYPE_CHECKING:
    from lightning.fabric import Fabric
    from torch import nn


@plain_tensors
def solve(
    problem: ControlProblem,
    *,
    side: str | None = None,
    solver: str = "default",
    seed: int = 0,
    basis: Basis | str | None = None,
    network: nn.Module | str | None = None,
    device: str = "cpu",
    precision: int = 32,
    fabric: Fabric | None = None,
    checkpoint: str | PathLike[str] | None = None,
    warm_start: Solution | None = None,
    progress: bool = False,
    log_dir: str | PathLike[str] | None = None,
    callback: Callable[[Progress], object] | None = None,
    **settings: Any,
) -> Solution:
    """Learn a policy backward in time, price it on fresh paths, and bracket the true value.

    Args:
        side: "upper" (supremum) or "lower" (infimum); by default `problem.side`.
        solver: the preset: "default", "fast", "accurate", "q_network" or "paper". A problem
            that is only a simulator gets the network of "q_network" under any of the first three.
        seed: the same seed gives the same result, given the same thread and process counts.
        basis: regress plain targets on this basis, or on the one so named, not on the network.
        network: train this module, whose forward maps scaled states (n, d) and controls (n, k) to
            (n,) or (n, 1). Training starts from its weights, and leaves the object as it is.
        device, precision: where to compute ("cpu", "cuda"), and in 32 or 64 bits.
        fabric: a launched Lightning Fabric whose processes share the paths; it sets the device.
        checkpoint: a folder in which each backward step is saved, and from which it resumes.
        warm_start: an earlier solution of a like problem, whose weights training starts from.
        progress, log_dir: show bars, and write TensorBoard's curves there, as the command does.
            A `fabric`'s loggers get the losses too.
        callback: is given the `stage`, `done`, `planned` and any `figures` as each step ends.
        settings: changes to the preset, such as `n_paths=10_000`; conf/solver/default.yaml has all.
    """
    where = fabric.device if fabric else checked_device(device)
    workers = Workers(count(seed, "seed", 0), precision_dtype(precision), where, fabric)
    size = check_problem(problem, workers)
    problem = with_horizon(problem, workers)
    options = SolverOptions.of(solver, settings, basis, network)
    regressor, remarks = choose(options, problem, size, workers)
    memory, side = regressor.memory_budget(size, workers), problem.side if side is None else side
    folder = None if checkpoint is None else Path(checkpoint)
    if warm_start is not None:
        regressor = warmed(regressor, warm_start, problem, size, workers)
    with listening(side, workers, progress, log_dir, callback) as monitor:
        monitor.chose(remarks)
        job = Job(
            problem, side, size, regressor.settings, workers, memory, monitor, regressor, folder
        )
        solved = partial(with_target_price, _solve_hedged)
        return in_words(problem, with_own_prices(solved, solve_once, job), remarks)


# Each wrapper passes on a job that has no unknown, surface, quotes, groups or tolerance.
def _solve_hedged(job: Job) -> SolutionRecord:
    return with_model_error(partial(with_static_hedge, _solve_groups), job)


def solve_as_stated(job: Job) -> SolutionRecord:
    """With no search, so any instruments are held as the problem has them."""
    return with_model_error(_solve_groups, job)


def _solve_groups(job: Job) -> SolutionRecord:
    return by_groups(partial(to_tolerance, partial(with_no_horizon, _with_policy, solve_once)), job)


def in_words(
    problem: ControlProblem, record: SolutionRecord, remarks: Sequence[Diagnostic] = ()
) -> Solution:
    """The solution, with its findings and those about its input written out."""
    of_input = structure_of(problem).doubts() + near_miss_warnings(problem)
    found = [*(Doubt.INPUT(text=text) for text in of_input), *remarks, *record.diagnostics]
    return Solution(record.with_result(**sentences(found)))


def solve_once(job: Job) -> SolutionRecord:
    clock = [time.perf_counter()]
    # 1. Simulate the state under a random control, near a guide if pilot solves are needed. A first
    #    look at the problem has chosen the dates, and where the paths must go.
    # 2. Regress backward in time. Maximising each date's fit over the controls is the policy.
    job, trained = _with_policy(job)
    clock.append(time.perf_counter())

    # 3. Price the policy forward on fresh paths, and the best constant control beside it.
    evidence = gather_evidence(job, trained.policy, trained.low, *trained.samples)
    job = replace(job, settings=evidence.settings)  # it may have needed more substeps
    evidence = evidence._replace(is_fit_stale=job.is_moved)
    clock.append(time.perf_counter())

    # 4. Bound the true value from the other side, by a controller who sees the future.
    bracket = find_bracket(job, trained.policy, evidence)
    clock.append(time.perf_counter())

    # 5. Set the figures against each other: one value, with the reasons to doubt it.
    seconds = dict(zip(("backward", "forward", "bracket"), map(sub, clock[1:], clock), strict=True))
    result, diagnostics = judge(job, trained.policy, evidence, bracket, seconds)
    return trained.solved(job.settings, result, evidence.limits, diagnostics)


def _with_policy(job: Job) -> tuple[Job, Trained]:
    """The job with its time scales, and its policy, which is learned unless the job has one."""
    if job.trained and job.is_moved:
        return job, surveyed_again(job, job.trained)
    keeps_old_dates = is_of_earlier_format(job.checkpoint)
    scales = TimeScales(grades_all_events=True) if keeps_old_dates else time_scales(job)
    job, regressor = replace(job, time_scales=scales), job.regressor
    if structure_of(job.problem).parts() and not job.trained:
        trained = Trained.on(*learn_by_parts(job))
        settings = with_fewer_substeps(job.settings, trained.policy.times)
        return replace(job, settings=settings), trained
    if (earlier := job.precedent) and type(earlier) is FeedbackPolicy:
        regressor = regressor.started_from(earlier.times, earlier.fits)
    journal = journals(job, job.checkpoint, job.is_derived)
    return job, job.trained or Trained.on(*learn_policy(job, regressor, journal))
