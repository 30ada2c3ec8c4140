"""De Finetti's problem of paying dividends until ruin, with a bounded rate and a horizon."""

from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from nnbsde.problem.controls import Box
from nnbsde.problem.mixins import WithExit
from nnbsde.problem.structure import recipe_of


@dataclass
class Dividends(WithExit):
    """sup E[int e^(-rate t) a dt - e^(-rate tau) penalty], with dX = (income - a) dt + noise dW.

    The firm is ruined at tau, when its surplus X reaches zero.
    """

    surplus: float = 1.0
    income: float = 1.0
    noise: float = 1.0
    most_paid: float = 2.0
    penalty: float = 2.0
    rate: float = 0.1
    horizon: float = 5.0

    def __post_init__(self) -> None:
        self.initial_state, self.controls = [self.surplus], Box(0.0, self.most_paid)
        self.state_names, self.control_names = ["surplus"], ["dividend rate"]

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return self.income - a

    def diffusion(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return torch.full_like(x, self.noise)

    def discount_rate(self, t: float, x: Tensor, a: Tensor) -> float:
        return self.rate

    def running_reward(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return a[:, 0]

    def terminal_reward(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x))

    def distance_to_exit(self, t: float, x: Tensor) -> Tensor:
        return x[:, 0]

    def exit_reward(self, t: float, x: Tensor) -> Tensor:
        return torch.full_like(x[:, 0], -self.penalty)


@recipe_of.register
def _recipe(problem: Dividends) -> dict[str, Any]:
    return {"kind": "dividends", "arguments": asdict(problem)}
