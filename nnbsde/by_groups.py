"""Solves a problem that is a sum of separate ones, one group at a time in each process."""

from dataclasses import replace
from functools import partial
from typing import Any

from nnbsde.diagnostics import Doubt
from nnbsde.errors import NnbsdeError, already_warned
from nnbsde.groups.policy import GroupedPolicy
from nnbsde.groups.result import grouped_diagnostics, summed_result
from nnbsde.job import Job, Solver
from nnbsde.problem.calls import users_functions
from nnbsde.problem.check import check_problem
from nnbsde.problem.structure import Group, Split, is_bundled, rebuilt, recipe_of, structure_of
from nnbsde.refinement import relative_width
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.grid import landmark_times
from nnbsde.simulation.randomization import training_paths
from nnbsde.storage.checkpoint import has_checkpoint
from nnbsde.storage.files import from_bytes, to_bytes
from nnbsde.storage.fingerprint import TYPICAL_ROWS, Probes, differences, fingerprint
from nnbsde.storage.policy_record import record_policy, restore_policy
from nnbsde.storage.solution_file import SolutionRecord, Trained


def by_groups(solve: Solver, job: Job) -> SolutionRecord:
    """Each group has random streams of its own, so its figures do not depend on the processes."""
    if (split := _split(job)) is None:
        return solve(job)
    workers, groups = job.workers, split.groups
    # Groups of like cost run side by side, so that no process waits long for another.
    queue = sorted(range(len(groups)), key=lambda i: -_cost(split, i))
    n_turns = -(-len(groups) // workers.size)
    settings = replace(job.settings, time_budget=job.settings.time_budget / n_turns)
    each = replace(job, settings=settings, least_at_risk=job.least_at_risk / len(groups))

    def solved(number: int) -> tuple[Any, ...] | NnbsdeError:
        group, alone = groups[number], replace(workers, fabric=None, group=number + 1)
        try:
            size = check_problem(group.problem, alone)
            own = replace(each, problem=group.problem, size=size, workers=alone)
            record = solve(_with_own_policy(own, number, group).within(f"group-{number + 1}"))
        except NnbsdeError as error:  # the other processes must hear of it, or would wait for ever
            return error.within(f"{group.label} alone")
        policy = record_policy(record.policy, *record.samples)
        sent = to_bytes(policy) if workers.size > 1 else policy  # another may have another device
        return sent, record.result, record.limits, record.diagnostics

    finished = {}
    for first in range(0, len(queue), workers.size):
        turn = queue[first : first + workers.size]
        job.monitor.groups_solved(first, len(groups), groups[turn[0]].label)
        mine = solved(turn[workers.rank]) if workers.rank < len(turn) else None
        for number, outcome in zip(turn, workers.gathered(mine), strict=False):
            if isinstance(outcome, NnbsdeError):
                raise outcome
            finished[number] = outcome
    job.monitor.groups_solved(len(groups), len(groups), "")
    return _as_one(job, split, [finished[number] for number in range(len(groups))])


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


def _with_own_policy(job: Job, number: int, group: Group) -> Job:
    """The group's part of the whole's trained policy, and of its precedent."""
    precedent = None
    if isinstance(job.precedent, GroupedPolicy):
        pairs = zip(job.precedent.split.groups, job.precedent.policies, strict=True)
        precedent = next((own for other, own in pairs if other.states == group.states), None)
    if trained := job.trained:
        assert isinstance(trained.policy, GroupedPolicy)
        policy, (x, a) = trained.policy.policies[number], trained.samples
        region = trained.low[:, group.states], trained.high[:, group.states]
        samples = x[:, group.states], a[:, group.controls]
        trained = Trained(policy, *region, job.size.noise, samples, None)
    return replace(job, trained=trained, precedent=precedent)


def _as_one(job: Job, split: Split, outcomes: list[tuple[Any, ...]]) -> SolutionRecord:
    """Paths of the whole problem give it its dates, its region and its typical states."""
    stored, results, limits, diagnostics = zip(*outcomes, strict=True)
    if job.workers.size > 1:
        stored = tuple(from_bytes(each, job.workers.device) for each in stored)
    policies = [
        restore_policy(each, group.problem, job.side, job.settings)
        for group, each in zip(split.groups, stored, strict=True)
    ]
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
