"""Whether a problem's rewards are a quadratic or an exponential, so that its value may be too."""

from dataclasses import replace

import torch
from torch import Tensor

from nnbsde.errors import NumericalError
from nnbsde.exploration.pilot import EXACT_FIT, require_shared
from nnbsde.problem.mixins import mixins_of
from nnbsde.problem.plan import Plan
from nnbsde.regression.network.new_model import trend_alone
from nnbsde.regression.network.trends import LARGEST_QUADRATIC_STATE
from nnbsde.runtime.tensors import CANCELLATION
from nnbsde.simulation.estimate import TRIAL_PATHS
from nnbsde.simulation.guide import Guide, TrendKind
from nnbsde.simulation.randomization import training_paths


def reward_trend(plan: Plan, guide: Guide, n_steps: int) -> TrendKind | None:
    """The rewards are tried on paths around `guide`, in logarithms where the state is positive."""
    if plan.size.state > LARGEST_QUADRATIC_STATE or mixins_of(plan.problem):  # each bends the value
        return None
    problem, workers = plan.problem, plan.workers
    fewer = replace(plan, settings=replace(plan.settings, n_paths=TRIAL_PATHS))
    try:
        paths = training_paths(fewer, n_steps, guide)
    except NumericalError as error:  # in steps that are longer than the full solve's
        require_shared(plan, error)
        return None
    middle = len(paths.times) // 2
    (x, a), last = paths.at(middle), paths.at(len(paths.times) - 1)[0]
    running = problem.running_reward(paths.times[middle], x, workers.mean(a.mean(0)).expand_as(a))

    def fits(kind: TrendKind, states: Tensor, rewards: Tensor) -> bool:
        if not workers.anywhere((rewards != rewards[0]).any()):
            return True
        missed = trend_alone(kind, paths, states, rewards).model(states) - rewards
        error, size = workers.mean(torch.stack([missed.abs().mean(), rewards.abs().mean()]))
        # Rounding leaves the first unfitted, and the search for an asymptote the second.
        return bool(error <= (CANCELLATION if kind is TrendKind.QUADRATIC else EXACT_FIT) * size)

    samples = (x, running), (last, problem.terminal_reward(last))
    return next((kind for kind in TrendKind if all(fits(kind, *each) for each in samples)), None)
