"""A call spread under Merton's jumps: a problem that is only a simulator."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.controls import Box, finite_tensor
from nnbsde.problem.structure import recipe_of
from nnbsde.runtime.settings import count

_NEGLIGIBLE = 1e-8  # a chance below what 32-bit draws can reach


@dataclass
class JumpCallSpread(ControlProblem):
    """The volatility and the jumps' intensity are chosen from their bands on `n_dates` equal dates.

    The jumps of log S are normal and compensated, so S is a martingale. The rate is zero.
    """

    spot: float = 100.0
    strikes: Sequence[float] = (90.0, 110.0)
    volatility: Sequence[float] = (0.1, 0.2)
    intensity: Sequence[float] = (0.2, 1.0)
    jump_mean: float = -0.1
    jump_deviation: float = 0.1
    horizon: float = 1.0
    n_dates: int | None = 32

    def __post_init__(self) -> None:
        for name in ("strikes", "volatility", "intensity"):
            ends = finite_tensor(getattr(self, name), f"problem.{name}")
            if ends.shape != (2,) or not 0 <= ends[0] <= ends[1]:
                raise InputError(f"problem.{name} must be [low, high], with 0 <= low <= high")
        self.initial_state, self.positive_states = [self.spot], True
        self.controls = Box(*zip(self.volatility, self.intensity, strict=True))
        self.state_names, self.control_names = ["S"], ["volatility", "intensity"]
        self.n_noises = 2
        if self.n_dates is not None:
            n_dates = count(self.n_dates, "problem.n_dates", 1)
            self.decision_times = [self.horizon * i / n_dates for i in range(n_dates)]

    def transition(self, t: float, x: Tensor, a: Tensor, dt: float, dw: Tensor) -> Tensor:
        """Exact. The second noise counts the jumps; given their number, log S moves normally."""
        volatility, expected = a[:, 0], a[:, 1] * dt
        n_jumps = self._poisson(expected, torch.special.ndtr(-dw[:, 1] / dt**0.5), dt)
        deviation = (volatility**2 + n_jumps * (self.jump_deviation**2 / dt)).sqrt()
        compensator = expected * math.expm1(self.jump_mean + self.jump_deviation**2 / 2)
        mean = n_jumps * self.jump_mean - compensator - volatility**2 * (dt / 2)
        return x * torch.exp(mean + deviation * dw[:, 0])[:, None]

    def terminal_reward(self, x: Tensor) -> Tensor:
        low, high = self.strikes
        return (x[:, 0] - low).clamp(0, high - low)

    def _poisson(self, mean: Tensor, uniform: Tensor, dt: float) -> Tensor:
        """The counts (n,) whose upper tails hold the `uniform` draws (n,)."""
        n_jumps, chance, tail = torch.zeros_like(mean), torch.exp(-mean), -torch.expm1(-mean)
        largest, n = self.intensity[1] * dt, 1
        bound = largest  # of the chance of n or more jumps
        while bound > _NEGLIGIBLE:
            n_jumps += uniform < tail
            chance = chance * mean / n
            tail, n = tail - chance, n + 1
            bound *= largest / n
        return n_jumps


@recipe_of.register
def _recipe(problem: JumpCallSpread) -> dict[str, Any]:
    return {"kind": "jump_call_spread", "arguments": asdict(problem)}
