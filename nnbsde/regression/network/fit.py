"""One date's network, and how the next one is trained from it."""

from dataclasses import asdict, dataclass
from typing import Any

from torch import Tensor

from nnbsde.heads.objective import Hamiltonian
from nnbsde.problem.derivatives import Jet
from nnbsde.problem.structure import structure_of
from nnbsde.regression.interface import Losses, Step, StepFit, Task
from nnbsde.regression.network.scaling import rescale
from nnbsde.regression.network.targets import Targets
from nnbsde.regression.network.training import Effort, train
from nnbsde.regression.network.value_network import ValueNetwork

# A jump in scale distorts the function, and any error that is left passes to all earlier dates.
_AFTER_RESCALING = Effort(max_iterations=16, patience=2)


@dataclass
class NetworkFit(StepFit):
    """The value is the network; the control maximises the Hamiltonian of its derivatives."""

    task: Task
    network: ValueNetwork
    losses: Losses

    def value(self, x: Tensor) -> Tensor:
        return self.task.truncation.value(self.network(x))

    def gradient(self, x: Tensor) -> Tensor:
        return self.network.gradient(x)

    def jet(self, x: Tensor) -> Jet:
        return self.network.jet(x)

    def decide(self, t: float, x: Tensor) -> tuple[Tensor, Jet]:
        task, jet = self.task, self.network.jet(x)
        advantage = Hamiltonian(task.problem, task.sign, t, x, jet)
        return task.head(advantage, task.problem.controls_at(t)), jet

    def z(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return structure_of(self.task.problem).exposure(t, x, a, self.gradient(x))

    def state(self) -> dict[str, Any]:
        return {"network": dict(self.network.state_dict()), "losses": asdict(self.losses)}


def trained_from(start: NetworkFit, step: Step, targets: Targets, effort: Effort) -> NetworkFit:
    """A copy of `start`, trained on `targets` at the step's states."""
    network, workers = start.network.copy(), step.paths.workers
    if rescale(network, step.states, targets.values, workers):
        effort = Effort(*map(max, effort, _AFTER_RESCALING))
    losses = train(network, step.states, targets, workers, effort, start.losses.damping)
    return NetworkFit(step.task, network, losses)
