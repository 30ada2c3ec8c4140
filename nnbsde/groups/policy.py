"""The policy of a whole problem, from those of its groups."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.value_jet import value_jet
from nnbsde.parts.policy import SummedPolicy
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.derivatives import Curvature, Jet
from nnbsde.problem.stopping import Stopping
from nnbsde.problem.structure import Group, Key, Split, structure_of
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

    def simulated_at(self, t: float) -> Iterator[tuple[Group, FeedbackPolicy]]:
        """Without the groups that the whole problem's own functions leave out."""
        return (pair for pair in self.alive_at(t) if pair[0].quantity is None)


def summed_policies(policy: FeedbackPolicy | None) -> list[SummedPolicy]:
    """Itself, or those of its groups, if they are sums of parts."""
    every = policy.policies if isinstance(policy, GroupedPolicy) else [policy]
    return [each for each in every if isinstance(each, SummedPolicy)]


def policies_by_part(policy: FeedbackPolicy | None) -> dict[Key, FeedbackPolicy]:
    return {
        part.key: own
        for each in summed_policies(policy)
        for part, own in zip(each.parts, each.policies, strict=True)
    }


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
        values = (g.factor * policy.blended_value(self.date, x[:, g.states]) for g, policy in alive)
        return sum(values, x.new_zeros(len(x)))

    def gradient(self, x: Tensor) -> Tensor:
        gradient = torch.zeros_like(x)
        for group, policy in self.whole.simulated_at(self.date):
            gradient[:, group.states] += policy.fit_at(self.date).gradient(x[:, group.states])
        return gradient

    def jet(self, x: Tensor) -> Jet:
        def own(policy: FeedbackPolicy, states: Tensor) -> Jet:
            if isinstance(policy, SummedPolicy):  # whose whole Hessians would be large
                return policy.fit_at(self.date).jet(states)
            return value_jet(policy, self.date, states)

        pairs = self.whole.simulated_at(self.date)
        return _joined(x, [(group, own(policy, x[:, group.states])) for group, policy in pairs])

    def whole_jet(self, x: Tensor) -> Jet:
        pairs = self.whole.alive_at(self.date)
        return _joined(
            x, [(g, value_jet(policy, self.date, x[:, g.states])) for g, policy in pairs]
        )

    def decide(self, t: float, x: Tensor) -> tuple[Tensor, None]:
        idle = self.whole.split.idle_control.to(x)[None]
        a = self.whole.task.controls_at(t).project(idle).repeat(len(x), 1)
        for group, policy in self.whole.simulated_at(t):
            a[:, group.controls] = policy(t, x[:, group.states])
        return a, None

    def regret(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        total = x.new_zeros(len(x))
        for group, policy in self.whole.alive_at(t):
            own = x[:, group.states], a[:, group.controls]
            total += abs(group.factor) * policy.fit_at(t).regret(policy.date(t), *own)
        return total

    def z(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return structure_of(self.whole.task.problem).exposure(t, x, a, self.gradient(x))

    def state(self) -> dict[str, Any]:
        raise TypeError("a sum of fits is stored as its groups' policies")


def _joined(x: Tensor, jets: Sequence[tuple[Group, Jet]]) -> Jet:
    """Only the groups of several coordinates take room in the Hessians' dense core."""
    value, (gradient, diagonal_part) = x.new_zeros(len(x)), x.new_zeros(2, *x.shape)
    blocks = []
    for group, jet in jets:
        value += group.factor * jet.value
        gradient[:, group.states] += group.factor * jet.gradient
        block = group.factor * jet.curvature.block()
        if (size := block.shape[1]) == 1:
            diagonal_part[:, group.states[0]] += block[:, 0, 0]
        else:
            blocks.append((group.states[:size], block))
    coupled = [i for states, _ in blocks for i in states]
    core, corner = x.new_zeros(len(x), len(coupled), len(coupled)), 0
    for states, block in blocks:
        core[:, corner : corner + len(states), corner : corner + len(states)] = block
        corner += len(states)
    factor = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)[coupled]
    return Jet(value, gradient, Curvature(core, factor.expand(len(x), -1, -1), diagonal_part))
