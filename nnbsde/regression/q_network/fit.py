"""One date's network on (x, a), and the control that it prefers."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any

from torch import Tensor, nn

from nnbsde.heads.objective import Objective
from nnbsde.problem.derivatives import Jet, autograd_jet
from nnbsde.problem.move import simulated_z
from nnbsde.regression.interface import Losses, StepFit, Task


class QNetwork(nn.Module, ABC):
    """Q(x, a) = V(x) + advantage(x, a), in the problem's own units.

    V is fitted to the value of the chosen control, and never read from the maximum of a noisy
    fit, which would be too high. So only the advantage's differences between controls count.
    """

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """V (n,)."""

    @abstractmethod
    def advantages(self, x: Tensor, sign: float) -> Objective:
        """`sign` times the advantage at `x`, as a function of the control."""

    def jet(self, x: Tensor) -> Jet:
        return autograd_jet(self.value, x)

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """Tensors and plain values from which the network can be restored."""


@dataclass
class QFit(StepFit):
    task: Task
    network: QNetwork
    start: float
    dt: float
    n_noises: int
    losses: Losses
    misfit: list[float]  # the fields of a `Misfit`

    def value(self, x: Tensor) -> Tensor:
        return self.task.truncation.value(self.network.value(x))

    def jet(self, x: Tensor) -> Jet:
        return self.network.jet(x)

    def decide(self, t: float, x: Tensor) -> tuple[Tensor, None]:
        return best_controls(self.task, self.network, t, x), None

    def regret(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return regret(self.task, self.network, t, x, a) / self.dt

    def z(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return simulated_z(self.task.problem, self.value, t, self.dt, x, a, self.n_noises)

    def state(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("start", "dt", "n_noises", "misfit")}
        return plain | {"network": self.network.state(), "losses": asdict(self.losses)}


def regret(task: Task, network: QNetwork, t: float, x: Tensor, a: Tensor) -> Tensor:
    """What `a` (n, k) loses (n,) over the network's own step."""
    score = network.advantages(x, task.sign)
    return score(task.best_controls(score, t)) - score(a)


def best_controls(task: Task, network: QNetwork, t: float, x: Tensor) -> Tensor:
    return task.best_controls(network.advantages(x, task.sign), t)
