"""Solves a problem that is a sum of separate ones, one group at a time in each process."""

from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from nnbsde.errors import NnbsdeError, already_warned
from nnbsde.evaluation.forward import Estimate
from nnbsde.evaluation.limits import confirmed, value_limits
from nnbsde.evaluation.result import Result
from nnbsde.groups.policy import GroupedPolicy
from nnbsde.groups.result import summed_result
from nnbsde.problem.calls import users_functions
from nnbsde.problem.check import check_problem, start_states
from nnbsde.problem.plan import Plan, Remarks
from nnbsde.problem.structure import Split, is_bundled, rebuilt, recipe_of, structure_of
from nnbsde.refinement import relative_width
from nnbsde.regression.interface import Regressor
from nnbsde.runtime.monitor import Monitor
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.grid import landmark_times
from nnbsde.simulation.randomization import training_paths
from nnbsde.storage.checkpoint import has_checkpoint
from nnbsde.storage.files import from_bytes, to_bytes
from nnbsde.storage.fingerprint import TYPICAL_ROWS, Probes, differences, fingerprint
from nnbsde.storage.policy_record import record_policy, restore_policy
from nnbsde.storage.solution_file import SolutionRecord

Solve = Callable[[Plan, Path | None], SolutionRecord]
"""Solves one group, with a folder for its checkpoint."""


def split_for(plan: Plan, regressor: Regressor, folder: Path | None) -> Split | None:
    """The problem's groups, or None if it must be solved whole."""
    problem = plan.problem
    if not regressor.suits_any_state or not is_bundled(problem) or users_functions(problem):
        return None
    if (split := structure_of(problem).split()) is None or _was_changed(plan):
        return None
    # A run that an earlier release began as a whole goes on as one.
    began_whole = plan.workers.tensor(folder is not None and has_checkpoint(folder))
    return None if plan.workers.reduce(began_whole, "max") else split


def solved_by_groups(
    plan: Plan, split: Split, solve: Solve, monitor: Monitor, folder: Path | None
) -> SolutionRecord:
    """Each group has random streams of its own, so its figures do not depend on the processes."""
    workers, groups = plan.workers, split.groups
    # Groups of like cost run side by side, so that no process waits long for another.
    queue = sorted(range(len(groups)), key=lambda i: -_cost(split, i))
    n_turns = -(-len(groups) // workers.size)
    settings = replace(plan.settings, time_budget=plan.settings.time_budget / n_turns)

    def solved(number: int) -> dict[str, Any] | NnbsdeError:
        group, alone = groups[number], replace(workers, fabric=None, group=number + 1)
        try:
            size = check_problem(group.problem, alone)
            own = Plan(group.problem, plan.side, size, settings, alone, plan.memory, Remarks())
            record = solve(own, folder and folder / f"group-{number + 1}")
        except NnbsdeError as error:  # the other processes must hear of it, or would wait for ever
            return type(error)(f"{group.label} alone: {error}")
        return record_policy(record.policy, *record.samples) | {"result": asdict(record.result)}

    finished: dict[int, dict[str, Any]] = {}
    for first in range(0, len(queue), workers.size):
        turn = queue[first : first + workers.size]
        monitor.groups_solved(first, len(groups), groups[turn[0]].label)
        mine = solved(turn[workers.rank]) if workers.rank < len(turn) else {}
        sent = mine if isinstance(mine, NnbsdeError) else to_bytes(mine)
        for number, outcome in zip(turn, workers.gathered(sent), strict=False):
            if isinstance(outcome, NnbsdeError):
                raise outcome
            finished[number] = from_bytes(outcome, workers.device)
    monitor.groups_solved(len(groups), len(groups), "")
    return _as_one(plan, split, [finished[number] for number in range(len(groups))])


def _as_one(plan: Plan, split: Split, stored: list[dict[str, Any]]) -> SolutionRecord:
    """Paths of the whole problem give it its dates, its region and its typical states."""
    no_room = replace(plan.memory, free=plan.memory.needed)  # they are hardly read, so not kept
    paths = training_paths(replace(plan, memory=no_room), plan.settings.n_steps, None)
    policies = [
        restore_policy(each, group.problem, plan.side, plan.settings)
        for group, each in zip(split.groups, stored, strict=True)
    ]
    policy = GroupedPolicy(plan.problem, paths.times, plan.size.noise, split, policies)
    result = summed_result(plan, split, [Result(**each["result"]) for each in stored])
    if (tolerance := plan.settings.tolerance) and relative_width(result) > tolerance:
        missed = (
            f"solver.tolerance={tolerance:g} was asked of each group. The whole bracket's width is "
            f"{100 * relative_width(result):.2g}% of the value."
        )
        result = replace(result, warnings=[*result.warnings, missed])
    region, samples = (paths.region.low, paths.region.high), paths.sample()
    known_as = fingerprint(plan.problem, Probes(paths.times, *samples, plan.size.noise, region))
    earned = Estimate(result.policy_value, result.policy_stderr, result.n_eval_paths)
    limits = confirmed(value_limits(paths), earned)
    return SolutionRecord(
        policy, plan.settings, result, *region, plan.size.noise, samples, known_as, limits
    )


def _cost(split: Split, number: int) -> int:
    group = split.groups[number]
    return len(group.states) * len(landmark_times(group.problem))


def _was_changed(plan: Plan) -> bool:
    """Groups come from the problem's terms, which know nothing of members that were set later."""
    problem, stream = plan.problem, plan.workers.stream(Purpose.PROBE, 9, shared=True)
    x = start_states(problem, TYPICAL_ROWS, plan.workers)
    x = x * (stream.normal(*x.shape) / 4).exp()
    a = problem.controls_at(0.0).sample(len(x), stream, 0.0, 0.0)
    probes, recipe = (
        Probes(landmark_times(problem), x, a, plan.size.noise, None),
        recipe_of(problem),
    )
    assert recipe is not None
    with already_warned():
        stated = rebuilt(problem, recipe)
    return bool(differences(fingerprint(problem, probes), fingerprint(stated, probes)))
