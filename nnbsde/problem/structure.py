"""What the solver derives from a problem, kept apart from the user's own class.

A problem's namespace belongs to its author, who may call an attribute `shock` or `description`.
So nnbsde's own problems attach their shortcuts from outside, by registering their class here.
"""

import math
from collections.abc import Callable, Collection, Sequence
from functools import singledispatch
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nnbsde.problem.base import ControlProblem, defines, discount_rate
from nnbsde.problem.coefficients import diffusion, is_one_matrix, shock
from nnbsde.problem.derivatives import Curvature
from nnbsde.problem.exits import Crossing
from nnbsde.problem.mixins import (
    WithConstraints,
    WithExit,
    WithJumps,
    WithStopCost,
)


class ZeroNoise(NamedTuple):
    """A control under which no noise moves the state, allowed from `start` to the horizon."""

    start: float
    control: Tensor  # (k,)
    with_noise: Callable[[Tensor], Tensor]  # gives noise to any controls (n, k) that have none


class Branch(NamedTuple):
    """The other way in which a step could have ended for some paths, by the toss of a coin."""

    rows: Tensor  # (m,)
    arrival: Tensor  # (m, d)
    chance: Tensor  # (m,)


class Group(NamedTuple):
    """Some of a problem's coordinates, as a problem of their own."""

    label: str
    members: list[int]  # from which `Structure.split` makes this group again
    problem: ControlProblem
    states: list[int]  # where the whole problem has this one's coordinates
    controls: list[int]
    # If given, the group counts so many times, at its own worst case. It may share coordinates
    # with others, and the whole problem's own functions leave it out.
    quantity: float | None = None

    @property
    def factor(self) -> float:
        return 1.0 if self.quantity is None else self.quantity


class Split(NamedTuple):
    """Groups whose values add up to the whole problem's."""

    groups: list[Group]
    idle_control: Tensor  # (k,): for the controls that no group chooses, or no longer does


Key = tuple[str, ...]
"""Names a part, in its own problem and in nearby ones."""


class Part(NamedTuple):
    """A problem whose rewards, times its `quantity` and its weight, are among a larger one's.

    Unlike groups, parts share their controls, so the larger one is worth less than their sum.
    """

    label: str
    key: Key
    problem: ControlProblem
    quantity: float
    states: list[int]  # where the whole problem has this one's coordinates
    n_shared: int  # the leading ones, which the noise moves and other parts may have too
    controls: list[int]
    weight: int | None  # the coordinate that holds its chance to be alive; None if it always is


class Unknown(NamedTuple):
    """A number in a problem's terms that must make the problem worth `price`."""

    name: str
    start: float  # a first guess
    limits: tuple[float, float]
    price: float
    words: Callable[[float], str]  # a value, as the user would write it
    # The problem at a value, with no unknown. Given a solved one, it holds the same instruments.
    problem_at: Callable[..., ControlProblem]


