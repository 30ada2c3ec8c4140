"""One date's fit for the default regressor."""

from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from nnbsde.heads.objective import Hamiltonian
from nnbsde.problem.derivatives import Jet
from nnbsde.problem.structure import structure_of
from nnbsde.regression.interface import Losses, StepFit, Task
from nnbsde.regression.network.value_network import ValueNetwork

_BULK = 3.3  # standard deviations from the 5% to the 95% quantile, which a network's scale spans


@dataclass
class NetworkFit(StepFit):
    """The value is the network; the control maximises the Hamiltonian of its derivatives."""

    task: Task
    network: ValueNetwork
    losses: Losses
    is_steep: bool = False
    jump: float = 0.0

    @property
    def least_cost(self) -> int:
        return self.network.cost

    @property
    def relative_error(self) -> float:
        """The held-out error as a share of the values' range, of which a tilt may carry most."""
        network = self.network
        deviation = network.spread * torch.where(network.positive, network.centre.exp(), 1.0)
        tilted_range = _BULK * (network.tilt * deviation).norm()
        return float(self.losses.held_out**0.5 * network.scale / (network.scale + tilted_range))

    def value(self, x: Tensor) -> Tensor:
        return self.task.truncation.value(self.network(x))

    def gradient(self, x: Tensor) -> Tensor:
        return self.network.gradient(x)

    def jet(self, x: Tensor) -> Jet:
        return self.network.jet(x)

    def decide(self, t: float, x: Tensor) -> tuple[Tensor, Jet]:
        task, jet = self.task, self.network.jet(x)
        advantage = Hamiltonian(task.problem, task.sign, t, x, jet)
        return task.best_controls(advantage, t), jet

    def advantage(self, t: float, dt: float, x: Tensor, a: Tensor) -> Tensor:
        best, jet = self.decide(t, x)
        rate = Hamiltonian(self.task.problem, 1.0, t, x, jet)
        return (rate(a) - rate(best)) * dt

    def z(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return structure_of(self.task.problem).exposure(t, x, a, self.gradient(x))

    def state(self) -> dict[str, Any]:
        network, losses = dict(self.network.state_dict()), asdict(self.losses)
        return {"network": network, "losses": losses, "is_steep": self.is_steep, "jump": self.jump}
