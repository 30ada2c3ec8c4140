"""A power plant that may be switched on and off at a cost, as in Carmona and Ludkovski."""

from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.problem.controls import NO_CONTROL, FiniteSet
from nnbsde.problem.mixins import WithImpulses
from nnbsde.problem.structure import recipe_of


@dataclass
class Switching(WithImpulses):
    """dP = reversion (price - P) dt + noise dW. It starts off, and earns P - fuel when on."""

    price: float = 10.0
    reversion: float = 2.0
    noise: float = 4.0
    fuel: float = 10.0
    cost: float = 0.3  # of each switch
    horizon: float = 2.0

    def __post_init__(self) -> None:
        if not self.cost > 0:
            raise InputError("problem.cost must be above zero")
        self.initial_state, self.state_names = [self.price, 0.0], ["price", "on"]
        self.controls = NO_CONTROL
        self.impulses, self.whole_states = FiniteSet([0, 1]), [False, True]

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return (self.price - x) * x.new_tensor([self.reversion, 0])

    def diffusion(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return x.new_tensor([[self.noise], [0]]).expand(len(x), 2, 1)

    def running_reward(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return x[:, 1] * (x[:, 0] - self.fuel)

    def terminal_reward(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x))

    def impulse(self, t: float, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        return torch.cat([x[:, :1], s], 1), torch.full_like(x[:, 0], -self.cost)


@recipe_of.register
def _recipe(problem: Switching) -> dict[str, Any]:
    return {"kind": "switching", "arguments": asdict(problem)}
