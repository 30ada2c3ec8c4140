"""The jumps of one step. At most one happens, with a chance of its rate times dt."""

from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.problem.base import ControlProblem, defines
from nnbsde.problem.coefficients import evaluated
from nnbsde.problem.constraints import is_within_bounds
from nnbsde.problem.mixins import WithJumps


class Jumps(NamedTuple):
    """The m ways in which n paths may jump. One that would break a bound has no rate."""

    rates: Tensor  # (n, m)
    states: Tensor  # (n, m, d)
    rewards: Tensor  # (n, m)

    def chances(self, dt: float) -> Tensor:
        """(n, m). Under an extreme control they are scaled down, to add up to 1."""
        chances = self.rates * dt
        return chances / chances.sum(1, True).clamp_min(1)

    def drawn(self, x: Tensor, dt: float, dw: Tensor) -> tuple[Tensor, Tensor]:
        """The states (n, d) and the rewards (n,), as the last column of `dw` (n, q) decides."""
        return self.picked(
            x, self.chances(dt), torch.special.ndtr(dw[:, -1] / max(dt, 1e-30) ** 0.5)
        )

    def picked(self, x: Tensor, chances: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """The same, with these `chances` (n, m) and a `uniform` draw (n,)."""
        which = (chances.detach().cumsum(1) <= uniform[:, None]).sum(1)
        rows, happens = torch.arange(len(x), device=x.device), which < self.rates.shape[1]
        which = which * happens
        states, rewards = self.states[rows, which], self.rewards[rows, which]
        return states.where(happens[:, None], x), rewards * happens


def jump_sizes(problem: WithJumps, t: float, x: Tensor, a: Tensor) -> Tensor:
    """(n, m, d), also from a constant. Another shape is left for the check to name."""
    sizes = evaluated(problem.jump_sizes, t, x, a).to(x)
    return (
        sizes.expand(len(x), -1, -1) if sizes.dim() == 2 and sizes.shape[1] == x.shape[1] else sizes
    )


def rates_and_rewards(problem: WithJumps, t: float, x: Tensor, a: Tensor) -> list[Tensor]:
    """As stated, so either may be a constant."""
    return [evaluated(each, t, x, a).to(x) for each in (problem.jump_rates, problem.jump_rewards)]


def jumps_of(problem: WithJumps, t: float, x: Tensor, a: Tensor) -> Jumps:
    states = x[:, None] + jump_sizes(problem, t, x, a)
    rates, rewards = rates_and_rewards(problem, t, x, a)
    is_open = is_within_bounds(problem, states) & (rates > 0)
    states = states.where(is_open[..., None], x[:, None])
    return Jumps(rates.where(is_open, 0.0), states, rewards.where(is_open, 0.0))


def only_jumps(problem: ControlProblem) -> bool:
    """Whether it has no diffusion, so that a mean over a step needs no draws."""
    return isinstance(problem, WithJumps) and not defines(problem, "diffusion", WithJumps)
