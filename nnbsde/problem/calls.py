"""Each of a problem's functions as a function of tensors alone, for checks and records."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from nnbsde.problem.base import ControlProblem, defines, discount_rate
from nnbsde.problem.coefficients import diffusion, drift, evaluated
from nnbsde.problem.impulses import trial_moves
from nnbsde.problem.mixins import FUNCTIONS_OF, WithImpulses, WithJumps, mixins_of

FUNCTIONS = (
    *("drift", "diffusion", "transition", "running_reward", "discount_rate", "driver"),
    *("survival", "stop_reward", "event", "terminal_reward"),
)


class Call(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Tensor, ...]  # each with a row for each path

    def result(self) -> Any:
        return self.function(*self.arguments)


def calls(
    problem: ControlProblem, t: float, end: float, x: Tensor, a: Tensor, dw: Tensor
) -> dict[str, Call]:
    """The functions that the problem defines and that act on the step from `t` to `end`.

    `x` is (n, d), `a` is (n, k) and `dw` is (n, q). The other arguments are made from these by
    shuffling rows, since any varied numbers will do.
    """
    dt = end - t
    z = (1 + x[:, :1].abs()) * dw.flip(0) / dt**0.5  # of both signs, even where the state is zero
    y = z[:, 0].roll(1)
    every = {
        "drift": Call(partial(drift, problem, t), (x, a)),
        "diffusion": Call(partial(diffusion, problem, t), (x, a)),
        "transition": Call(lambda x, a, dw: problem.transition(t, x, a, dt, dw), (x, a, dw)),
        "running_reward": Call(lambda x, a: problem.running_reward(t, x, a), (x, a)),
        "discount_rate": Call(partial(discount_rate, problem, t), (x, a)),
        "driver": Call(lambda *rows: problem.driver(t, *rows), (x, a, y, z)),
        "survival": Call(lambda x, a, to: problem.survival(t, x, a, dt, to), (x, a, x.flip(0))),
        "stop_reward": Call(lambda x: problem.stop_reward(t, x), (x,)),
    }
    found = {name: call for name, call in every.items() if defines(problem, name)}
    found |= {name: _added_call(problem, name, t, x, a) for name in added_functions(problem)}
    if end in problem.event_times:
        found["event"] = Call(lambda x: problem.event(end, x), (x,))
    if end == problem.horizon:
        found["terminal_reward"] = Call(problem.terminal_reward, (x,))
    return found


def added_functions(problem: ControlProblem) -> list[str]:
    """Those of its mixins."""
    return [name for mixin in mixins_of(problem) for name in FUNCTIONS_OF[mixin]]


def _added_call(problem: ControlProblem, name: str, t: float, x: Tensor, a: Tensor) -> Call:
    member = getattr(problem, name)
    if name in FUNCTIONS_OF[WithJumps]:
        return Call(partial(_by_row, member, 2 if name == "jump_sizes" else 1, t), (x, a))
    if name == "control_bounds":
        return Call(lambda x: tuple(_by_row(end, 1, t, x, x) for end in member(t, x)), (x,))
    if name == "impulse" and isinstance(problem, WithImpulses):
        return Call(partial(member, t), (x, trial_moves(problem, x)))
    return Call(partial(member, t), (x,))


def _by_row(member: Any, dims: int, t: float, x: Tensor, a: Tensor) -> Tensor:
    """With a row for each path, even from a constant of up to so many `dims`."""
    found = evaluated(member, t, x, a).to(x)
    return found if found.dim() > dims else found.expand(len(x), *(found.shape or (1,)))


def is_users(problem: ControlProblem, name: str) -> bool:
    """Whether the member is the user's own, and not written in nnbsde."""
    member = getattr(problem, name)
    is_method = getattr(member, "__self__", None) is problem
    return not (is_method and str(member.__module__).startswith("nnbsde."))


def users_functions(problem: ControlProblem) -> list[str]:
    return [name for name in (*FUNCTIONS, *added_functions(problem)) if is_users(problem, name)]


def parts_of(result: Any) -> list[Any]:
    """A function's results: three for an event, and none where stopping is not allowed."""
    return [] if result is None else list(result) if isinstance(result, tuple | list) else [result]
