"""`solve`, and the stages of the algorithm in order."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import cache
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from nnbsde.by_groups import solved_by_groups, split_for
from nnbsde.errors import InputError
from nnbsde.evaluation.baseline import best_constant_control
from nnbsde.evaluation.bracket import Evidence, NoBracket, find_bracket, missing_bracket
from nnbsde.evaluation.limits import confirmed, value_limits
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.pricing import price_policy, surest_pass, with_enough_substeps
from nnbsde.evaluation.time_step import steps_are_exact
from nnbsde.evaluation.verdict import judge, refuse_divergence
from nnbsde.exploration.full_solve import learn_policy
from nnbsde.exploration.remarks import findings
from nnbsde.hedge_search import solved_with_hedge
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.check import check_problem
from nnbsde.problem.plan import Plan
from nnbsde.refinement import refined
from nnbsde.regression.backward import backward_pass
from nnbsde.regression.basis.base import Basis
from nnbsde.regression.choice import OwnModels, Wish, announce, choose
from nnbsde.regression.interface import Regressor
from nnbsde.runtime.memory import memory_budget
from nnbsde.runtime.monitor import LoggingMonitor, Monitor
from nnbsde.runtime.settings import Settings, count
from nnbsde.runtime.tensors import checked_device, plain_tensors, precision_dtype
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.randomization import TrainingPaths
from nnbsde.solution import Solution
from nnbsde.static_hedge.instruments import instruments_of
from nnbsde.storage.checkpoint import Checkpoint
from nnbsde.storage.fingerprint import Fingerprint, Probes, fingerprint
from nnbsde.storage.solution_file import SolutionRecord

if TYPE_CHECKING:
    from lightning.fabric import Fabric
    from torch import Tensor, nn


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
        settings: changes to the preset, such as `n_paths=10_000`; see docs/reference.md.
    """
    given = {"basis": basis, "network": network}
    names = {key: model for key, model in given.items() if isinstance(model, str)}
    own: dict[str, Any] = {key: model for key, model in given.items() if key not in names}
    wish = Wish(solver, settings | names, OwnModels(**own))
    where = fabric.device if fabric else checked_device(device)
    workers = Workers(count(seed, "seed", 0), precision_dtype(precision), where, fabric)
    size = check_problem(problem, workers)
    chosen, regressor, remarks = choose(wish, problem, size, workers)
    memory = memory_budget(chosen, regressor.footprint(size), size.path_width, workers)
    side = problem.side if side is None else side
    plan = Plan(problem, side, size, chosen, workers, memory, remarks)
    announce(remarks)
    folder = None if checkpoint is None else Path(checkpoint)
    return run_stages(plan, regressor, LoggingMonitor(), folder)


@plain_tensors
def run_stages(
    plan: Plan, regressor: Regressor, monitor: Monitor, checkpoint_folder: Path | None
) -> Solution:
    """Solve the problem or, if it has instruments to hedge with, search for their best holdings."""
    if plan.settings.tolerance is not None and (missing := missing_bracket(plan)):
        raise InputError(
            f"solver.tolerance needs a bracket, but {missing.reason}; drop one of them"
        )
    if instruments := instruments_of(plan.problem):
        stages = instruments, regressor, _whole_or_by_groups, monitor, checkpoint_folder
        return Solution(solved_with_hedge(plan, *stages))
    return Solution(_whole_or_by_groups(plan, regressor, monitor, checkpoint_folder))


def _whole_or_by_groups(
    plan: Plan, regressor: Regressor, monitor: Monitor, checkpoint_folder: Path | None
) -> SolutionRecord:
    """Group by group, if the problem is a sum of separate ones."""

    def solve_one(plan: Plan, folder: Path | None) -> SolutionRecord:
        return _in_rounds(plan, regressor, monitor, folder)

    if split := split_for(plan, regressor, checkpoint_folder):
        return solved_by_groups(plan, split, solve_one, monitor, checkpoint_folder)
    return solve_one(plan, checkpoint_folder)


