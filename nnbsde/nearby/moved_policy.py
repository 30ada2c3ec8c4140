"""A policy that was learned on one problem, put to work on a nearby one.

The value is stationary in the policy, so it loses only to second order in the difference.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.groups.policy import GroupedPolicy, policies_by_part
from nnbsde.heads.generic import named_head
from nnbsde.parts.policy import SummedPolicy
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.plan import Plan
from nnbsde.problem.stopping import Stopping
from nnbsde.problem.structure import structure_of
from nnbsde.regression.backward import Learned
from nnbsde.regression.interface import Task
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.grid import SAME_TIME, landmark_times
from nnbsde.simulation.survey import survey
from nnbsde.storage.fingerprint import Probes, fingerprint
from nnbsde.storage.solution_file import SolutionRecord, Trained


class Delay(NamedTuple):
    """How much later the nearby problem starts. Events up to `past` count as over."""

    length: float = 0.0
    past: float = 0.0


NO_DELAY = Delay()


def moved_policy(
    policy: FeedbackPolicy, problem: ControlProblem, delay: Delay = NO_DELAY
) -> FeedbackPolicy | None:
    """None if `problem` has a state of another size, or groups or parts that the policy lacks."""
    is_sum = isinstance(policy, SummedPolicy)
    if not is_sum and len(problem.initial_state) != len(policy.task.problem.initial_state):
        return None
    times = _dates(policy.times, problem, delay)
    if isinstance(policy, GroupedPolicy):
        return _moved_groups(policy, problem, delay, times)
    task, stopping = policy.task, policy.task.stopping
    if stopping.has_zero_noise and not structure_of(problem).zero_noise():
        stopping = Stopping(problem, stopping.n_noises)
    mixture = task.survey.mixture
    task = replace(
        task,
        problem=problem,
        head=named_head(task.head_name, problem),
        stopping=replace(stopping, problem=problem),
        survey=replace(task.survey, mixture=mixture and mixture.delayed(delay.length)),
    )
    if isinstance(policy, SummedPolicy):
        return _moved_parts(policy, task, delay, times)
    old = (policy.fits[i] for i in _nearest(policy, times[:-1], delay))
    fits = [policy.regressor.moved(fit, task, delay.length) for fit in old]
    return FeedbackPolicy(Learned(task, policy.regressor, times, fits, policy.limits))


def moved_training(record: SolutionRecord, plan: Plan, delay: Delay = NO_DELAY) -> Trained | None:
    """Likewise with what is kept of the training paths, for the plan's problem."""
    problem, x = plan.problem, record.samples[0]
    if (policy := moved_policy(record.policy, problem, delay)) is None:
        return None
    policy.limits, rows = record.limits, [*_nearest(record.policy, policy.times[:-1], delay), -1]
    stream = plan.workers.stream(Purpose.PROBE, 10, shared=True)
    columns = _columns(record.policy.task.problem, problem)
    x, low, high = x[:, columns], record.low[:, columns], record.high[:, columns]
    region, a = (low[rows], high[rows]), problem.controls.sample(len(x), stream, 0, 0)
    probes = Probes(policy.times, x, a, plan.size.noise, region)
    bulk = record.bulk[:, rows][..., columns]
    return Trained(policy, *region, bulk, plan.size.noise, (x, a), fingerprint(problem, probes))


def has_sound_groups(policy: FeedbackPolicy) -> bool:
    """Whether any groups that it was moved with still add up to its problem."""
    if not isinstance(policy, GroupedPolicy):
        return True
    split, groups = structure_of(policy.task.problem).split(), policy.split.groups
    return split is not None and [g.members for g in split.groups] == [g.members for g in groups]


def surveyed_again(plan: Plan, trained: Trained) -> Trained:
    """The new problem's rewards may lie elsewhere, and may have another sign."""
    policy, found = trained.policy, survey(plan, None)
    task, (floor, ceiling) = replace(policy.task, survey=found), policy.limits
    if isinstance(policy, SummedPolicy):
        return replace(
            trained, policy=SummedPolicy(task, policy.times, policy.parts, policy.policies)
        )
    limits = (
        floor if found.extremes[0] >= floor else -float("inf"),
        ceiling if found.extremes[1] <= ceiling else float("inf"),
    )
    fits = [policy.regressor.moved(fit, task, 0.0) for fit in policy.fits]
    learned = Learned(task, policy.regressor, policy.times, fits, limits)
    return replace(trained, policy=FeedbackPolicy(learned))


def _dates(times: Sequence[float], problem: ControlProblem, delay: Delay) -> list[float]:
    """The old dates that are still to come, and the problem's own events."""
    landmarks = landmark_times(problem)

    def is_free(t: float) -> bool:
        after = bisect_left(landmarks, t - SAME_TIME)
        return after < len(landmarks) and landmarks[after] > t + SAME_TIME

    later = (t - delay.length for t in times if t > delay.past)
    return sorted({*landmarks, *filter(is_free, later)})


def _nearest(policy: FeedbackPolicy, times: Sequence[float], delay: Delay) -> list[int]:
    """The old fit for each new date. Rounding must not put one before an event that it is on."""
    return [policy.nearest(max(t + delay.length, delay.past) + SAME_TIME) for t in times]


def _columns(old: ControlProblem, new: ControlProblem) -> list[int]:
    """Where the `old` state has each of the `new` one's coordinates, since parts may be gone."""
    columns = list(range(len(new.initial_state)))
    known = {part.key: part for part in structure_of(old).parts()}
    for part in structure_of(new).parts():
        same = known[part.key]
        for i, j in zip([part.weight, *part.states], [same.weight, *same.states], strict=True):
            if i is not None and j is not None:
                columns[i] = j
    return columns


def _moved_parts(
    whole: SummedPolicy, task: Task, delay: Delay, times: list[float]
) -> SummedPolicy | None:
    """Parts that the new problem no longer has are left out."""
    structure, known = structure_of(task.problem), policies_by_part(whole)
    if not all(part.key in known for part in structure.parts()):
        return None
    if (n_noises := task.problem.n_noises) != task.stopping.n_noises:
        stopping, found = Stopping(task.problem, n_noises or 0), replace(task.survey, mixture=None)
        task = replace(task, stopping=stopping, survey=found)
    policies = [moved_policy(known[part.key], part.problem, delay) for part in structure.parts()]
    return SummedPolicy(task, times, structure.parts(), list(filter(None, policies)))


def _moved_groups(
    whole: GroupedPolicy, problem: ControlProblem, delay: Delay, times: list[float]
) -> GroupedPolicy | None:
    alive = list(whole.alive_at(delay.past + SAME_TIME))
    split = structure_of(problem).split([group.members for group, _ in alive])
    if split is None or [g.states for g in split.groups] != [g.states for g, _ in alive]:
        return None
    pairs = zip(split.groups, alive, strict=True)
    policies = [moved_policy(own, group.problem, delay) for group, (_, own) in pairs]
    n_noises = whole.task.stopping.n_noises
    return GroupedPolicy(problem, times, n_noises, split, list(filter(None, policies)))
