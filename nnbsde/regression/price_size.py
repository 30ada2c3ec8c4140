"""A rough size of the value today, so that a small one is not lost among the large ones around it.

The bid of a far call is a few cents, while its training paths reach payoffs of fifty. A fit whose
errors are a share of that range would be mostly error where the price is made.
"""

import math
from itertools import pairwise

import torch

from nnbsde.errors import NumericalError
from nnbsde.problem.base import defines
from nnbsde.problem.check import start_states
from nnbsde.problem.move import advance, terminal_reward
from nnbsde.problem.plan import Plan
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.grid import time_grid

_DATES, _NUMBERS = 12, 2**15  # paths times coordinates; a size within a factor of two will do
_FEWEST_PATHS, _MOST_CONTROLS = 256, 9
# Of that size. Far options were priced best with about this scale, and worse with a sixth of it.
_SCALE_A_SIZE = 30


def largest_scale(plan: Plan) -> float:
    """The widest range of values over which a fit's errors may be of one size.

    It comes from the mean size of a path's reward under the best of a few constant controls.
    """
    try:
        size = 0.0 if defines(plan.problem, "driver") else _reward_size(plan)
    except NumericalError:  # in long steps under an extreme control, which training may not meet
        return math.inf
    return _SCALE_A_SIZE * size if size > 0 else math.inf


def _reward_size(plan: Plan) -> float:
    problem, workers = plan.problem, plan.workers
    held = workers.tensor(problem.controls.landmarks())
    held = held[:: math.ceil(len(held) / _MOST_CONTROLS)]
    n = max(_NUMBERS // (len(held) * plan.size.state), _FEWEST_PATHS)
    stream = workers.stream(Purpose.PROBE, 8, shared=True)
    x = start_states(problem, n * len(held), workers)
    total, weight, offered = x.new_zeros(len(x)), x.new_ones(len(x)), x.new_zeros(len(x))
    for t, end in pairwise(time_grid(problem, _DATES, grading=1)):
        if (offer := problem.stop_reward(t, x)) is not None:
            offered = torch.maximum(offered, weight * offer.clamp_min(0))
        a = problem.controls_at(t).project(held).repeat_interleave(n, 0)
        dw = stream.normal(n, plan.size.noise).repeat(len(held), 1) * (end - t) ** 0.5
        _, x, reward, kept = advance(problem, t, end, x, a, dw)
        total, weight = total + weight * reward, weight * kept
    totals = (total + weight * terminal_reward(problem, x)).view(-1, n)
    best = (plan.sign * totals.mean(1)).argmax()
    return float(torch.maximum(totals.abs(), offered.view(-1, n))[best].mean())
