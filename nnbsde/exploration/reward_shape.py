"""Whether a problem's rewards have a plain shape in the state, so that its value may too."""

from dataclasses import replace

import torch
from torch import Tensor

from nnbsde.errors import NumericalError
from nnbsde.exploration.pilot import require_shared
from nnbsde.problem.plan import Plan
from nnbsde.regression.network.bowl import LARGEST_STATE
from nnbsde.regression.network.shapes import plain_fit
from nnbsde.simulation.guide import Guide, Shape
from nnbsde.simulation.randomization import training_paths

_PATHS = 1024  # three for each term of the largest quadratic
# Of the rewards' size. The first is what 32-bit numbers leave unfitted, and the second what the
# search for an exponential's level does.
_ALLOWED = {Shape.QUADRATIC: 1e-4, Shape.EXPONENTIAL: 1e-3}


def reward_shape(plan: Plan, guide: Guide, n_steps: int) -> Shape | None:
    """The rewards are tried on paths around `guide`, in logarithms where the state is positive."""
    if plan.size.state > LARGEST_STATE:
        return None
    problem, workers = plan.problem, plan.workers
    fewer = replace(plan, settings=replace(plan.settings, n_paths=_PATHS))
    try:
        paths = training_paths(fewer, n_steps, guide)
    except NumericalError as error:  # in steps that are longer than the full solve's
        require_shared(plan, error)
        return None
    middle = len(paths.times) // 2
    (x, a), last = paths.at(middle), paths.at(len(paths.times) - 1)[0]
    running = problem.running_reward(paths.times[middle], x, workers.mean(a.mean(0)).expand_as(a))

    def fits(shape: Shape, states: Tensor, rewards: Tensor) -> bool:
        if not workers.reduce((rewards - rewards[0]).abs().max(), "max") > 0:
            return True
        missed = plain_fit(shape, paths, states, rewards).network(states) - rewards
        error, size = workers.mean(torch.stack([missed.abs().mean(), rewards.abs().mean()]))
        return bool(error <= _ALLOWED[shape] * size)

    samples = (x, running), (last, problem.terminal_reward(last))
    return next((shape for shape in Shape if all(fits(shape, *each) for each in samples)), None)
