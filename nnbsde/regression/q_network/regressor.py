"""One backward step of a network on (x, a), whichever network it is."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from nnbsde.diagnostics import Diagnostic
from nnbsde.problem.base import ControlProblem, decision_times
from nnbsde.problem.check import Dimensions
from nnbsde.problem.transition_checks import require_noise_from_dw
from nnbsde.regression.interface import Losses, Regressor, Step, StepFit, Task
from nnbsde.regression.q_network.control_features import ControlFeatures
from nnbsde.regression.q_network.fit import QFit, QNetwork, best_controls, regret
from nnbsde.regression.q_network.misfit import Misfit, held_out_misfit, misfit_doubts
from nnbsde.runtime.streams import Purpose, Stream
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.estimate import CHUNK_NUMBERS
from nnbsde.simulation.grid import substeps
from nnbsde.simulation.noise_survey import NoiseSurvey

# Averaging over a kink, a barrier or a rare event converges slowly, so it gets more draws.
_ROUGH_FACTOR = 8
# The value's errors pass to every earlier date, and it needs only one control, so it gets more too.
_VALUE_FACTOR = 4


@dataclass(frozen=True)
class TrainingBatch:
    """What a network can learn from at one date."""

    step: Step
    later: QFit | None
    is_new_shape: bool  # the later date's weights may be far from this date's
    stream: Stream
    survey: NoiseSurvey
    n_pairs: int
    n_substeps: int  # in which the forward pass adjusts the control

    def outcomes(self, x: Tensor, tried: Tensor, factor: int = 1) -> Tensor:
        """Estimates (m, n) of Q at `x` (n, d) under controls (m, n, k), which share fresh draws."""
        step, parts = self.step, []
        draws = self.survey.draws(factor * self.n_pairs, len(x), self.stream)
        for block in tried.split(max(1, CHUNK_NUMBERS // 16 // len(x))):
            rows = x.repeat(len(block), 1), block.flatten(0, 1)
            found = step.ahead.outcomes(*rows, draws.repeated(len(block)), step.peak(*rows))
            parts.append(step.target(*rows, found.mean))
        return torch.cat(parts).view(len(tried), -1)

    def coefficients(self, x: Tensor, features: ControlFeatures) -> tuple[Tensor, Tensor]:
        """Each state's typical outcome (n,), and its advantage's coefficients (features, n)."""
        tried = self.outcomes(x, features.trials[:, None].expand(-1, len(x), -1))
        return tried.median(0).values, features.interpolator() @ (tried - tried.mean(0))

    def values_under(self, network: QNetwork) -> Tensor:
        """The value (n,) of following the network's advantage for one step, on fresh noise."""
        step, task, x = self.step, self.step.task, self.step.states
        a = best_controls(task, network, step.start, x)
        (values,) = self.outcomes(x, a[None], _VALUE_FACTOR)
        if self.n_substeps == 1:
            return values
        noise = self.stream.normal(1, len(x), step.paths.n_noises)
        cost = step.ahead.holding_cost(x, a, noise, partial(regret, task, network), None) / step.dt
        return values + task.sign * (1 - 1 / self.n_substeps) * cost


@dataclass(frozen=True)
class QRegressor(Regressor):
    """Learns the advantage from trial controls, and then the value of the control that wins."""

    forward_chunk = 8192

    @abstractmethod
    def learn(self, batch: TrainingBatch) -> tuple[QNetwork, Losses]:
        """This date's network, started from the later date's weights."""

    @abstractmethod
    def restore_network(self, task: Task, start: float, state: dict[str, Any]) -> QNetwork:
        """The network whose `state()` this is."""

    def reads_coefficients(self, problem: ControlProblem) -> bool:
        return False

    def check(self, problem: ControlProblem, size: Dimensions, workers: Workers) -> None:
        require_noise_from_dw(problem, size.noise, workers)

    def draws_a_path(self, size: Dimensions) -> int:
        """The numbers that the draws of the roughest date hold for one path, with temporaries."""
        return self.settings.n_pairs * _ROUGH_FACTOR * _VALUE_FACTOR * (14 * size.noise + 8)

    def fit(self, step: Step) -> QFit:
        later, x, problem = step.later, step.states, step.task.problem
        assert later is None or isinstance(later, QFit)
        stream = step.paths.workers.stream(Purpose.TARGETS, step.index)
        survey = step.ahead.survey(x, step.marks, step.paths.n_noises, step.paths.workers, stream)
        is_new_shape = step.time_to_kink == 0 or decision_times(problem) is not None
        rough = is_new_shape or survey.has_rare_events or step.task.has_edges
        n_pairs = self.settings.n_pairs * (_ROUGH_FACTOR if rough else 1)
        cuts = substeps(problem, self.settings.n_substeps)
        batch = TrainingBatch(step, later, is_new_shape, stream, survey, n_pairs, cuts)
        network, losses = self.learn(batch)
        misfit = list(held_out_misfit(step, network, batch.outcomes, stream))
        return QFit(step.task, network, step.start, step.dt, step.paths.n_noises, losses, misfit)

    def doubts(self, fits: Sequence[StepFit]) -> list[Diagnostic]:
        return misfit_doubts([Misfit(*fit.misfit) for fit in fits if isinstance(fit, QFit)])

    def restore(self, task: Task, state: dict[str, Any]) -> QFit:
        network = self.restore_network(task, state["start"], state["network"])
        parts: dict[str, Any] = state | {"network": network, "losses": Losses(**state["losses"])}
        return QFit(task, **parts)
