"""The default regressor: Q(x, a) = V(x) + advantage(x, a), with both parts from one network.

The advantage is the Hamiltonian of the network's own derivatives, so the control's O(dt)
effect is never estimated against the O(sqrt dt) noise.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from nnbsde.diagnostics import Diagnostic, Doubt
from nnbsde.heads.selection import hamiltonian_head
from nnbsde.problem.check import Dimensions
from nnbsde.regression.interface import Losses, Regressor, Step, StepFit, Task
from nnbsde.regression.model.pooled import Pooling
from nnbsde.regression.model.value_model import ValueModel
from nnbsde.regression.network import sizes
from nnbsde.regression.network.detail import with_detail
from nnbsde.regression.network.fit import NetworkFit
from nnbsde.regression.network.new_model import best_start, trend_alone
from nnbsde.regression.network.recipe import recipe_for
from nnbsde.regression.network.targets import draws_for, improved_targets, plain_targets
from nnbsde.regression.network.training import PATIENT, Effort, Trained, trained_from
from nnbsde.runtime.memory import Footprint
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.randomization import TrainingPaths

# A held-out error above this share of the targets' range is about as large as a control's whole
# effect on a typical value, so the control read from such a fit cannot be trusted.
_UNTRUSTED_FIT = 0.05
# At a kink the best control may be the quietest, which has about this share of the marks' variance.
_LEAST_DIFFUSION = 0.3


@dataclass(frozen=True)
class NetworkRegressor(Regressor):
    """At each date, values the control that the nearest fit prefers, and trains on those values."""

    # An earlier solve's fits, by the date on which each one's step ends.
    precedents: Mapping[float, Trained] = field(default_factory=dict)

    forward_chunk = 8192
    takes_a_trust_region = True
    suits_any_state = True

    def fit(self, step: Step) -> NetworkFit:
        later, workers = step.later, step.paths.workers
        assert later is None or isinstance(later, NetworkFit)
        recipe = recipe_for(step, later.model if later else None, self.settings)
        step, stream = recipe.step, workers.stream(Purpose.TARGETS, step.index)
        draws = draws_for(step, recipe.n_pairs, stream)

        start = Trained(later.model, later.losses) if later else None
        if recipe.draft:
            start = self._draft(step, start, plain_targets(step, draws), recipe.draft)
        assert start
        targets, ripple = improved_targets(step, NetworkFit(step.task, *start), draws, stream)
        if kind := step.paths.trend_alone:
            trained = trend_alone(kind, step.paths, step.states, targets)
            return NetworkFit(step.task, *trained)

        if recipe.blurs and isinstance((model := start.model.copy()).encoder, Pooling):
            # Training alone keeps its hinges sharp and sets them against each other, which ripples.
            moved = step.ahead.move(step.states, step.marks, draws.noise[0] * step.dt**0.5).arrival
            variance = _LEAST_DIFFUSION * workers.mean((moved - step.states).var(0))
            model.encoder.blur(model.scaling, variance)
            start = start._replace(model=model)
        trained = trained_from(start, step, targets, recipe.effort.against(ripple))
        trained = with_detail(trained, step, targets, stream)
        trained.losses.curve[:0] = start.losses.curve if recipe.draft else []
        return NetworkFit(step.task, *trained, recipe.is_steep, recipe.jump)

    def _draft(self, step: Step, later: Trained | None, targets: Tensor, effort: Effort) -> Trained:
        if kind := step.paths.trend_alone:
            return trend_alone(kind, step.paths, step.states, targets)
        if later and step.time_to_kink > 0:
            return trained_from(later, step, targets, effort)
        if precedent := self.precedents.get(step.end):
            effort = Effort(self.settings.first_iterations, PATIENT)
            return trained_from(precedent, step, targets, effort)
        return best_start(step, later, targets, self.settings, may_pool=not step.task.seeks_value)

    def started_from(self, times: Sequence[float], fits: Sequence[StepFit]) -> Regressor:
        precedents = {
            end: Trained(fit.model, fit.losses)
            for end, fit in zip(times[1:], fits, strict=True)
            if isinstance(fit, NetworkFit) and fit.model.mlp.is_trained
        }
        return replace(self, precedents=precedents)

    def require_movable(self, purpose: str) -> None:
        """The control is read from the value's derivatives, whatever the set of controls."""

    def moved(self, fit: StepFit, task: Task, delay: float) -> NetworkFit:
        assert isinstance(fit, NetworkFit)
        encoder = fit.model.encoder.delayed(delay) if delay else fit.model.encoder
        return replace(fit, task=task, model=fit.model.with_encoder(encoder))

    def footprint(self, size: Dimensions) -> Footprint:
        return sizes.footprint(self.settings, size)

    def best_head(self, paths: TrainingPaths) -> str:
        return hamiltonian_head(paths)

    def doubts(self, fits: Sequence[StepFit]) -> list[Diagnostic]:
        """Too small a network misleads the fit and its policy alike, so their gap cannot tell."""
        error = max(fit.relative_error for fit in fits)
        return [Doubt.MISSES_TARGETS(share=error)] if error > _UNTRUSTED_FIT else []

    def restore(self, task: Task, state: dict[str, Any]) -> NetworkFit:
        model, is_steep = ValueModel.restored(state["network"]), state.get("is_steep", False)
        # In a file that gives no size, the jump spans the value's whole range.
        jump = state.get("jump", math.inf if is_steep else 0.0)
        return NetworkFit(task, model, Losses(**state["losses"]), is_steep, jump)
