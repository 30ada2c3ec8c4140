"""One step of a problem's paths, with all that they earn and lose on the way."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.errors import NumericalError
from nnbsde.problem.base import ControlProblem, defines, discount_rate
from nnbsde.problem.check import require_finite


class Move(NamedTuple):
    """The value before the step is E[reward + weight * value(state)]."""

    arrival: Tensor  # (n, d), before any event
    state: Tensor  # (n, d), after it
    reward: Tensor | float  # (n,), discounted to the start of the step
    weight: Tensor | float  # (n,), discount factor times survival


def advance(
    problem: ControlProblem, start: float, end: float, x: Tensor, a: Tensor, dw: Tensor
) -> Move:
    """Move `x` (n, d) from `start` to `end` under `a` (n, k) and increments `dw` (n, q)."""
    source = "transition" if defines(problem, "transition") else "drift or diffusion"
    arrival = require_finite(problem.transition(start, x, a, end - start, dw), source, start)
    return settle(problem, start, end, x, a, arrival)


def settle(
    problem: ControlProblem, start: float, end: float, x: Tensor, a: Tensor, arrival: Tensor
) -> Move:
    """The move from `x` to a known `arrival`."""
    dt, state = end - start, arrival
    reward: Tensor | float = 0.0
    weight: Tensor | float
    if defines(problem, "running_reward"):
        reward = require_finite(problem.running_reward(start, x, a), "running_reward", start) * dt
    rate = discount_rate(problem, start, x, a)
    if isinstance(rate, Tensor):
        weight = torch.exp(-dt * require_finite(rate, "discount_rate", start))
    else:
        weight = math.exp(-dt * rate)
    if defines(problem, "survival"):
        alive = problem.survival(start, x, a, dt, arrival)
        weight = weight * require_finite(alive, "survival", start)
    if end in problem.event_times:
        state, paid, alive = (require_finite(p, "event", end) for p in problem.event(end, arrival))
        reward, weight = reward + weight * paid, weight * alive
    return Move(arrival, state, reward, weight)


def simulated_z(
    problem: ControlProblem,
    value: Callable[[Tensor], Tensor],
    t: float,
    dt: float,
    x: Tensor,
    a: Tensor,
    n_noises: int,
) -> Tensor:
    """Z (n, q) with no diffusion: the slope of `value` along each noise, across one deviation."""

    def after(dw: Tensor) -> Tensor:
        return value(problem.transition(t, x, a, dt, dw.repeat(len(x), 1)))

    axes = torch.eye(n_noises, dtype=x.dtype, device=x.device) * dt**0.5
    return torch.stack([after(dw) - after(-dw) for dw in axes], 1) / (2 * dt**0.5)


def terminal_reward(problem: ControlProblem, x: Tensor) -> Tensor:
    return require_finite(problem.terminal_reward(x), "terminal_reward", problem.horizon)


def stop_reward(problem: ControlProblem, t: float, x: Tensor) -> Tensor | None:
    reward = problem.stop_reward(t, x)
    if reward is not None and not (reward < math.inf).all():
        raise NumericalError(f"stop_reward gave NaN or infinity at t = {t:.6g}")
    return reward
