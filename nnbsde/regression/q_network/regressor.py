"""One backward step of a network on (x, a), whichever network it is."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from nnbsde.problem.base import ControlProblem, decision_times
from nnbsde.problem.check import Dimensions
from nnbsde.problem.move import advance
from nnbsde.problem.transition_checks import require_noise_from_dw
from nnbsde.regression.interface import Losses, Regressor, Step, StepFit, Task
from nnbsde.regression.q_network.draws import NoiseSurvey
from nnbsde.regression.q_network.fit import QFit, QNetwork, best_controls
from nnbsde.regression.q_network.misfit import Misfit, held_out_misfit, misfit_doubts
from nnbsde.regression.q_network.outcomes import mean_outcome, outcomes_of, surveyed_noise
from nnbsde.runtime.streams import Purpose, Stream
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.grid import substeps

# Averaging over a kink, a barrier or a rare event converges slowly, so it gets more draws.
_ROUGH_FACTOR = 8
# The value's errors pass to every earlier date, and it needs only one control, so it gets more too.
_VALUE_FACTOR = 4


@dataclass(frozen=True)
class Lesson:
    """What a network can learn from at one date."""

    step: Step
    later: QFit | None
    is_new_shape: bool  # the later date's weights may be far from this date's
    stream: Stream
    survey: NoiseSurvey
    n_pairs: int
    # Maps a network to the value (n,) of following its advantage for one step, on fresh noise.
    values_under: Callable[[QNetwork], Tensor]

    def outcomes(self, x: Tensor, tried: Tensor) -> Tensor:
        """Estimates (m, n) of Q at `x` (n, d) under controls (m, n, k), which share fresh draws."""
        return outcomes_of(
            self.step, x, tried, self.survey.draws(self.n_pairs, len(x), self.stream)
        )


@dataclass(frozen=True)
class QRegressor(Regressor):
    """Learns the advantage from trial controls, and then the value of the control that wins."""

    forward_chunk = 8192

    @abstractmethod
    def learn(self, lesson: Lesson) -> tuple[QNetwork, Losses]:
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
        survey = surveyed_noise(step, stream)
        is_new_shape = step.time_to_kink == 0 or decision_times(problem) is not None
        rough = is_new_shape or survey.has_rare_events or step.task.has_edges
        n_pairs = self.settings.n_pairs * (_ROUGH_FACTOR if rough else 1)

        def values_under(network: QNetwork) -> Tensor:
            a = best_controls(step.task, network, step.start, x)
            values = mean_outcome(step, x, a, survey.draws(_VALUE_FACTOR * n_pairs, len(x), stream))
            return values + self._holding_regret(step, network, a, stream)

        lesson = Lesson(step, later, is_new_shape, stream, survey, n_pairs, values_under)
        network, losses = self.learn(lesson)
        misfit = list(held_out_misfit(step, network, lesson.outcomes, stream))
        return QFit(step.task, network, step.start, step.dt, step.paths.n_noises, losses, misfit)

    def doubts(self, fits: Sequence[StepFit]) -> list[str]:
        return misfit_doubts([Misfit(*fit.misfit) for fit in fits if isinstance(fit, QFit)])

    def restore(self, task: Task, state: dict[str, Any]) -> QFit:
        network = self.restore_network(task, state["start"], state["network"])
        parts: dict[str, Any] = state | {"network": network, "losses": Losses(**state["losses"])}
        return QFit(task, **parts)

    def _holding_regret(self, step: Step, network: QNetwork, a: Tensor, stream: Stream) -> Tensor:
        """What holding `a` for the whole step gives up, (n,), against the forward pass's policy.

        It is measured halfway. Adding it back removes the first-order time-step bias.
        """
        task, x, t, half = step.task, step.states, step.start, step.dt / 2
        total = x.new_zeros(len(x))
        if share := 1 - 1 / substeps(task.problem, self.settings.n_substeps):
            draw = stream.normal(len(x), step.paths.n_noises) * half**0.5
            for dw in (draw, -draw):
                _, midway, _, weight = advance(task.problem, t, t + half, x, a, dw)
                score = network.advantages(midway, task.sign)
                best = task.best_controls(score, t)
                total += (score(best) - score(a)).clamp_min(0) * weight
        return task.sign * share * total / 2
