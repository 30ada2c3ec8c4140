"""One date's fit for the default regressor."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from nnbsde.problem.constraints import allowed
from nnbsde.problem.derivatives import Jet
from nnbsde.problem.mixins import WithJumps
from nnbsde.problem.structure import structure_of
from nnbsde.regression.interface import Losses, StepFit, Task
from nnbsde.regression.model.value_model import ValueModel

_BULK = 3.3  # standard deviations from the 5% to the 95% quantile, which a network's scale spans
_JUMPS_COST = 4  # their head takes several slopes at each step


@dataclass
class NetworkFit(StepFit):
    """The value is the network; the control maximises the Hamiltonian of its derivatives."""

    task: Task
    model: ValueModel
    losses: Losses
    is_steep: bool = False
    jump: float = 0.0
    # A pass asks for one time over and over.
    _latest: dict[float, "NetworkFit"] = field(default_factory=dict, init=False, repr=False)

    @property
    def least_cost(self) -> int:
        return self.model.encoder.cost * (
            _JUMPS_COST if isinstance(self.task.problem, WithJumps) else 1
        )

    @property
    def error(self) -> float:
        return self.losses.held_out**0.5 * float(self.model.transform.scale)

    @property
    def relative_error(self) -> float:
        """The held-out error as a share of the values' range, of which a line may carry most."""
        scaling, trend, scale = self.model.scaling, self.model.trend, self.model.transform.scale
        deviation = scaling.spread * torch.where(scaling.positive, scaling.centre.exp(), 1.0)
        of_line = 0.0 if trend.linear is None else _BULK * (trend.linear * deviation).norm()
        return float(self.error / (scale + of_line))

    def at(self, t: float) -> "NetworkFit":
        if t not in self._latest:
            if (model := self.model.at(t)) is self.model:
                return self
            self._latest = {t: replace(self, model=model)}
        return self._latest[t]

    def value(self, x: Tensor) -> Tensor:
        return self.task.truncation.value(self.model.with_first_derivative(x))

    def gradient(self, x: Tensor) -> Tensor:
        return self.model.gradient(x)

    def jet(self, x: Tensor) -> Jet:
        return self.model.jet(x)

    def decide(self, t: float, x: Tensor) -> tuple[Tensor, Jet]:
        advantage = self.task.hamiltonian(t, x, self)
        return self.task.best_controls(advantage, t), advantage.jet

    def regret(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        rate = self.task.hamiltonian(t, x, self)
        return rate(self.task.best_controls(rate, t)) - rate(allowed(self.task.problem, t, x, a, 0))

    def z(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return structure_of(self.task.problem).exposure(t, x, a, self.gradient(x))

    def state(self) -> dict[str, Any]:
        network, losses = self.model.state(), asdict(self.losses)
        return {"network": network, "losses": losses, "is_steep": self.is_steep, "jump": self.jump}
