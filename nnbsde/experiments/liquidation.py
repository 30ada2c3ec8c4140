"""Selling a block of shares in the model of Almgren and Chriss, and its exact solution."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.controls import Box
from nnbsde.problem.structure import recipe_of


@dataclass
class Liquidation(ControlProblem):
    """inf [int (impact a^2 + risk_aversion volatility^2 X^2) dt + penalty X_T^2], with dX = -a dt.

    X shares are left, and a >= 0 of them are sold a day. The volatility is the price's, in money
    for the root of a day, and the horizon is in days.
    """

    shares: float = 1e6
    impact: float = 2.5e-6
    risk_aversion: float = 1e-6
    volatility: float = 0.95
    penalty: float = 2.5e-5
    horizon: float = 5.0

    def __post_init__(self) -> None:
        for name in ("shares", "impact", "penalty"):
            if not getattr(self, name) > 0:
                raise InputError(f"problem.{name} must be above zero")
        if self.risk_aversion < 0:
            raise InputError("problem.risk_aversion must not be negative")
        self.side, self.initial_state = "lower", [self.shares]
        self.controls = Box(0.0, math.inf)
        self.state_names, self.control_names = ["shares left"], ["shares sold a day"]

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return -a

    def diffusion(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def running_reward(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return (self.impact * a**2 + self.risk_aversion * (self.volatility * x) ** 2)[:, 0]

    def terminal_reward(self, x: Tensor) -> Tensor:
        return self.penalty * x[:, 0] ** 2

    def best_control(self, t: float) -> list[float]:
        """For all of `shares` at time `t`. The value is `impact` times `shares` times this."""
        urgency = math.sqrt(self.risk_aversion / self.impact) * abs(self.volatility)
        days, last = self.horizon - t, self.penalty / self.impact
        felt = math.tanh(urgency * days) / urgency if urgency else days
        return [self.shares * (last + urgency**2 * felt) / (1 + last * felt)]


@recipe_of.register
def _recipe(problem: Liquidation) -> dict[str, Any]:
    return {"kind": "liquidation", "arguments": asdict(problem)}
