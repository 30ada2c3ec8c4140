"""How much a policy's value on a grid of dates may differ from its value in continuous time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nnbsde.errors import NumericalError
from nnbsde.problem.base import decision_times, defines, is_simulator
from nnbsde.problem.calls import is_users
from nnbsde.problem.move import advance
from nnbsde.problem.plan import Plan
from nnbsde.problem.structure import structure_of
from nnbsde.problem.transition_checks import moves_in_no_time
from nnbsde.runtime.streams import Purpose, Stream
from nnbsde.runtime.tensors import rounding
from nnbsde.simulation.estimate import PROBE_PATHS, ROUGH_STEPS, Estimate
from nnbsde.simulation.grid import landmark_times

# The error is taken to shrink as this power of the step. A smooth problem's shrinks as the first
# power, which leaves a margin of about two, and a digital's as about the power 0.8.
ORDER = 0.75


@dataclass(frozen=True)
class Convergence:
    """One policy's value on a grid, and on another with `ratio` times as many steps."""

    coarse: Estimate
    fine: Estimate
    ratio: float

    @property
    def change(self) -> float:
        return self.fine.value - self.coarse.value

    @property
    def likely_to_come(self) -> float:
        """What ever finer grids would still add if the error is of first order, with no margin."""
        return self.change / (self.ratio - 1)

    @property
    def share_to_come(self) -> float:
        """What ever finer grids would still add, as a share of `change`."""
        return 1 / (self.ratio**ORDER - 1)

    def to_come(self, direction: float) -> float:
        """How much further the value may move in `direction`, which is 1 or -1."""
        return self.share_to_come * max(direction * self.change, 0.0)

    @property
    def stderr(self) -> float:
        """Of the fine value plus what is to come."""
        share = self.share_to_come
        return math.hypot((1 + share) * self.fine.stderr, share * self.coarse.stderr)


def is_discrete(plan: Plan) -> bool:
    """Whether the solve's own dates are the problem's, so that no time step errs."""
    problem = plan.problem
    if decision_times(problem):
        return True
    counts_steps = is_simulator(problem) and plan.settings.n_substeps == 1
    return counts_steps and moves_in_no_time(problem, plan.size.noise, plan.workers)


def steps_are_exact(plan: Plan, times: Sequence[float], x: Tensor, a: Tensor) -> bool:
    """Whether a step under a held control gives just what its two halves give, path by path.

    Only then is a simulated policy one of the continuous problem. An Euler step fails unless its
    coefficients are constant, and so does a running reward that changes within the step.
    `x` (n, d) and `a` (n, k) are typical states and controls.
    """
    if is_discrete(plan):
        return True
    problem, workers = plan.problem, plan.workers
    if defines(problem, "survival") and is_users(problem, "survival"):
        return False  # a chance of surviving is right only on average, which no path can show
    if (known := structure_of(problem).has_exact_steps()) is not None:
        return known
    stream, x, a = workers.stream(Purpose.PROBE, 5), x[:PROBE_PATHS], a[:PROBE_PATHS]
    dates = times[: -1 : max(1, len(times) // ROUGH_STEPS)]
    try:
        agrees = all(_halves_agree(plan, t, x, a, stream) for t in dates)
    except NumericalError:  # these states need not be possible on every date
        agrees = False
    return not workers.anywhere(not agrees)


def _halves_agree(plan: Plan, t: float, x: Tensor, a: Tensor, stream: Stream) -> bool:
    problem, held = plan.problem, plan.problem.controls_at(t).project(a)
    # The step ends short of the next event, which is no part of its error.
    to_event = min(u - t for u in landmark_times(problem) if u > t)
    half = min(problem.horizon / ROUGH_STEPS, to_event) / 3
    early, late = stream.normal(2, len(x), plan.size.noise) * half**0.5
    whole = advance(problem, t, t + 2 * half, x, held, early + late)
    first = advance(problem, t, t + half, x, held, early)
    second = advance(problem, t + half, t + 2 * half, first.state, held, late)
    pairs = [
        (whole.state, second.state),
        (whole.reward, first.reward + first.weight * second.reward),
    ]
    if not defines(problem, "survival"):
        pairs.append((whole.weight, first.weight * second.weight))
    return all(_same(*(plan.workers.tensor(part) for part in pair)) for pair in pairs)


def _same(one: Tensor, other: Tensor) -> bool:
    one, other = torch.atleast_1d(one, other)
    size = one.abs() + one.abs().mean(0)
    return bool(((one - other).abs() <= 2 * rounding(one.dtype) * size).all())