class Structure:
    """Products with the diffusion matrix, for any problem. A subclass may know quicker ways."""

    def __init__(self, problem: ControlProblem) -> None:
        self.problem = problem

    def shock(self, t: float, x: Tensor, a: Tensor, dw: Tensor) -> Tensor:
        """diffusion @ dw, (n, d)."""
        return shock(self.problem, t, x, a, dw)

    def exposure(self, t: float, x: Tensor, a: Tensor, gradient: Tensor) -> Tensor:
        """diffusion' @ gradient, (n, q): the Z of the backward equation."""
        sigma = diffusion(self.problem, t, x, a)
        z = sigma * gradient if sigma.dim() == 2 else (sigma * gradient[..., None]).sum(1)
        return torch.nn.functional.pad(z, (0, 1)) if isinstance(self.problem, WithJumps) else z

    def curvature_rate(self, t: float, x: Tensor, a: Tensor, curvature: Curvature) -> Tensor:
        """trace(diffusion' G diffusion), (n,), for Hessians G."""
        sigma = diffusion(self.problem, t, x, a)
        if sigma.dim() == 2:
            return (curvature.diagonal() * sigma * sigma).sum(1)
        if is_one_matrix(sigma):
            return curvature.dense().flatten(1) @ (sigma[0] @ sigma[0].T).flatten()
        if sigma.shape[1] == 1:  # a batch of products with single numbers would be slow
            return curvature.diagonal()[:, 0] * sigma[:, 0].square().sum(1)
        return ((curvature.dense() @ sigma) * sigma).sum((1, 2))

    def gamma_terms(
        self, t: float, x: Tensor, a: Tensor, dw: Tensor, gamma: Curvature
    ) -> tuple[Tensor, Tensor]:
        """The mean (n,) of `gamma` along the shocks of `dw` (m, n, q), and its `curvature_rate`."""
        squares = torch.stack([gamma.along(self.shock(t, x, a, one)) for one in dw])
        return squares.mean(0), self.curvature_rate(t, x, a, gamma)

    def surprise(
        self, t: float, x: Tensor, a: Tensor, dt: float, dw: Tensor, x_next: Tensor
    ) -> Tensor:
        """An increment (n, d) close to x_next - E[x_next] whose mean is exactly zero."""
        return self.shock(t, x, a, dw)

    def absorption_reward(
        self, t: float, x: Tensor, a: Tensor, dt: float, x_next: Tensor
    ) -> Tensor | None:
        """What is paid (n,) for all that is absorbed within a step, discounted to `t`."""
        if not isinstance(problem := self.problem, WithExit):
            return None
        to_the_middle = torch.as_tensor(discount_rate(problem, t, x, a)).mul(-dt / 2).exp()
        return Crossing(problem, t, x, a, dt, x_next).reward() * to_the_middle.to(x)

    def after_absorption(self, t: float, x: Tensor) -> Tensor | None:
        """The value (n,) of whatever outlives an absorbed path; None if nothing does."""
        return self.problem.exit_reward(t, x) if isinstance(self.problem, WithExit) else None

    @property
    def has_branches(self) -> bool:
        return False

    def branches(self, t: float, x: Tensor, a: Tensor, dt: float, x_next: Tensor) -> list[Branch]:
        """One for each coin that `transition` tossed on its way from `x` to `x_next`."""
        return []

    @property
    def has_reflection(self) -> bool:
        """Whether paths push a coordinate along where they meet it, as with a running maximum."""
        return False

    def call_price(self, t: float, x: Tensor) -> Tensor | None:
        """What it costs (n,) to end the paths, for an issuer, who lowers the value on both sides.

        It is infinite on paths that may not be called, and None if none may.
        """
        may_stop = isinstance(problem := self.problem, WithStopCost) and t < problem.horizon
        return problem.stop_cost(t, x) if may_stop else None  # type: ignore[attr-defined]

    def possible(self, t: float, x: Tensor) -> Tensor:
        """States (n, d) that were made up, with any coordinate set that the others decide."""
        return x

    def has_exact_steps(self) -> bool | None:
        """Whether a step has the law of the continuous problem; None to compare paths and see."""
        return False if isinstance(self.problem, WithExit | WithJumps | WithConstraints) else None

    def kink_times(self) -> Collection[float]:
        """Those of the `event_times` on which the value may get a new kink or jump."""
        return self.problem.event_times

    @property
    def has_model_error(self) -> bool:
        """Whether its diffusion is only a fit to the data that the user gave."""
        return False

    def model_error(self, t: float, x: Tensor, a: Tensor, gamma: Curvature) -> Tensor:
        """By how much (n,) the Hamiltonian may then be off."""
        return x.new_zeros(len(x))

    def first_time_scale(self) -> float:
        """If the coefficients change fastest at the start: the time in which they first do."""
        return math.inf

    def first_format_with_these_steps(self) -> int:
        """Files of an earlier format know the problem by steps that have since been corrected."""
        return 3 if defines(self.problem, "survival") else 1

    def scatter_start(self, noise: Tensor) -> Tensor | None:
        """Training's starting states (n, d) from `noise` (n, d); None to size them from data."""
        return None

    @property
    def needs_no_guide(self) -> bool:
        """Whether its control, even if it moves the drift, is known to carry no paths away."""
        return False

    def own_head(self) -> Callable[..., Tensor] | None:
        """A control head made for this kind of problem, if there is one."""
        return None

    def zero_noise(self) -> ZeroNoise | None:
        """Any control with no noise that one step to the horizon simulates exactly."""
        return None

    def split(self, members: Sequence[Sequence[int]] | None = None) -> Split | None:
        """The groups that the problem's terms show, if any; or those of an earlier split."""
        return None

    def parts(self) -> Sequence[Part]:
        """Any problems whose rewards add up to this one's. Their shared coordinates lead."""
        return ()

    def unknown(self) -> Unknown | None:
        return None

    def check(self, t: float, x: Tensor, a: Tensor) -> None:
        """Refuse a subclass whose own members these shortcuts would pass over."""

    def doubts(self) -> list[str]:
        """Warnings about the terms from which the problem was made."""
        return []


@singledispatch
def structure_of(problem: Any) -> Structure:
    return Structure(problem)


@singledispatch
def recipe_of(problem: Any) -> dict[str, Any] | None:
    """The `kind` and `arguments` from which the catalogue rebuilds one of nnbsde's problems."""
    return None


@singledispatch
def value_on_a_grid(problem: Any, side: str) -> tuple[float, float] | None:
    """The value and the size of its error, if a grid can find them quickly."""
    return None


def is_bundled(problem: ControlProblem) -> bool:
    """Whether the class is nnbsde's own. A user's subclass has code that no recipe holds."""
    return type(problem) in recipe_of.registry


def rebuilt(problem: ControlProblem, recipe: dict[str, Any]) -> ControlProblem:
    """What `recipe`, which is the problem's own, makes in a program that lacks the user's code."""
    bundled = next(cls for cls in type(problem).__mro__ if cls in recipe_of.registry)
    return bundled(**recipe["arguments"])
