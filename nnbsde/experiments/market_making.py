"""Quoting in several assets, as in Avellaneda and Stoikov, with Cartea and Jaimungal's costs."""

from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.problem.controls import Box
from nnbsde.problem.mixins import WithConstraints, WithJumps
from nnbsde.problem.structure import recipe_of
from nnbsde.runtime.settings import count


@dataclass
class MarketMaking(WithJumps, WithConstraints):
    """Each bid and ask is filled at the rate `arrivals` exp(-`decay` depth), and earns its depth.

    The inventories q cost `risk` q' C q a unit of time, and `final_risk` q' C q at the end, where C
    has one `correlation` for all pairs. Each stays within the `limit`.
    """

    n_assets: int = 1
    correlation: float = 0.5
    arrivals: float = 20.0
    decay: float = 1.5
    risk: float = 0.5
    final_risk: float = 0.1
    limit: int = 5
    horizon: float = 1.0

    def __post_init__(self) -> None:
        d, limit = (
            count(self.n_assets, "problem.n_assets", 1),
            count(self.limit, "problem.limit", 1),
        )
        if not (self.decay > 0 and -1 / max(d - 1, 1) <= self.correlation <= 1):
            raise InputError("problem.decay must be above zero, and problem.correlation valid")
        self.initial_state, self.whole_states = [0.0] * d, True
        self.state_bounds = Box(-limit, limit)
        self.controls = Box([-0.75 / self.decay] * 2 * d, 3.75 / self.decay)
        self.jump_sizes = torch.cat([torch.eye(d), -torch.eye(d)]).tolist()  # type: ignore[assignment, method-assign]
        labels = [f" {i + 1}" * (d > 1) for i in range(d)]
        self.state_names = [f"inventory{each}" for each in labels]
        self.control_names = [f"{side} depth{each}" for side in ("bid", "ask") for each in labels]

    def jump_rates(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return self.arrivals * torch.exp(-self.decay * a)

    def jump_rewards(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return a

    def running_reward(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return -self.risk * self._variance(x)

    def terminal_reward(self, x: Tensor) -> Tensor:
        return -self.final_risk * self._variance(x)

    def _variance(self, x: Tensor) -> Tensor:
        return torch.lerp(x.square().sum(1), x.sum(1).square(), self.correlation)


@recipe_of.register
def _recipe(problem: MarketMaking) -> dict[str, Any]:
    return {"kind": "market_making", "arguments": asdict(problem)}
