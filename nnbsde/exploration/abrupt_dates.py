"""Finds where the user's functions change quickly in time, which a step would pass over."""

import dis
from bisect import bisect_right
from collections.abc import Callable
from functools import partial
from inspect import ismethod
from itertools import pairwise

import torch
from torch import Tensor

from nnbsde.problem.calls import calls, is_users
from nnbsde.problem.plan import Plan
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.grid import graded_grid, landmark_times

_TIMES, _ROWS = 4096, 8  # at which a function is tried: daily for eleven years
_ABRUPT, _SLIGHT = 8, 0.01  # a jump is this many times the changes beside it, and not slight
_MOST_CHANGE = 0.25  # within one step. These two are shares of the function's size.
_MOST_DATES = 256  # for each function
_OF_TIME = "running_reward", "discount_rate", "drift", "diffusion", "stop_reward"


def abrupt_dates(plan: Plan) -> tuple[list[float], bool]:
    """The dates that the grid lacks, and whether they were few enough to list."""
    problem, stream = plan.problem, plan.workers.stream(Purpose.SURVEY, 1, shared=True)
    names = [n for n in _OF_TIME if _reads_time(getattr(problem, n)) and is_users(problem, n)]
    if not names:
        return [], True
    x, a = plan.start(_ROWS), problem.controls.sample(_ROWS, stream, 0.5, 0.0)
    x = x * (stream.normal(*x.shape) / 8).exp() + stream.normal(*x.shape) * (x == 0) / 8
    dw = x.new_zeros(_ROWS, plan.size.noise)

    def values(name: str, t: float) -> Tensor:
        found = calls(problem, t, 2 * problem.horizon, x, a, dw)[name].result()
        return x[:, 0] * 0 if found is None else plan.workers.tensor(found).flatten()

    grid, landmarks = graded_grid(plan, plan.settings.n_steps), landmark_times(problem)
    found = [_dates(partial(values, name), grid, landmarks) for name in names]
    few = [dates for dates in found if len(dates) <= _MOST_DATES]
    return sorted(set().union(*few)), len(few) == len(found)


def _dates(
    values: Callable[[float], Tensor], grid: list[float], landmarks: list[float]
) -> set[float]:
    """One at each jump, and enough between them that no step holds a large change."""
    times = [grid[-1] * (i + 0.5) / _TIMES for i in range(_TIMES)]
    seen = torch.stack(torch.broadcast_tensors(*map(values, times))).double().nan_to_num(0, 0, 0)
    size = torch.maximum(seen.abs().mean(0).max(), (seen.amax(0) - seen.amin(0)).max() / 2)
    changes = (seen.diff(dim=0).abs().amax(1) / size).nan_to_num()
    padded = torch.nn.functional.pad(changes, (1, 1))
    is_jump = (changes > _SLIGHT) & (changes > _ABRUPT * padded[:-2].minimum(padded[2:]))
    found = {
        _jump_between(values, times[i], times[i + 1])
        for i in is_jump.nonzero()[: 2 * _MOST_DATES, 0].tolist()
        if bisect_right(landmarks, times[i]) == bisect_right(landmarks, times[i + 1])
    }
    rest = (changes * ~is_jump).tolist()
    for start, end in pairwise(grid):
        change = 0.0
        for i in range(bisect_right(times, start), bisect_right(times, end) - 1):
            if (change := change + rest[i]) > _MOST_CHANGE:
                found, change = found | {times[i]}, 0.0
    return found


def _jump_between(values: Callable[[float], Tensor], before: float, after: float) -> float:
    """The first time after it."""
    first, last = values(before), values(after)
    while before < (middle := (before + after) / 2) < after:
        gaps = [(values(middle) - end).nan_to_num().abs().max() for end in (first, last)]
        before, after = (middle, after) if gaps[0] < gaps[1] else (before, middle)
    return after


def _reads_time(member: object) -> bool:
    """False only if its code shows that it does not, which saves thousands of calls."""
    if not (ismethod(member) and (code := member.__code__).co_argcount > 1):
        return callable(member)
    used = (each.argval for each in dis.get_instructions(code))
    names = (name for each in used for name in (each if isinstance(each, tuple) else [each]))
    return any(name in (code.co_varnames[1], "super") for name in names)
