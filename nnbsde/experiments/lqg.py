"""Linear-quadratic-Gaussian control in high dimension."""

from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.controls import Box
from nnbsde.problem.structure import recipe_of


@dataclass
class LinearQuadraticGaussian(ControlProblem):
    """inf E[int |a|^2 dt + ln((1 + |X_T|^2) / 2)], with
    dX = 2 sqrt(strength) a dt + sqrt(2) dW and X_0 = 0. `strength` is the literature's lambda."""

    dim: int = 100
    strength: float = 10.0
    horizon: float = 1.0
    control_bound: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.dim, int) or not 1 <= self.dim <= 10_000:
            raise InputError(f"problem.dim must be a whole number, 1 to 10000, not {self.dim!r}")
        if self.strength < 0:
            raise InputError("problem.strength must not be negative")
        self.side, self.initial_state = "lower", [0.0] * self.dim
        self.controls = Box([-self.control_bound] * self.dim, self.control_bound)

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return 2 * self.strength**0.5 * a

    def diffusion(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return x.new_full((1, 1), 2**0.5).expand_as(x)

    def running_reward(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return (a * a).sum(1)

    def terminal_reward(self, x: Tensor) -> Tensor:
        return torch.log((1 + (x * x).sum(1)) / 2)


@recipe_of.register
def _recipe(problem: LinearQuadraticGaussian) -> dict[str, Any]:
    return {"kind": "lqg", "arguments": asdict(problem)}
