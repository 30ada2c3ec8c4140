"""Gains of mean zero, which the forward pass subtracts from each step to cut its noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.problem.derivatives import Jet
from nnbsde.problem.move import Move, advance
from nnbsde.problem.structure import structure_of


class TakenStep(NamedTuple):
    start: float
    end: float
    x: Tensor  # (n, d)
    a: Tensor  # (n, k)
    dw: Tensor  # (n, q)
    move: Move
    jet: Jet | None  # at `x`, if the policy needed it anyway


ControlVariate = Callable[[TakenStep], Tensor]


def control_variate_for(policy: FeedbackPolicy) -> ControlVariate:
    has_coefficients = policy.regressor.reads_coefficients(policy.task.problem)
    return (_Hedge if has_coefficients else _Mirror)(policy)


@dataclass(frozen=True)
class _Hedge:
    """The delta and gamma terms of the value's change. Both have mean zero for any fit."""

    policy: FeedbackPolicy

    def __call__(self, step: TakenStep) -> Tensor:
        t, end, x, a, dw, move, jet = step
        structure, dt = structure_of(self.policy.task.problem), end - t
        jet = jet or self.policy.fit_at(t).jet(x)
        delta = (jet.gradient * structure.surprise(t, x, a, dt, dw, move.arrival)).sum(1)
        realised = jet.curvature.along(structure.shock(t, x, a, dw))
        return delta + (realised - structure.curvature_rate(t, x, a, jet.curvature) * dt) / 2


@dataclass(frozen=True)
class _Mirror:
    """Half of what the step gains over its mirror image, the same step with the opposite noise.

    The two are equally likely, so the mean is zero for any fit and any transition.
    """

    policy: FeedbackPolicy

    def __call__(self, step: TakenStep) -> Tensor:
        mirror = advance(self.policy.task.problem, step.start, step.end, step.x, step.a, -step.dw)
        taken, other = (
            move.reward + move.weight * self.policy.value(step.end, move.state)
            for move in (step.move, mirror)
        )
        return (taken - other) / 2
