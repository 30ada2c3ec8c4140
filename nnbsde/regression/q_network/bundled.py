"""The network that `solver=q_network` trains unless it is given another."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from nnbsde.heads.objective import Objective
from nnbsde.problem.check import Dimensions
from nnbsde.problem.derivatives import Jet
from nnbsde.regression.gauss_newton import COLD_DAMPING, training_size
from nnbsde.regression.interface import Losses, Task
from nnbsde.regression.model.value_model import ValueModel
from nnbsde.regression.network import sizes
from nnbsde.regression.network.new_model import best_start
from nnbsde.regression.network.training import PATIENT, Effort, Trained, trained_from
from nnbsde.regression.q_network.advantage import AdvantageNetwork, trained_advantage
from nnbsde.regression.q_network.control_features import (
    ControlFeatures,
    features_for,
    most_features,
)
from nnbsde.regression.q_network.detail import needed_detail
from nnbsde.regression.q_network.fit import QNetwork
from nnbsde.regression.q_network.regressor import QRegressor, TrainingBatch
from nnbsde.runtime.memory import Footprint
from nnbsde.simulation.randomization import TrainingPaths


class SplitNetwork(QNetwork):
    """V(x) + c(x) . features(a), with a small network for each of V and c."""

    def __init__(
        self,
        value_network: ValueModel,
        advantage: AdvantageNetwork,
        features: ControlFeatures,
        detail: int,
        damping: float,
    ) -> None:
        super().__init__()
        self.value_network, self.advantage, self.features = value_network, advantage, features
        self.detail, self.damping = detail, damping  # from which the earlier date goes on

    def value(self, x: Tensor) -> Tensor:
        return self.value_network(x)

    def advantages(self, x: Tensor, sign: float) -> Objective:
        return self.features.combined(x, sign * self.advantage(x))

    def jet(self, x: Tensor) -> Jet:
        return self.value_network.jet(x)

    def state(self) -> dict[str, Any]:
        return {
            "value": self.value_network.state(),
            "layers": self.advantage.layers.state(),
            "readout": self.advantage.readout,
            "detail": self.detail,
            "damping": self.damping,
        }


@dataclass(frozen=True)
class BundledQRegressor(QRegressor):
    suits_any_state = True

    def footprint(self, size: Dimensions) -> Footprint:
        value = sizes.footprint(self.settings, size)
        n_features = most_features(size.control)
        # The advantage's Jacobian is held whole, and its targets in several forms.
        a_path = (
            self.draws_a_path(size) + 2 * value.numbers_a_fit + (12 + size.control) * n_features
        )
        a_fit = 2 * value.numbers_a_fit + n_features * (size.state + 2 * self.settings.width)
        return Footprint(value.numbers_a_path + a_path, a_fit, 2 * value.fixed_bytes)

    def best_head(self, paths: TrainingPaths) -> str:
        return features_for(paths.problem.controls, paths.region.low).head

    def learn(self, batch: TrainingBatch) -> tuple[SplitNetwork, Losses]:
        step, settings, later = batch.step, self.settings, batch.later and batch.later.network
        assert later is None or isinstance(later, SplitNetwork)
        x, size = step.states, training_size(len(step.states))
        detail = needed_detail(batch, later.detail if later else 0)
        features = features_for(step.task.problem.controls_at(step.start), x, detail)
        typical, wanted = batch.coefficients(x, features)

        start = Trained(later.value_network, batch.later.losses) if later and batch.later else None
        effort, drafting = Effort(settings.iterations, patience=1), []
        if start is None or batch.is_new_shape:
            # A draft of the value shows the advantage the kinks, and the coordinates that count.
            start = best_start(step, start, typical, settings, may_pool=False)
            effort = Effort(settings.first_iterations, PATIENT)
            drafting = start.losses.curve
        starts = [start.model]
        if later and later.advantage.layers.mlp.first.shape == start.model.mlp.first.shape:
            starts.append(later.advantage.layers)
        # As for the value, far states must not rule the fit.
        weights = start.model.wanted_output(start.model.scaled(x), typical).cosh().reciprocal()
        weights /= step.paths.workers.mean(weights.mean())
        advantage, damping = trained_advantage(
            starts,
            *(x[:size], wanted[:, :size], weights[:size], step.paths.workers, effort),
            later.damping if later else COLD_DAMPING,
        )

        chooser = SplitNetwork(start.model, advantage, features, detail, damping)
        value_network, losses = trained_from(start, step, batch.values_under(chooser), effort)
        losses.curve[:0] = drafting
        return SplitNetwork(value_network, advantage, features, detail, damping), losses

    def restore_network(self, task: Task, start: float, state: dict[str, Any]) -> SplitNetwork:
        advantage = AdvantageNetwork(ValueModel.restored(state["layers"]), state["readout"])
        features = features_for(task.problem.controls_at(start), state["readout"], state["detail"])
        value = ValueModel.restored(state["value"])
        return SplitNetwork(value, advantage, features, state["detail"], state["damping"])
