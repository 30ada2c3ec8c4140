"""Stores the problem inside a solution file, which may hold no code.

One of nnbsde's own problems is stored as its *recipe*: the name of its kind, and its arguments.
A function that a user wrote is stored as a *tape* of the tensor operations that it performs.
A tape fixes the time, so a function of time gets one tape for each training date. That is
enough to answer queries, but not to simulate on a finer grid.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.problem.base import ControlProblem, defines, discount_rate
from nnbsde.problem.controls import Box, ControlSet, FiniteSet, finite_tensor
from nnbsde.problem.structure import is_bundled, recipe_of, structure_of
from nnbsde.runtime.tape import record, replay

Rebuild = Callable[[dict[str, Any]], ControlProblem]
"""Makes one of nnbsde's own problems from its recipe."""
Tapes = list[dict[str, Any] | None]
"""One function's tapes: a single one, or one for each date. None marks a failed recording."""

_FUNCTIONS_OF_TIME = (
    "drift",
    "diffusion",
    "running_reward",
    "discount_rate",
    "driver",
    "survival",
    "stop_reward",
)
_FUNCTIONS_AT_HORIZON = ("terminal_reward", "event")  # queries need no earlier event


def record_problem(
    problem: ControlProblem, times: Sequence[float], x: Tensor, a: Tensor, n_noises: int
) -> dict[str, Any]:
    """`x` (n, d) and `a` (n, k) are typical states and controls on which to record functions."""
    # A user's subclass of a contract needs the recipe too: tapes cannot hold its head.
    needs_recipe = is_bundled(problem) or structure_of(problem).own_head() is not None
    recipe = recipe_of(problem) if needs_recipe else None
    tapes = _tapes(problem, times, x, a, n_noises)
    if failed := [name for name, recordings in tapes.items() if None in recordings]:
        warnings.warn(
            f"{', '.join(failed)} cannot be stored as tensor operations; "
            "open this solution with nnbsde.load(path, problem=...)",
            stacklevel=6,  # the line that called Solution.save
        )
    control_sets = [problem.controls, *(problem.controls_at(t) for t in times[:-1])]
    return {
        "description": recipe,
        "complete": is_bundled(problem) and not failed,  # so it can be simulated again
        "tapes": tapes,
        "controls": None if recipe else [_record_controls(each) for each in control_sets],
        "attributes": _attributes(problem),
    }


def restore_problem(stored: dict[str, Any], times: list[float], rebuild: Rebuild) -> ControlProblem:
    """The recipe's problem, or else a blank one, with the stored members laid over its own."""
    problem = rebuild(stored["description"]) if stored["description"] else ControlProblem()
    members, date_index = vars(problem), {t: index for index, t in enumerate(times)}
    members.update(stored["attributes"])
    if stored["controls"]:
        whole, *by_date = map(_restore_controls, stored["controls"])
        members.update(controls=whole, controls_at=lambda t: by_date[date_index[t]])
    for name in (*_FUNCTIONS_OF_TIME, *_FUNCTIONS_AT_HORIZON):
        if name in stored["tapes"]:
            members[name] = partial(_play, name, stored["tapes"][name], date_index)
    return problem


def _tapes(
    problem: ControlProblem, times: Sequence[float], x: Tensor, a: Tensor, n_noises: int
) -> dict[str, Tapes]:
    """The tapes of every function that a user wrote and that a query can need."""
    if is_bundled(problem):
        payoff_is_function = "terminal_reward" in vars(problem)  # as a contract allows
        return (
            {"terminal_reward": [record(problem.terminal_reward, [x])]}
            if payoff_is_function
            else {}
        )
    tapes: dict[str, Tapes] = {"terminal_reward": [record(problem.terminal_reward, [x])]}
    for name in _FUNCTIONS_OF_TIME:
        if defines(problem, name):
            steps = pairwise(times)
            tapes[name] = [_tape_at(problem, name, t, end - t, x, a, n_noises) for t, end in steps]
    if problem.horizon in problem.event_times:
        tapes["event"] = [record(partial(problem.event, problem.horizon), [x])]
    return tapes


def _tape_at(
    problem: ControlProblem, name: str, t: float, dt: float, x: Tensor, a: Tensor, n_noises: int
) -> dict[str, Any] | None:
    """Arguments other than `x` and `a` are shuffled states: any varied numbers will do."""
    match name:
        case "stop_reward":
            return record(partial(problem.stop_reward, t), [x])
        case "discount_rate":
            return record(partial(discount_rate, problem, t), [x, a])
        case "driver":
            y, z = x[:, 0].roll(1), x[:, :1].expand(-1, n_noises).flip(0)
            return record(partial(problem.driver, t), [x, a, y, z])
        case "survival":
            return record(lambda x, a, end: problem.survival(t, x, a, dt, end), [x, a, x.flip(0)])
        case _:
            return record(partial(getattr(problem, name), t), [x, a])


def _play(name: str, tapes: Tapes, date_index: dict[float, int], *arguments: Any) -> Any:
    """Stands in for the function `name`. The time picks the tape, and the tensors feed it."""
    tape = tapes[date_index[arguments[0]]] if len(tapes) > 1 else tapes[0]
    if tape is None:
        raise InputError(
            f"this query needs the problem's {name}, which could not be stored; "
            "load the solution with nnbsde.load(path, problem=...)"
        )
    return replay(tape, *(argument for argument in arguments if isinstance(argument, Tensor)))


def _attributes(problem: ControlProblem) -> dict[str, Any]:
    return {
        "initial_state": finite_tensor(problem.initial_state, "initial_state").flatten().tolist(),
        "horizon": problem.horizon,
        "side": problem.side,
        "positive_states": problem.positive_states,
        "event_times": list(problem.event_times),
        "state_names": list(problem.state_names),
        "control_names": list(problem.control_names),
    }


def _record_controls(controls: ControlSet) -> list[list[Any]]:
    """The constructor's arguments: [points] for a finite set, and [low, high] for a box."""
    if isinstance(controls, FiniteSet):
        return [controls.points.tolist()]
    return [controls.low.tolist(), controls.high.tolist()]


def _restore_controls(arguments: list[list[Any]]) -> ControlSet:
    return Box(*arguments) if len(arguments) == 2 else FiniteSet(*arguments)
