"""When an impulse may be made, and what it does."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.problem.base import ControlProblem
from nnbsde.problem.constraints import is_within_bounds
from nnbsde.problem.mixins import WithImpulses


class Impulse(NamedTuple):
    """One move for each of n paths. Those that do not act keep their state, and earn nothing."""

    start: Tensor  # (n, d)
    acts: Tensor  # (n,)
    size: Tensor  # (n, j): the move that is made, or else that was considered
    state: Tensor  # (n, d)
    reward: Tensor  # (n,)

    def only(self, acts: Tensor) -> "Impulse":
        acts = acts & self.acts
        state, reward = self.state.where(acts[:, None], self.start), self.reward.where(acts, 0.0)
        return Impulse(self.start, acts, self.size, state, reward)


Intervene = Callable[[float, Tensor], Impulse | None]
"""A policy's impulses at a time and states (n, d); None if none may be made then."""


def offers_impulse(problem: ControlProblem, t: float) -> bool:
    if not isinstance(problem, WithImpulses) or t >= problem.horizon:
        return False
    return problem.impulse_times is None or t in map(float, problem.impulse_times)


def impulse_of(problem: ControlProblem, t: float, x: Tensor, s: Tensor) -> Impulse:
    """The moves `s` (n, j) from `x` (n, d), wherever they are allowed."""
    assert isinstance(problem, WithImpulses)
    state, reward = problem.impulse(t, x, s)
    reward = torch.as_tensor(reward).to(x).expand(len(x))
    acts = reward.isfinite() & state.isfinite().all(1) & is_within_bounds(problem, state)
    return Impulse(x, acts, s, state, reward).only(acts)


def date_reward(problem: ControlProblem, t: float, x: Tensor) -> Tensor | float:
    """(n,), if `t` is one of the problem's `impulse_times`."""
    has_dates = isinstance(problem, WithImpulses) and problem.impulse_times is not None
    return problem.date_reward(t, x) if has_dates and offers_impulse(problem, t) else 0.0  # type: ignore[attr-defined]


def trial_moves(problem: WithImpulses, x: Tensor) -> Tensor:
    """A move (n, j) for each of the states `x` (n, d), from the set's landmarks in turn."""
    moves = problem.impulses.landmarks().to(x)
    return moves[torch.arange(len(x)) % len(moves)]
