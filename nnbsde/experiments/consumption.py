"""Merton's problem of consumption and investment, and its exact solution."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.controls import Box
from nnbsde.problem.structure import recipe_of


@dataclass
class Consumption(ControlProblem):
    """sup E[int exp(-impatience t) U(c X) dt + exp(-impatience T) U(X_T)], with
    dX / X = (rate + premium w - c) dt + volatility w dW.

    The share w of the wealth X is in the stock, and the share c is consumed each year. U is the
    power utility of this `risk_aversion`, which is the logarithm at 1.
    """

    wealth: float = 1.0
    rate: float = 0.02
    premium: float = 0.05
    volatility: float = 0.2
    impatience: float = 0.04
    risk_aversion: float = 3.0
    horizon: float = 10.0

    def __post_init__(self) -> None:
        for name in ("wealth", "volatility", "risk_aversion"):
            if not getattr(self, name) > 0:
                raise InputError(f"problem.{name} must be above zero")
        self.initial_state, self.positive_states = [self.wealth], True
        self.controls = Box([-math.inf, 0.0], math.inf)
        self.state_names, self.control_names = ["wealth"], ["share in the stock", "share consumed"]

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return x * self._growth(a)

    def diffusion(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return self.volatility * x * a[:, :1]

    def transition(self, t: float, x: Tensor, a: Tensor, dt: float, dw: Tensor) -> Tensor:
        exposure = self.volatility * a[:, :1]
        return x * (self._growth(a) * dt + exposure * (dw - exposure * dt / 2)).exp()

    def discount_rate(self, t: float, x: Tensor, a: Tensor) -> float:
        return self.impatience

    def running_reward(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return self._utility(x[:, 0] * a[:, 1])

    def terminal_reward(self, x: Tensor) -> Tensor:
        return self._utility(x[:, 0])

    def best_control(self, t: float) -> list[float]:
        """Merton's two shares, which do not depend on the wealth."""
        aversion = self.risk_aversion
        invested = self.premium / (aversion * self.volatility**2)
        sure_return = self.rate + invested * self.premium / 2
        pace = (self.impatience + (aversion - 1) * sure_return) / aversion
        left = math.exp(-pace * (self.horizon - t))
        annuity = (1 - left) / pace if pace else self.horizon - t
        return [invested, 1 / (annuity + left)]

    def _growth(self, a: Tensor) -> Tensor:
        return self.rate + self.premium * a[:, :1] - a[:, 1:]

    def _utility(self, amount: Tensor) -> Tensor:
        power = 1 - self.risk_aversion
        return amount**power / power if power else amount.log()


@recipe_of.register
def _recipe(problem: Consumption) -> dict[str, Any]:
    return {"kind": "consumption", "arguments": asdict(problem)}
