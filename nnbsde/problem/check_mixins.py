"""Checks the members that a mixin adds, and the state that the problem starts from."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.problem import constraints
from nnbsde.problem.base import ControlProblem, defines, is_simulator, state_name
from nnbsde.problem.coefficients import diffusion, drift, evaluated
from nnbsde.problem.controls import Box, ControlSet, finite_tensor
from nnbsde.problem.exits import distances
from nnbsde.problem.impulses import impulse_of, trial_moves
from nnbsde.problem.jumps import jump_sizes, jumps_of
from nnbsde.problem.mixins import (
    WithConstraints,
    WithExit,
    WithImpulses,
    WithJumps,
    WithStopCost,
    mixins_of,
)
from nnbsde.problem.states import require_possible, stated_whole, whole_mask
from nnbsde.problem.structure import structure_of

Call = Callable[..., Any]
"""Calls a named function, and turns its exception into an error that names it."""
Expect = Callable[..., Tensor]
"""Requires a named function's result to be a tensor with one of some shapes."""


def check_attributes(problem: ControlProblem, d: int) -> None:
    if not (mixins := mixins_of(problem)):
        return
    name = mixins[0].__name__
    if structure_of(problem).own_head():
        raise InputError(f"a contract cannot be a {name}; its terms state barriers and calls")
    if is_simulator(problem) and mixins != [WithStopCost]:
        raise InputError(f"a {name} needs drift and diffusion; a simulator's transition does all")
    if isinstance(problem, WithJumps) and defines(problem, "transition"):
        raise InputError("a WithJumps is stepped from its drift and diffusion; drop its transition")
    if isinstance(problem, WithExit) and type(problem).survival is not WithExit.survival:
        raise InputError("a WithExit has its survival from distance_to_exit; drop your own")
    stated = stated_whole(problem)
    if not isinstance(stated, bool) and len(stated) != d:
        raise InputError(f"whole_states must be one bool, or {d} of them")
    box = problem.state_bounds if isinstance(problem, WithConstraints) else None
    if box is not None and not (isinstance(box, Box) and box.dim in (1, d)):
        raise InputError(f"state_bounds must be an nnbsde.Box with one or {d} entries at each end")
    if isinstance(problem, WithImpulses):
        _check_offer(problem)


def _check_offer(problem: WithImpulses) -> None:
    moves = getattr(problem, "impulses", None)
    if not isinstance(moves, ControlSet) or not moves.is_bounded:
        raise InputError(
            "impulses must be an nnbsde.FiniteSet, or an nnbsde.Box whose finite ends hold the "
            "largest useful move"
        )
    if problem.impulse_times is None:
        if type(problem).date_reward is not WithImpulses.date_reward:
            raise InputError("date_reward needs impulse_times; at all times, use running_reward")
        return
    dates = finite_tensor(problem.impulse_times, "impulse_times")
    if dates.dim() != 1 or dates.min() < 0 or dates.max() >= problem.horizon:
        raise InputError("impulse_times must be a list of dates, from 0 and before the horizon")
    if lacking := {*map(float, problem.impulse_times)} - {0, *problem.event_times}:
        raise InputError(
            f"event_times must hold all impulse_times after 0, such as {min(lacking)!r}"
        )


def check_bounds(problem: ControlProblem, x: Tensor, call: Call) -> None:
    """First, since all other functions are tried on allowed controls. `x` (n, d) is the start."""
    require_possible(problem, x, "initial_state")
    if not constraints.has_control_bounds(problem):
        return
    assert isinstance(problem, WithConstraints)
    ends, (n, k) = (
        call("control_bounds", problem.control_bounds, 0.0, x),
        (len(x), problem.controls.dim),
    )
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise InputError("control_bounds must return a tuple (low, high)")
    for end in ends:
        if (shape := tuple(torch.as_tensor(end).shape)) not in ((), (1,), (k,), (n, 1), (n, k)):
            raise InputError(
                f"control_bounds returned shape {shape}; expected {(n, k)}, {(k,)} or a number "
                f"for n = {n} paths and k = {k} controls"
            )


