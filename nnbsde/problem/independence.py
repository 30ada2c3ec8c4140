"""Checks that a function's answer for one path depends on nothing that it should not."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.problem.base import ControlProblem, decision_times
from nnbsde.problem.calls import Call, calls, parts_of, users_functions
from nnbsde.problem.controls import NO_CONTROL
from nnbsde.runtime.streams import Stream

_STEPS = 12  # so that a function which changes with time is seen in each twelfth of it
_MOST_EVENTS = 50
_NUDGE = 0.05  # parts the rows even in a coordinate that the dynamics hold still
# Shares of the answers' size. Beside other rows an answer repeats to the last digit, unless the
# function iterates to a tolerance. In a batch of another size, sums may also round differently.
_SAME_PLACE, _OTHER_PLACE = 1e-4, 1e-2
_REPEATS = 4  # of a difference, before it is put down to the other rows and not to random draws


def check_independence(problem: ControlProblem, x: Tensor, n_noises: int, stream: Stream) -> None:
    """Try each of the user's functions along a few paths that start at `x` (n, d)."""
    for name, call in _calls_along_paths(problem, x, n_noises, stream):
        require_separate_rows(name, call)
        if problem.controls is NO_CONTROL and len(call.arguments) > 1 and name != "impulse":
            states, a, *others = call.arguments
            if _differ(call, Call(call.function, (states, a + 0.5, *others)), _SAME_PLACE):
                raise InputError(
                    f"{name} depends on the control a, so {type(problem).__name__} must set the "
                    "attribute controls, to an nnbsde.Box or an nnbsde.FiniteSet"
                )


def require_separate_rows(name: str, call: Call) -> None:
    n = len(call.arguments[0])
    rows = torch.arange(n, device=call.arguments[0].device)
    front, back = rows[: n // 2], rows[n // 2 :]
    # Each trial draws a batch from the rows. Where a row keeps its place or not, its answer must.
    trials = [
        (torch.cat([front, rows[:1].expand(len(back))]), _SAME_PLACE),
        (torch.cat([rows[-1:].expand(len(front)), back]), _SAME_PLACE),
        (rows[2:].flip(0), _OTHER_PLACE),
    ]
    for drawn, tolerance in trials:
        compared = drawn == rows if len(drawn) == n else slice(None)
        whole = _rows_of(call, drawn[compared])
        part = _rows_of(Call(call.function, tuple(a[drawn] for a in call.arguments)), compared)
        if _differ(whole, part, tolerance):
            raise InputError(
                f"{name} mixes paths: its answer for one row changes with the other rows. Look for "
                "shapes (n, 1) and (n,) in one expression, or a sum, mean or maximum without dim=1"
            )


def _rows_of(call: Call, rows: Tensor | slice) -> Call:
    def picked(*arguments: Tensor) -> list[Any]:
        parts = parts_of(call.function(*arguments))
        return [part[rows] if isinstance(part, Tensor) and part.dim() else part for part in parts]

    return Call(picked, call.arguments)


def _differ(one: Call, other: Call, tolerance: float) -> bool:
    try:
        first, second = _values(one), _values(other)
        if _agree(first, second, tolerance):
            return False
        repeats = ((one, first), (other, second)) * _REPEATS
        return all(_agree(_values(call), before, 0.0) for call, before in repeats)
    except Exception:  # a nudged state may be one that cannot occur; training names real faults
        return False


def _values(call: Call) -> list[Tensor]:
    return [torch.as_tensor(part).double() for part in parts_of(call.result())]


def _agree(ours: list[Tensor], theirs: list[Tensor], tolerance: float) -> bool:
    if [part.shape for part in ours] != [part.shape for part in theirs]:
        return False
    for one, other in zip(ours, theirs, strict=True):
        size = one.nan_to_num(0, 0, 0).abs().amax(0)
        is_same = (one == other) | (one.isnan() & other.isnan())
        if not (is_same | ((one - other).abs() <= tolerance * size)).all():
            return False
    return True


def _calls_along_paths(
    problem: ControlProblem, x: Tensor, n_noises: int, stream: Stream
) -> Iterator[tuple[str, Call]]:
    if not (own := users_functions(problem)):
        return
    for t, end, x_now, a, dw in probe_steps(problem, x, n_noises, stream):
        nudge = _NUDGE * stream.uniform(*x.shape) * torch.where(x_now == 0, 1.0, x_now)
        for name, call in calls(problem, t, end, x_now + nudge, a, dw).items():
            if name in own:
                yield name, call


class ProbeStep(NamedTuple):
    t: float
    end: float
    x: Tensor  # (n, d)
    a: Tensor  # (n, k)
    dw: Tensor  # (n, q)


def probe_steps(
    problem: ControlProblem, x: Tensor, n_noises: int, stream: Stream
) -> Iterator[ProbeStep]:
    """Long steps under random controls, from `x` (n, d) to the horizon."""
    events = list(problem.event_times)
    even = (problem.horizon * i / _STEPS for i in range(_STEPS))
    times = sorted({*even, *events[:: len(events) // _MOST_EVENTS + 1], problem.horizon})
    steps = list(pairwise(times))
    if periods := decision_times(problem):
        steps = list(pairwise(periods))[:: len(periods) // _MOST_EVENTS + 1]
    for t, end in steps:
        a = problem.controls_at(t).sample(len(x), stream, 0.5, 0.0)
        dw = stream.normal(len(x), n_noises) * (end - t) ** 0.5
        yield ProbeStep(t, end, x, a, dw)
        try:
            moved = problem.transition(t, x, a, end - t, dw)
        except Exception:  # these steps are far longer than training's
            continue
        x = torch.where(moved.isfinite().all(1, keepdim=True), moved, x)
