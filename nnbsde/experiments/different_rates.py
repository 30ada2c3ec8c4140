"""Pricing when borrowing costs more than lending pays: a driver that depends on Y and Z."""

from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from nnbsde.problem.base import ControlProblem
from nnbsde.problem.controls import FiniteSet
from nnbsde.problem.structure import recipe_of


@dataclass
class DifferentRates(ControlProblem):
    """The cost of replicating (S - 95)+ - 2 (S - 105)+. There is no control."""

    spot: float = 100.0
    volatility: float = 0.2
    growth: float = 0.05
    lending_rate: float = 0.01
    borrowing_rate: float = 0.06
    horizon: float = 0.25

    def __post_init__(self) -> None:
        self.initial_state, self.positive_states = [self.spot], True
        self.controls = FiniteSet([0.0])
        self.state_names, self.control_names = ["S"], ["none"]

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return self.growth * x

    def diffusion(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return self.volatility * x

    def transition(self, t: float, x: Tensor, a: Tensor, dt: float, dw: Tensor) -> Tensor:
        return x * torch.exp((self.growth - self.volatility**2 / 2) * dt + self.volatility * dw)

    def driver(self, t: float, x: Tensor, a: Tensor, y: Tensor, z: Tensor) -> Tensor:
        in_stock = z[:, 0] / self.volatility
        funding = -self.lending_rate * y - (self.growth - self.lending_rate) * in_stock
        return funding + (self.borrowing_rate - self.lending_rate) * (in_stock - y).clamp_min(0)

    def terminal_reward(self, x: Tensor) -> Tensor:
        return (x[:, 0] - 95).clamp_min(0) - 2 * (x[:, 0] - 105).clamp_min(0)


@recipe_of.register
def _recipe(problem: DifferentRates) -> dict[str, Any]:
    return {"kind": "different_rates", "arguments": asdict(problem)}