def _in_rounds(
    plan: Plan, regressor: Regressor, monitor: Monitor, checkpoint_folder: Path | None
) -> SolutionRecord:
    """Solve once or, given a tolerance, in as many rounds as it takes."""

    def one_round(
        number: int, settings: Settings, monitor: Monitor, kept: SolutionRecord | None
    ) -> SolutionRecord:
        if kept is not None:
            policy, coverage = kept.policy, (kept.low, kept.high)
            trained = _Trained(policy, coverage, kept.samples, kept.fingerprint, kept.limits, 0.0)
            return _appraise(replace(plan, settings=settings), trained, monitor)
        this, learner, folder = plan, regressor, checkpoint_folder
        if number > 1:
            learner, folder = (
                regressor.with_settings(settings),
                folder and folder / f"round-{number}",
            )
            footprint = learner.footprint(plan.size)
            needed = memory_budget(settings, footprint, plan.size.path_width, plan.workers).needed
            this = replace(plan, settings=settings, memory=replace(plan.memory, needed=needed))
        return _appraise(this, _train(this, learner, monitor, folder), monitor)

    if plan.settings.tolerance is None:
        return one_round(1, plan.settings, monitor, None)
    return refined(plan, one_round, monitor)


class _Trained(NamedTuple):
    """The policy, and what a solution keeps of the training paths."""

    policy: FeedbackPolicy
    region: tuple[Tensor, Tensor]
    samples: tuple[Tensor, ...]
    known_as: Fingerprint | None
    limits: tuple[float, float]
    seconds: float


def _train(
    plan: Plan, regressor: Regressor, monitor: Monitor, checkpoint_folder: Path | None
) -> _Trained:
    started = time.perf_counter()

    @cache
    def known_as(paths: TrainingPaths) -> Fingerprint:
        """By this a resumed run, and a saved solution, know the problem again."""
        region = paths.region.low, paths.region.high
        return fingerprint(
            plan.problem, Probes(paths.times, *paths.sample(), paths.n_noises, region)
        )

    def learn(paths: TrainingPaths, is_second_try: bool) -> FeedbackPolicy:
        journal = None
        if checkpoint_folder:
            folder = checkpoint_folder / "second-try" if is_second_try else checkpoint_folder
            journal = Checkpoint(folder, plan, paths, known_as(paths))
        return FeedbackPolicy(backward_pass(plan, regressor, paths, monitor, journal))

    # 1. Simulate the state under a random control, near the policy of pilot solves if it needs one.
    # 2. Regress backward in time. Maximising each date's fit over the controls is the policy.
    paths, policy = learn_policy(plan, regressor, monitor, learn)
    region, samples = (paths.region.low, paths.region.high), paths.sample()
    limits, seconds = value_limits(paths), time.perf_counter() - started
    return _Trained(policy, region, samples, known_as(paths), limits, seconds)


def _appraise(plan: Plan, trained: _Trained, monitor: Monitor) -> SolutionRecord:
    policy, (visited, marks), started = trained.policy, trained.samples, time.perf_counter()

    # 3. Price the policy forward on fresh paths, and the best constant control beside it.
    remarks, confinement = findings(plan, policy, trained.region[0])
    forward = surest_pass(policy, plan.settings, plan.size.noise, plan.workers)
    plan = replace(plan, settings=with_enough_substeps(plan, policy, forward), remarks=remarks)
    earned = price_policy(plan, policy, forward, monitor)
    control, constant = best_constant_control(plan, policy, visited)
    is_exact = not policy.task.stopping.has_peaks and steps_are_exact(
        plan, policy.times, visited, marks
    )
    evidence = Evidence(earned, constant, is_exact, confirmed(trained.limits, earned))
    if not is_exact:  # otherwise one end is proved, and a bracket can show how poor the fit is
        refuse_divergence(plan, policy, evidence, visited)
    priced = time.perf_counter()

    # 4. Bound the true value from the other side, by a controller who sees the future.
    refusal = NoBracket(confinement, is_failure=True) if confinement else None
    bracket = refusal or find_bracket(plan, policy, evidence, visited, monitor)
    if is_exact and isinstance(bracket, NoBracket):
        refuse_divergence(plan, policy, evidence, visited)
    seconds = {"backward": trained.seconds, "forward": priced - started}
    seconds["bracket"] = time.perf_counter() - priced

    # 5. Set the figures against each other: one value, with its warnings.
    result = judge(plan, policy, evidence, control, bracket, seconds)
    coverage = *trained.region, plan.size.noise, trained.samples
    return SolutionRecord(
        policy, plan.settings, result, *coverage, trained.known_as, evidence.limits
    )
