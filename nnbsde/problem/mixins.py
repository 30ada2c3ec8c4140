"""Subclasses of `ControlProblem` that add members. A problem may inherit from several.

A released user's class may have a helper of any name, so these count only where they are inherited.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from torch import Tensor

from nnbsde.problem.base import ControlProblem, missing
from nnbsde.problem.controls import Box, ControlSet
from nnbsde.problem.exits import Crossing


class WithExit(ControlProblem):
    """A path ends when it first leaves a domain, and then earns `exit_reward`."""

    def distance_to_exit(self, t: float, x: Tensor) -> Tensor:
        """(n,), or (n, m) for m faces: smooth, positive inside, and zero on the boundary."""
        raise missing(self, "distance_to_exit(t, x)")

    def exit_reward(self, t: float, x: Tensor) -> Tensor:
        """(n,) at states on the boundary, or beyond it after a jump."""
        return x.new_zeros(len(x))

    def survival(self, t: float, x: Tensor, a: Tensor, dt: float, x_next: Tensor) -> Tensor:
        return Crossing(self, t, x, a, dt, x_next).stays.prod(1)


class WithConstraints(ControlProblem):
    """The controls that are allowed depend on the state."""

    state_bounds: Box | None = None
    """No control, jump or impulse may take the state beyond them. They must meet no noise."""

    def control_bounds(self, t: float, x: Tensor) -> tuple[Any, Any]:
        """The least and the most within `controls`. Each is (n, k), (k,) or a number."""
        return -math.inf, math.inf


class WithImpulses(ControlProblem):
    """The state may be moved at once, for a reward that is paid once. Doing nothing is free."""

    impulses: ControlSet
    """The moves s that may be chosen: a `FiniteSet`, or a `Box` with finite ends."""
    impulse_times: Sequence[float] | None = None
    """The dates in [0, horizon) on which one may be made; None for any time."""
    whole_states: bool | Sequence[bool] = False
    """Coordinates that are whole numbers."""

    def impulse(self, t: float, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        """The state (n, d) after moves `s` (n, j), and their reward (n,), or inf if forbidden."""
        raise missing(self, "impulse(t, x, s)")

    def date_reward(self, t: float, x: Tensor) -> Tensor:
        """(n,), paid on each of the `impulse_times`, at the state after any move."""
        return x.new_zeros(len(x))

    @cached_property
    def event_times(self) -> Sequence[float]:  # type: ignore[override]
        """A class with events of its own lists these among them."""
        return [] if self.impulse_times is None else sorted({*map(float, self.impulse_times)} - {0})


class WithJumps(ControlProblem):
    """The state jumps in one of m ways, at rates that the control may set.

    `drift` and `diffusion` are zero unless they are defined.
    """

    whole_states: bool | Sequence[bool] = False
    """Coordinates that are whole numbers."""

    def jump_rates(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        """(n, m), per unit of time. A constant may be (m,), returned or as a plain attribute."""
        raise missing(self, "jump_rates(t, x, a)")

    def jump_sizes(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        """(n, m, d): what each adds to the state. A constant may be (m, d)."""
        raise missing(self, "jump_sizes(t, x, a)")

    def jump_rewards(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        """(n, m), paid as each happens. A constant may be a number or (m,)."""
        return x.new_zeros(())

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return x.new_zeros(x.shape)

    def diffusion(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return x.new_zeros(*x.shape, 1)


class WithStopCost(ControlProblem):
    """The problem may be stopped so as to lower its value, on both sides, as by an issuer."""

    def stop_cost(self, t: float, x: Tensor) -> Tensor | None:
        """What is paid (n,) on stopping now, +inf on paths that may not; None if none may."""
        raise missing(self, "stop_cost(t, x)")


FUNCTIONS_OF: dict[type[ControlProblem], tuple[str, ...]] = {
    WithExit: ("distance_to_exit", "exit_reward"),
    WithConstraints: ("control_bounds",),
    WithImpulses: ("impulse", "date_reward"),
    WithJumps: ("jump_rates", "jump_sizes", "jump_rewards"),
    WithStopCost: ("stop_cost",),
}
ATTRIBUTES_OF: dict[type[ControlProblem], tuple[str, ...]] = {
    WithConstraints: ("state_bounds",),
    WithImpulses: ("impulses", "impulse_times", "whole_states"),
    WithJumps: ("whole_states",),
}


def mixins_of(problem: ControlProblem) -> list[type[ControlProblem]]:
    return [mixin for mixin in FUNCTIONS_OF if isinstance(problem, mixin)]


def is_discontinuous(problem: ControlProblem) -> bool:
    """Whether the state moves other than by its drift and diffusion, between events too."""
    return isinstance(problem, WithImpulses | WithJumps)
