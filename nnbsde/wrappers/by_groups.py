"""Solves a problem that is a sum of separate ones, with each group as a job of its own."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import cast

from nnbsde.diagnostics import Doubt
from nnbsde.errors import InputError, NnbsdeError, already_warned
from nnbsde.groups.policy import GroupedPolicy
from nnbsde.groups.result import grouped_diagnostics, scaled_result, summed_result
from nnbsde.jobs.finished_tasks import raise_failures
from nnbsde.jobs.job import Job, Solver
from nnbsde.jobs.separate_jobs import solved_separately
from nnbsde.problem.base import side_for
from nnbsde.problem.calls import users_functions
from nnbsde.problem.check import check_problem
from nnbsde.problem.structure import Group, Split, is_bundled, rebuilt, recipe_of, structure_of
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.grid import landmark_times
from nnbsde.simulation.randomization import training_paths
from nnbsde.storage.checkpoint import has_checkpoint
from nnbsde.storage.fingerprint import TYPICAL_ROWS, Probes, differences, fingerprint
from nnbsde.storage.solution_file import SolutionRecord, Trained
from nnbsde.wrappers.refinement import relative_width


def by_groups(solve: Solver, job: Job) -> SolutionRecord:
    """Each group has random streams of its own, so its figures do not depend on where it runs."""
    if (split := _split(job)) is None:
        return _as_one_job(solve, job) if structure_of(job.problem).parts() else solve(job)
    groups = split.groups
    queue = sorted(range(len(groups)), key=lambda i: -_cost(split, i))  # the longest first
    n_turns = -(-len(groups) // job.workers.size)
    settings = replace(job.settings, time_budget=job.settings.time_budget / n_turns)
    each = replace(job, settings=settings, least_at_risk=job.least_at_risk / len(groups))

    def progress(done: int, following: int) -> None:
        label = groups[queue[following]].label if done < len(groups) else ""
        job.monitor.groups_solved(done, len(groups), label)

    jobs = [_job_of(each, number, groups[number]) for number in queue]
    found = dict(zip(queue, solved_separately(solve, jobs, job, progress), strict=True))
    raise_failures([f"{groups[number].label} alone" for number in found], list(found.values()))
    return _as_one(job, split, [cast(SolutionRecord, found[i]) for i in range(len(groups))])


def _as_one_job(solve: Solver, job: Job) -> SolutionRecord:
    """A portfolio's only group goes where several would, unless processes share its paths."""
    split = structure_of(job.problem).split()
    if split and any(group.quantity is not None for group in split.groups):
        raise InputError(
            "trades that are not netted need a plain Portfolio, with no member changed"
        )
    if job.workers.size > 1:
        return solve(job)
    progress = partial(job.monitor.jobs_done, "groups", planned=1)
    (found,) = solved_separately(solve, [job], job, lambda done, _: progress(done))
    if isinstance(found, NnbsdeError):
        raise found
    return found


def _split(job: Job) -> Split | None:
    """The problem's groups, or None if it must be solved whole."""
    problem = job.problem
    if job.trained:
        return job.trained.policy.split if isinstance(job.trained.policy, GroupedPolicy) else None
    if not job.regressor.suits_any_state or not is_bundled(problem) or users_functions(problem):
        return None
    if (split := structure_of(problem).split()) is None or _was_changed(job):
        return None
    # A run that an earlier release began as a whole goes on as one.
    is_begun = job.workers.anywhere(bool(job.checkpoint and has_checkpoint(job.checkpoint)))
    return None if is_begun else split


def _job_of(job: Job, number: int, group: Group) -> Job:
    """With the group's part of the whole's trained policy, and of its precedent."""
    workers = replace(job.workers, fabric=None, group=number + 1)
    try:
        size = check_problem(group.problem, workers)
    except NnbsdeError as error:
        raise error.within(f"{group.label} alone") from None
    precedent = None
    if isinstance(job.precedent, GroupedPolicy):
        pairs = zip(job.precedent.split.groups, job.precedent.policies, strict=True)
        precedent = next((own for other, own in pairs if other.members == group.members), None)
    if trained := job.trained:
        assert isinstance(trained.policy, GroupedPolicy)
        policy, (x, a) = trained.policy.policies[number], trained.samples
        low, high, bulk = (
            each[..., group.states] for each in (trained.low, trained.high, trained.bulk)
        )
        samples = x[:, group.states], a[:, group.controls]
        trained = Trained(policy, low, high, bulk, job.size.noise, samples, None)
    own = replace(job, problem=group.problem, side=side_for(group.factor, job.side), size=size)
    own = replace(own, workers=workers, trained=trained, precedent=precedent)
    return own.within(f"group-{number + 1}")


def _as_one(job: Job, split: Split, records: Sequence[SolutionRecord]) -> SolutionRecord:
    """Paths of the whole problem give it its dates, its region and its typical states."""
    pairs = list(zip(split.groups, records, strict=True))
    results = [scaled_result(record.result, group.factor) for group, record in pairs]
    limits = [sorted(group.factor * end for end in record.limits) for group, record in pairs]
    policies, diagnostics = [r.policy for r in records], [r.diagnostics for r in records]
    whole = partial(
        GroupedPolicy, job.problem, n_noises=job.size.noise, split=split, policies=policies
    )
    if job.trained:
        trained = replace(job.trained, policy=whole(job.trained.policy.times))
    else:
        no_room = replace(job.memory, free=job.memory.needed)  # they are hardly read, so not kept
        paths = training_paths(replace(job, memory=no_room), job.settings.n_steps, None)
        trained = Trained.on(paths, whole(paths.times))
    record = trained.solved(
        job.settings,
        summed_result(job, split, results),
        tuple(map(sum, zip(*limits, strict=True))),
        grouped_diagnostics(split, results, diagnostics),
    )
    if (tolerance := job.settings.tolerance) and (width := relative_width(record)) > tolerance:
        return record.adding(Doubt.TOLERANCE_BY_GROUP(tolerance=tolerance, percent=100 * width))
    return record


def _cost(split: Split, number: int) -> int:
    group = split.groups[number]
    return len(group.states) * len(landmark_times(group.problem))


def _was_changed(job: Job) -> bool:
    """Groups come from the problem's terms, which know nothing of members that were set later."""
    problem, stream = job.problem, job.workers.stream(Purpose.PROBE, 9, shared=True)
    x = job.start(TYPICAL_ROWS)
    x = x * (stream.normal(*x.shape) / 4).exp()
    a = problem.controls_at(0.0).sample(len(x), stream, 0.0, 0.0)
    probes, recipe = Probes(landmark_times(problem), x, a, job.size.noise, None), recipe_of(problem)
    assert recipe is not None
    with already_warned():
        stated = rebuilt(problem, recipe)
    return bool(differences(fingerprint(problem, probes), fingerprint(stated, probes)))
