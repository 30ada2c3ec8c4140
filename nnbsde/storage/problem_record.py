"""Stores a problem: nnbsde's own by their terms, a user's by tapes of its coefficients."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.problem.base import ControlProblem, defines, discount_rate
from nnbsde.problem.controls import Box, ControlSet, FiniteSet, finite_tensor
from nnbsde.runtime.tape import record, replay

Rebuild = Callable[[dict[str, Any]], ControlProblem]
"""Makes one of nnbsde's own problems from its `description()`."""

_DATED = ("drift", "diffusion", "running_reward", "discount_rate", "driver", "survival")


def record_problem(
    problem: ControlProblem, times: Sequence[float], x: Tensor, a: Tensor, n_noises: int
) -> dict[str, Any]:
    """`x` (n, d) and `a` (n, k) are typical states and controls on which to trace functions."""
    bundled = "description" in vars(type(problem))
    # A subclass of a contract still needs the contract, for its head and its control set.
    description = problem.description() if bundled or problem.own_head() else None
    tapes: dict[str, Any] = {}
    if not bundled or "terminal_reward" in vars(problem):
        tapes["terminal_reward"] = [record(problem.terminal_reward, [x])]
    if not bundled:
        z = x[:, :1].expand(-1, n_noises).flip(0)
        for name in filter(partial(defines, problem), (*_DATED, "stop_reward")):
            tapes[name] = [_tape(problem, name, *step, x, a, z) for step in pairwise(times)]
        if problem.horizon in problem.event_times:
            tapes["event"] = [record(partial(problem.event, problem.horizon), [x])]
    if failed := [name for name, dated in tapes.items() if None in dated]:
        warnings.warn(
            f"{', '.join(failed)} cannot be stored as tensor operations; "
            "open this solution with nnbsde.load(path, problem=...)",
            stacklevel=5,
        )
    sets = [problem.controls, *(problem.controls_at(t) for t in times[:-1])]
    return {
        "description": description,
        "complete": bundled and not failed,
        "tapes": tapes,
        "controls": None if description else [_bounds(s) for s in sets],
        "attributes": {
            "initial_state": finite_tensor(problem.initial_state, "initial_state")
            .flatten()
            .tolist(),
            "horizon": problem.horizon,
            "side": problem.side,
            "positive_states": problem.positive_states,
            "event_times": list(problem.event_times),
            "state_names": list(problem.state_names),
            "control_names": list(problem.control_names),
        },
    }


def restore_problem(stored: dict[str, Any], times: list[float], rebuild: Rebuild) -> ControlProblem:
    """The problem, or a stand-in that knows its coefficients at the training dates."""
    dates = {t: index for index, t in enumerate(times)}
    problem = rebuild(stored["description"]) if stored["description"] else ControlProblem()
    members = vars(problem)
    members.update(stored["attributes"])
    if stored["controls"]:
        sets = [Box(*s) if len(s) == 2 else FiniteSet(*s) for s in stored["controls"]]
        members.update(controls=sets[0], controls_at=lambda t: sets[1 + dates[t]])

    def call(name: str, *arguments: Any) -> Any:
        tapes = stored["tapes"][name]
        tape = tapes[dates[arguments[0]] if len(tapes) > 1 else 0]
        if tape is None:
            raise InputError(
                f"this query needs the problem's {name}, which could not be stored; "
                "load the solution with nnbsde.load(path, problem=...)"
            )
        return replay(tape, *(part for part in arguments if isinstance(part, Tensor)))

    for name in (*_DATED, "stop_reward", "event", "terminal_reward"):
        if name in stored["tapes"]:
            members[name] = partial(call, name)
    return problem


def _tape(
    problem: ControlProblem, name: str, t: float, end: float, x: Tensor, a: Tensor, z: Tensor
) -> dict[str, Any] | None:
    if name == "survival":
        return record(lambda x, a, y: problem.survival(t, x, a, end - t, y), [x, a, x.flip(0)])
    if name == "discount_rate":
        return record(partial(discount_rate, problem, t), [x, a])
    samples = {"driver": [x, a, x[:, 0].roll(1), z], "stop_reward": [x]}.get(name, [x, a])
    return record(partial(getattr(problem, name), t), samples)


def _bounds(controls: ControlSet) -> list[list[Any]]:
    if isinstance(controls, FiniteSet):
        return [controls.points.tolist()]
    return [controls.low.tolist(), controls.high.tolist()]
