"""What a control head maximises."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from nnbsde.problem.base import ControlProblem, defines, discount_rate
from nnbsde.problem.coefficients import drift
from nnbsde.problem.constraints import is_within_bounds
from nnbsde.problem.controls import ControlSet
from nnbsde.problem.derivatives import Jet
from nnbsde.problem.jumps import jump_sizes, only_jumps, rates_and_rewards
from nnbsde.problem.mixins import WithJumps
from nnbsde.problem.structure import structure_of

_NUMBERS_AT_ONCE = 2**15  # rows times coordinates; with more, copying the states costs too much


class Objective(ABC):
    """The control's effect at states `x` (n, d), signed so that larger is better."""

    x: Tensor
    points_along: int | None = None
    """How many even points along each control show all its detail, if that is known; odd."""

    @abstractmethod
    def __call__(self, a: Tensor) -> Tensor:
        """Scores (n,) of the controls `a` (n, k)."""

    def on_rows(self, rows: Tensor) -> "Objective | None":
        """The same objective at the states with these indices (m,), if it can be cut so."""
        return None

    def at_points(self, points: Tensor) -> Tensor:
        """Scores (m, n) of the controls `points` (m, k), each taken at every state."""
        return torch.stack([self(point.expand(len(self.x), -1)) for point in points])

    def along(self, a: Tensor, index: int, levels: Tensor) -> Tensor:
        """Scores (m, n) with control `index` of `a` at each of `levels` (m,), up to a constant."""
        column = torch.arange(a.shape[1], device=a.device) == index
        return torch.stack([self(torch.where(column, level, a)) for level in levels])

    def with_slope(self, a: Tensor) -> tuple[Tensor, Tensor]:
        """Scores (n,) and their derivatives (n, k) in the control."""
        with torch.enable_grad():
            a = a.detach().clone().requires_grad_()
            score = self(a)
            if not score.requires_grad:
                return score, torch.zeros_like(a)
            (slope,) = torch.autograd.grad(score.sum(), a, materialize_grads=True)
        return score.detach(), slope

    def with_slopes(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The same, (m, n) and (m, n, k), for m blocks of controls (m, n, k).

        Autograd costs more to start than a few thousand states add, so small blocks go together.
        """
        m, n, _ = points.shape
        if m > 1 and m * self.x.numel() <= _NUMBERS_AT_ONCE:
            rows = torch.arange(n, device=points.device).repeat(m)
            if (copies := self.on_rows(rows)) is not None:
                scores, slopes = copies.with_slope(points.flatten(0, 1))
                return scores.view(m, n), slopes.reshape(points.shape)
        each_score, each_slope = zip(*map(self.with_slope, points), strict=True)
        return torch.stack(each_score), torch.stack(each_slope)

    def parabolas(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor | None]:
        """b and c (n, k), if the score is sum(b a + c a^2 / 2) + constant; c is None if zero."""
        at_low, at_high = (self.with_slope(end.expand(len(self.x), -1))[1] for end in (low, high))
        curvature = (at_high - at_low) / (high - low).clamp_min(1e-30)
        return at_low - curvature * low, curvature


Head = Callable[[Objective, ControlSet], Tensor]
"""Returns admissible controls (n, k) that maximise the objective."""


class Hamiltonian(Objective):
    """The advantage per unit of time that a value function's derivatives give each control."""

    def __init__(
        self,
        problem: ControlProblem,
        sign: float,
        t: float,
        x: Tensor,
        jet: Jet,
        value: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        """`value` is needed where jumps lead. A probe has none, and gets a made-up curve."""
        self.problem, self.sign, self.t, self.x, self.jet = problem, sign, t, x, jet
        self._value = value
        self._fixed_spread: Tensor | None = None
        self._fixed_changes: tuple[Tensor, Tensor] | None = None

    def on_rows(self, rows: Tensor) -> Objective:
        x, jet = self.x[rows], self.jet.rows(rows)
        cut = Hamiltonian(self.problem, self.sign, self.t, x, jet, self._value)
        if isinstance(problem := self.problem, WithJumps) and not callable(problem.jump_sizes):
            changes, is_open = self._changes(problem, x)  # a constant reads no control
            cut._fixed_changes = changes[rows], is_open[rows]
        return cut

    def _changes(self, problem: WithJumps, a: Tensor) -> tuple[Tensor, Tensor]:
        """Of the value by each jump (n, m), and whether the bounds allow that jump.

        They too are kept if no `a` is in them.
        """
        if self._fixed_changes:
            return self._fixed_changes
        x, jet, sizes = self.x, self.jet, jump_sizes(problem, self.t, self.x, a)
        is_open = is_within_bounds(problem, states := x[:, None] + sizes)
        if self._value is None:
            changes = (jet.gradient[:, None] * sizes * (1 + sizes.square()).sqrt()).sum(2)
        else:
            changes = self._value(states.flatten(0, 1)).view(len(x), -1) - jet.value[:, None]
        if not callable(problem.jump_sizes) or (a.requires_grad and not sizes.requires_grad):
            self._fixed_changes = changes, is_open
        return changes, is_open

    def _spread(self, a: Tensor) -> Tensor:
        """The Hessian's term, which is the dearest. It is kept if autograd sees no `a` in it."""
        if self._fixed_spread is not None and a.requires_grad:
            return self._fixed_spread
        rate = structure_of(self.problem).curvature_rate(self.t, self.x, a, self.jet.curvature) / 2
        if a.requires_grad and not rate.requires_grad:
            self._fixed_spread = rate
        return rate

    def __call__(self, a: Tensor) -> Tensor:
        problem, t, x, jet = self.problem, self.t, self.x, self.jet
        total = (drift(problem, t, x, a) * jet.gradient).sum(1)
        total = total if only_jumps(problem) else total + self._spread(a)
        total = total - discount_rate(problem, t, x, a) * jet.value
        if defines(problem, "running_reward"):
            total = total + problem.running_reward(t, x, a)
        if defines(problem, "driver"):
            z = structure_of(problem).exposure(t, x, a, jet.gradient)
            total = total + problem.driver(t, x, a, jet.value, z)
        if isinstance(problem, WithJumps):
            rates, rewards = rates_and_rewards(problem, t, x, a)
            changes, is_open = self._changes(problem, a)
            total = total + (rates * (rewards + changes).where(is_open & (rates > 0), 0.0)).sum(1)
        return self.sign * total
