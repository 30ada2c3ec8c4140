"""One step of a problem's paths, with all that they earn and lose on the way."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.errors import NumericalError
from nnbsde.problem.base import (
    ControlProblem,
    defines,
    discount_rate,
    is_simulator,
    positive_mask,
    state_name,
)
from nnbsde.problem.check import require_finite
from nnbsde.problem.coefficients import drift
from nnbsde.problem.constraints import allowed, within_bounds
from nnbsde.problem.jumps import jumps_of
from nnbsde.problem.mixins import WithJumps
from nnbsde.problem.structure import structure_of
from nnbsde.problem.survival import stays_inside

Check = Callable[[Tensor, str, float], Tensor]
"""Passes on what a named function gave at some time, or raises."""


class Move(NamedTuple):
    """The value before the step is E[reward + weight * value(state)]."""

    arrival: Tensor  # (n, d), before any event
    state: Tensor  # (n, d), after it
    reward: Tensor | float  # (n,), discounted to the start of the step
    weight: Tensor | float  # (n,), discount factor times survival


Advance = Callable[[ControlProblem, float, float, Tensor, Tensor, Tensor, Check], Move]
"""A way to take a step, with the arguments of `advance`."""


def advance(
    problem: ControlProblem,
    start: float,
    end: float,
    x: Tensor,
    a: Tensor,
    dw: Tensor,
    check: Check = require_finite,
) -> Move:
    """Move `x` (n, d) from `start` to `end` under `a` (n, k) and increments `dw` (n, q)."""
    if not isinstance(problem, WithJumps):
        return diffuse(problem, start, end, x, a, dw, check)
    jumps = jumps_of(problem, start, x, allowed(problem, start, x, a, end - start))
    check(jumps.rates, "jump_rates", start)
    jumped, reward = jumps.drawn(x, end - start, dw)
    move = diffuse(problem, start, end, jumped, a, dw, check)
    reward = check(reward, "jump_rewards", start) + before_jump(problem, start, end, x, jumped, a)
    return move._replace(reward=move.reward + reward)


def before_jump(
    problem: ControlProblem, start: float, end: float, x: Tensor, jumped: Tensor, a: Tensor
) -> Tensor | float:
    """What the running reward gains (n,) if a jump from `x` comes in the middle of the step."""
    if not defines(problem, "running_reward"):
        return 0.0
    dt, middle = end - start, (start + end) / 2
    here, there = (
        problem.running_reward(middle, each, allowed(problem, start, each, a, dt))
        for each in (x, jumped)
    )
    return (here - there) * (dt / 2)


def diffuse(
    problem: ControlProblem,
    start: float,
    end: float,
    x: Tensor,
    a: Tensor,
    dw: Tensor,
    check: Check = require_finite,
) -> Move:
    """Likewise for paths that do not jump. A control is first cut back to what its state allows."""
    a = allowed(problem, start, x, a, end - start)
    arrival = within_bounds(problem, arrival_of(problem, start, x, a, end - start, dw, check))
    return settle(problem, start, end, x, a, arrival, check)


def arrival_of(
    problem: ControlProblem, t: float, x: Tensor, a: Tensor, dt: float, dw: Tensor, check: Check
) -> Tensor:
    """(n, d), by the problem's own transition, or else by Heun's method.

    That corrects an Euler step by the drift where it ends. The drift's first-order error would
    pass into the control, and could let a policy earn more than any can in continuous time.
    """
    middle = t + dt / 2
    with _naming_negatives(problem, x):
        if defines(problem, "transition"):
            return check(problem.transition(t, x, a, dt, dw), "transition", t)
        rate = drift(problem, middle, x, a)
        euler = x + rate * dt + structure_of(problem).shock(middle, x, a, dw)
        check(euler, "drift or diffusion", t)
    return euler + (drift(problem, middle, euler, a) - rate).nan_to_num(0, 0, 0) * (dt / 2)


def settle(
    problem: ControlProblem,
    start: float,
    end: float,
    x: Tensor,
    a: Tensor,
    arrival: Tensor,
    check: Check = require_finite,
) -> Move:
    """The move from `x` to a known `arrival`."""
    dt, state = end - start, arrival
    reward: Tensor | float = 0.0
    weight = step_weight(problem, start, end, x, a, arrival, check)
    if defines(problem, "running_reward"):
        mean = _mean_reward(problem, start, end, x, a, arrival, weight)
        with _naming_negatives(problem, arrival):
            reward = check(mean, "running_reward", start) * dt
    if (rebate := structure_of(problem).absorption_reward(start, x, a, dt, arrival)) is not None:
        reward = reward + rebate
    if end in problem.event_times:
        state, paid, alive = (check(p, "event", end) for p in problem.event(end, arrival))
        reward, weight = reward + weight * paid, weight * alive
    return Move(arrival, state, reward, weight)


def step_weight(
    problem: ControlProblem,
    start: float,
    end: float,
    x: Tensor,
    a: Tensor,
    arrival: Tensor,
    check: Check = require_finite,
) -> Tensor | float:
    """The discount factor times survival (n,), before any event."""
    dt, rate = end - start, discount_rate(problem, start, x, a)
    weight: Tensor | float
    if isinstance(rate, Tensor):
        weight = torch.exp(-dt * check(rate, "discount_rate", start))
    else:
        weight = math.exp(-dt * rate)
    if defines(problem, "survival"):
        alive = check(problem.survival(start, x, a, dt, arrival), "survival", start)
        return weight * alive * stays_inside(problem, start, x, a, dt, arrival, alive)
    return weight


def unchecked(values: Tensor, source: str, t: float) -> Tensor:
    """A `Check` for trials, in which some controls are expected to fail."""
    return values


def _mean_reward(
    problem: ControlProblem,
    start: float,
    end: float,
    x: Tensor,
    a: Tensor,
    arrival: Tensor,
    weight: Tensor | float,
) -> Tensor:
    """The discounted running reward's mean (n,) over a step, by the trapezoid rule.

    A simulator may count in periods, so its reward is that of the step's start.
    """
    if is_simulator(problem):
        return problem.running_reward(start, x, a)
    # Both ends take the middle time, since the reward may jump in time on a date of the grid.
    first, last = (problem.running_reward((start + end) / 2, state, a) for state in (x, arrival))
    if isinstance(weight, Tensor):
        last = last.where(weight > 0, 0.0)  # the reward need not be finite where paths have ended
    return (first + weight * last) / 2


@contextmanager
def _naming_negatives(problem: ControlProblem, x: Tensor) -> Iterator[None]:
    """Adds the likely cause to an error at states `x` (n, d) that should have been positive."""
    try:
        yield
    except NumericalError as error:
        if not (is_below := (positive_mask(problem, x) & (x <= 0)).any(0)).any():
            raise
        raise NumericalError(
            f"{error}. A step took {state_name(problem, int(is_below.nonzero()[0]))} to zero or "
            "below, though it is among positive_states; use its .clamp_min(1e-12) in the problem's "
            "functions, or write a transition that keeps it positive"
        ) from None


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


def terminal_reward(problem: ControlProblem, x: Tensor, check: Check = require_finite) -> Tensor:
    with _naming_negatives(problem, x):
        return check(problem.terminal_reward(x), "terminal_reward", problem.horizon)


def stop_reward(problem: ControlProblem, t: float, x: Tensor) -> Tensor | None:
    reward = problem.stop_reward(t, x)
    if reward is not None and not (reward < math.inf).all():
        raise NumericalError(f"stop_reward gave NaN or infinity at t = {t:.6g}")
    return reward
