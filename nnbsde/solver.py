"""`solve`, and the stages of the algorithm in order."""

from __future__ import annotations

import time
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nnbsde.evaluation.baseline import best_constant_control
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.pricing import price_policy
from nnbsde.evaluation.verdict import judge
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.check import check_problem
from nnbsde.problem.plan import Plan
from nnbsde.regression.backward import backward_pass
from nnbsde.regression.basis.base import Basis
from nnbsde.regression.choice import OwnModels, Wish, announce, choose
from nnbsde.regression.interface import Regressor
from nnbsde.runtime.memory import memory_budget
from nnbsde.runtime.monitor import Monitor
from nnbsde.runtime.settings import count
from nnbsde.runtime.tensors import checked_device, plain_tensors, precision_dtype
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.exploration import explore, training_paths
from nnbsde.solution import Solution
from nnbsde.storage.checkpoint import Checkpoint
from nnbsde.storage.fingerprint import Probes, fingerprint
from nnbsde.storage.solution_file import SolutionRecord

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
    **settings: Any,
) -> Solution:
    """Learn a policy backward in time, then price it on fresh paths.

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
    return run_stages(plan, regressor, Monitor(), None if checkpoint is None else Path(checkpoint))


@plain_tensors
def run_stages(
    plan: Plan, regressor: Regressor, monitor: Monitor, checkpoint_folder: Path | None
) -> Solution:
    started = time.perf_counter()

    # 1. Simulate the state under a random control, steered by rough pilot solves if it needs it.
    guide = explore(
        plan,
        lambda pilot: FeedbackPolicy(backward_pass(plan, regressor, pilot, Monitor())),
        has_coefficients=regressor.reads_coefficients(plan.problem),
    )
    paths = training_paths(plan, plan.settings.n_steps, guide)
    region, (visited, marks) = (paths.region.low, paths.region.high), paths.sample()
    # By this a resumed run, and a saved solution, know the problem again.
    known_as = fingerprint(
        plan.problem, Probes(paths.times, visited, marks, plan.size.noise, region)
    )

    # 2. Regress backward in time. Maximising each date's fit over the controls is the policy.
    checkpoint = Checkpoint(checkpoint_folder, plan, paths, known_as) if checkpoint_folder else None
    policy = FeedbackPolicy(backward_pass(plan, regressor, paths, monitor, checkpoint))
    del paths, checkpoint  # frees the memory for the forward pass
    trained = time.perf_counter()

    # 3. Price the policy forward on fresh paths, and the best constant control beside it.
    earned = price_policy(plan, policy, monitor)
    baseline = best_constant_control(plan, policy, visited)
    seconds = {"backward": trained - started, "forward": time.perf_counter() - trained}

    # 4. Set the figures against each other: one value with its warnings, or a refusal.
    result = judge(plan, policy, earned, baseline, visited, seconds)
    coverage = *region, plan.size.noise, (visited, marks)
    return Solution(SolutionRecord(policy, plan.settings, result, *coverage, known_as))
