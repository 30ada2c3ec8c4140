"""The policy of a whole problem, from those of its groups."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.value_jet import value_jet
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.derivatives import Curvature, Jet
from nnbsde.problem.stopping import Stopping
from nnbsde.problem.structure import Group, Split, structure_of
from nnbsde.regression.backward import Learned
from nnbsde.regression.interface import StepFit, Task


class GroupedPolicy(FeedbackPolicy):
    """It has dates of its own, which include every group's events. Each group keeps to its own."""

    def __init__(
        self,
        problem: ControlProblem,
        times: Sequence[float],
        n_noises: int,
        split: Split,
        policies: Sequence[FeedbackPolicy],
    ) -> None:
        self.split, self.policies, first = split, policies, policies[0].task
        stopping = Stopping(problem, n_noises)  # a group's zero noise shows in its controls
        task = Task(problem, first.sign, first.head_name, first.head, first.truncation, stopping)
        fits = [_SumOfFits(self, date) for date in times[:-1]]
        super().__init__(Learned(task, policies[0].regressor, times, fits))

    def alive_at(self, t: float) -> Iterator[tuple[Group, FeedbackPolicy]]:
        pairs = zip(self.split.groups, self.policies, strict=True)
        return ((group, policy) for group, policy in pairs if t < group.problem.horizon)


@dataclass
class _SumOfFits(StepFit):
    whole: GroupedPolicy
    date: float

    def __post_init__(self) -> None:
        fits = (policy.fit_at(self.date) for _, policy in self.whole.alive_at(self.date))
        usual = [self.whole.policies[0].fits[-1]]
        self.losses = max((fit.losses for fit in [*fits] or usual), key=lambda e: e.held_out)

    def value(self, x: Tensor) -> Tensor:
        alive = self.whole.alive_at(self.date)
        values = (policy.blended_value(self.date, x[:, group.states]) for group, policy in alive)
        return sum(values, x.new_zeros(len(x)))

    def gradient(self, x: Tensor) -> Tensor:
        gradient = torch.zeros_like(x)
        for group, policy in self.whole.alive_at(self.date):
            gradient[:, group.states] += policy.fit_at(self.date).gradient(x[:, group.states])
        return gradient

    def jet(self, x: Tensor) -> Jet:
        """Only the groups of several coordinates take room in the Hessians' dense core."""
        value, (gradient, diagonal_part) = x.new_zeros(len(x)), x.new_zeros(2, *x.shape)
        alive = list(self.whole.alive_at(self.date))
        coupled = [i for group, _ in alive if len(group.states) > 1 for i in group.states]
        core, corner = x.new_zeros(len(x), len(coupled), len(coupled)), 0
        for group, policy in alive:
            jet, size = value_jet(policy, self.date, x[:, group.states]), len(group.states)
            value += jet.value
            gradient[:, group.states] += jet.gradient
            if size == 1:
                diagonal_part[:, group.states] = jet.curvature.diagonal()
            else:
                core[:, corner : corner + size, corner : corner + size] = jet.curvature.dense()
                corner += size
        factor = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)[coupled]
        return Jet(value, gradient, Curvature(core, factor.expand(len(x), -1, -1), diagonal_part))

    def decide(self, t: float, x: Tensor) -> tuple[Tensor, None]:
        idle = self.whole.split.idle_control.to(x)[None]
        a = self.whole.task.controls_at(t).project(idle).repeat(len(x), 1)
        for group, policy in self.whole.alive_at(t):
            a[:, group.controls] = policy(t, x[:, group.states])
        return a, None

    def regret(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        total = x.new_zeros(len(x))
        for group, policy in self.whole.alive_at(t):
            own = x[:, group.states], a[:, group.controls]
            total += policy.fit_at(t).regret(policy.date(t), *own)
        return total

    def z(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return structure_of(self.whole.task.problem).exposure(t, x, a, self.gradient(x))

    def state(self) -> dict[str, Any]:
        raise TypeError("a sum of fits is stored as its groups' policies")
