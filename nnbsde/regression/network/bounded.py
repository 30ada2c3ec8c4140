"""Coordinates that meet a bound. No noise acts on them, which a fit must make up for.

Paths under a good policy crowd onto a bound or a thin curve, and so do not show the slope across
it, from which the control is read. And nothing smooths a ripple in that slope, where paths stick.
"""

from dataclasses import replace

import torch
from torch import Tensor

from nnbsde.problem.constraints import state_bounds
from nnbsde.problem.states import whole_mask
from nnbsde.regression.interface import Step
from nnbsde.runtime.streams import Purpose

BOUNDED_DECAY = 300  # times the usual weight decay; from 100 to 3,000 do about as well


def bounded_coordinates(step: Step) -> Tensor:
    """(d,). Whole ones do not count, as their slope is never read."""
    problem, region = step.task.problem, step.paths.region
    if (bounds := state_bounds(problem, region.low)) is None:
        return torch.zeros_like(region.positive)
    is_met = ((region.low <= bounds[0]) | (region.high >= bounds[1])).any(0)
    return is_met & ~whole_mask(problem, region.low)


def spread_along(step: Step, coordinates: Tensor) -> Step:
    """With every other state drawn evenly over its date's range of these `coordinates` (d,)."""
    x, region = step.states.clone(), step.paths.region
    shares = step.paths.workers.stream(Purpose.BOUNDS, step.index).uniform(*x[::2].shape)
    even = torch.lerp(region.low[step.index], region.high[step.index], shares)
    x[::2] = even.where(coordinates, x[::2])
    return replace(step, pairs=(x, step.marks))