def check_members(
    problem: ControlProblem, x: Tensor, a: Tensor, call: Call, expect: Expect
) -> None:
    """`x` (n, d) is the start, and `a` (n, k) are allowed there."""
    n, d = x.shape
    if isinstance(problem, WithExit):
        found = call("distance_to_exit", problem.distance_to_exit, 0.0, x)
        faces = found.shape[1:2] if isinstance(found, Tensor) else ()
        expect("distance_to_exit", found, (n,), (n, *(faces or (1,))))
        expect("exit_reward", call("exit_reward", problem.exit_reward, 0.0, x), (n,))
        if not (nearest := float(distances(problem, 0.0, x).min())) > 0:
            raise InputError(
                f"initial_state is not inside the domain, as distance_to_exit is {nearest:g} "
                "there; it must be positive inside"
            )
    if (cost := call("stop_cost", structure_of(problem).call_price, 0.0, x)) is not None:
        expect("stop_cost", cost, (n,))
    if isinstance(problem, WithImpulses):
        s = trial_moves(problem, x)
        parts = call("impulse", problem.impulse, 0.0, x, s)
        if not isinstance(parts, tuple) or len(parts) != 2:
            raise InputError("impulse must return a tuple (state, reward)")
        expect("impulse", parts[0], (n, d))
        if not isinstance(parts[1], int | float):
            expect("impulse", parts[1], (n,), ())
        expect("date_reward", call("date_reward", problem.date_reward, 0.0, x), (n,))
        require_possible(problem, impulse_of(problem, 0.0, x, s).state, "impulse")
    if isinstance(problem, WithJumps):
        _check_jumps(problem, x, a, call, expect)
    _check_edges(problem, x, a)


def _check_jumps(problem: WithJumps, x: Tensor, a: Tensor, call: Call, expect: Expect) -> None:
    (n, d), rates = x.shape, call("jump_rates", evaluated, problem.jump_rates, 0.0, x, a)
    sizes = call("jump_sizes", jump_sizes, problem, 0.0, x, a)
    m = sizes.shape[1] if sizes.dim() == 3 else rates.shape[-1] if rates.dim() else 1
    expect("jump_sizes", sizes, (n, m, d), (m, d))
    rewards = call("jump_rewards", evaluated, problem.jump_rewards, 0.0, x, a)
    for name, found in ("jump_rates", rates), ("jump_rewards", rewards):
        expect(name, found.to(x), (n, m), (m,), ())
    if not ((rates >= 0) & (rates < math.inf)).all():
        raise InputError("jump_rates must be finite, and not negative")
    require_possible(problem, jumps_of(problem, 0.0, x, a).states.flatten(0, 1), "jump_sizes")
    is_moved = drift(problem, 0.0, x, a).any(0) | _is_noisy(problem, x, a).any(0)
    if (moved := whole_mask(problem, x) & is_moved).any():
        name = state_name(problem, int(moved.nonzero()[0]))
        raise InputError(f"{name} is among whole_states, so it must have no drift or diffusion")


def _check_edges(problem: ControlProblem, x: Tensor, a: Tensor) -> None:
    """Each coordinate in turn is put on each of its bounds."""
    for ends in constraints.state_bounds(problem, x) or ():
        for i in ends.expand(x.shape[1]).isfinite().nonzero()[:, 0].tolist():
            edge = x.clone()
            edge[:, i] = ends.expand(x.shape[1])[i]
            constraints.require_viable(problem, 0.0, edge, problem.controls_at(0.0))
            held = constraints.allowed(problem, 0.0, edge, a, 0.0)
            if _is_noisy(problem, edge, held)[:, i].any():
                raise InputError(
                    f"state_bounds: {state_name(problem, i)} has noise at {edge[0, i]:g}, which no "
                    "drift can keep inside; end the path there with WithExit, or rule the noise "
                    "out with control_bounds"
                )


def _is_noisy(problem: ControlProblem, x: Tensor, a: Tensor) -> Tensor:
    return diffusion(problem, 0.0, x, a).reshape(*x.shape, -1).any(2)
