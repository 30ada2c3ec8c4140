"""A value and its derivatives at any point, by simulation, to set beside the fit's own."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.evaluation.forward import ForwardPass
from nnbsde.problem.base import decision_times
from nnbsde.problem.move import advance
from nnbsde.problem.states import whole_mask
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.tensors import CANCELLATION
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.estimate import PROBE_PATHS, Estimate, Means
from nnbsde.simulation.grid import kink_times

# Of a state's standard deviation until the next kink. Even across a jump, a central difference then
# errs by under 0.2% of the largest slope.
_BUMP = 0.1


class Check(NamedTuple):
    """What the policy earns from one state, and how that changes with each of its d coordinates.

    A coordinate that the noise does not move, such as a contract's variable, has None, and so does
    a whole number.
    """

    value: Estimate
    gradient: list[Estimate | None]


def simulated(forward: ForwardPass, t: float, x: Tensor, n_paths: int, workers: Workers) -> Check:
    """From `x` (d,). The bumped paths share their noise, so that their differences lose it."""
    times = [t, *(each for each in forward.times if each > t)]
    forward = replace(forward, times=times, mixture=None)
    sizes = _bumps(forward, x, workers)
    moved = sizes.nonzero()[:, 0].tolist()
    means = [Means() for _ in range(1 + len(moved))]

    def totals(start: Tensor, number: int, n: int) -> Tensor:
        return forward.totals(start.repeat(n, 1), workers.stream(Purpose.FORWARD, number))

    for number, n in enumerate(map(len, torch.empty(n_paths, 0).split(forward.largest_chunk))):
        means[0].add(totals(x, number, n))
        for own, i in zip(means[1:], moved, strict=True):
            up, down = (x + way * sizes.diag()[i] for way in (1, -1))
            own.add((totals(up, number, n) - totals(down, number, n)) / (up - down)[i])
    value, *slopes = (each.surest(workers) for each in means)
    found = dict(zip(moved, slopes, strict=True))
    return Check(value, [found.get(i) for i in range(len(x))])


def _bumps(forward: ForwardPass, x: Tensor, workers: Workers) -> Tensor:
    """(d,), from the first step's noise. Noise that only comes later does not count."""
    problem, (t, end) = forward.problem, forward.times[:2]
    starts = x.repeat(PROBE_PATHS, 1)
    dw = workers.stream(Purpose.PROBE).normal(PROBE_PATHS, forward.n_noises) * (end - t) ** 0.5
    arrival = advance(problem, t, end, starts, forward.decide(t, end, starts).control, dw).arrival
    until = end if decision_times(problem) else next(u for u in kink_times(problem) if u > t)
    sizes = _BUMP * (arrival - arrival[0]).std(0) * ((until - t) / (end - t)) ** 0.5
    return sizes.maximum(CANCELLATION * x.abs()) * ((sizes > 0) & ~whole_mask(problem, x[None]))
