"""The policy of a problem whose value is fitted as the sum of its parts' values."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.value_jet import value_jet
from nnbsde.heads.objective import Hamiltonian
from nnbsde.parts.jets import JetSum, own_states
from nnbsde.problem.derivatives import Curvature, Jet
from nnbsde.problem.structure import Part, structure_of
from nnbsde.regression.backward import Learned
from nnbsde.regression.interface import Losses, StepFit, Task
from nnbsde.regression.reward_range import NO_LIMITS


class SummedPolicy(FeedbackPolicy):
    """Each part has dates of its own, and `policies` of which only the values are used."""

    def __init__(
        self,
        task: Task,
        times: Sequence[float],
        parts: Sequence[Part],
        policies: Sequence[FeedbackPolicy],
    ) -> None:
        self.parts, self.policies, self.n_shared = parts, policies, shared_size(parts)
        fits = [_SumOfParts(self, date) for date in times[:-1]]
        super().__init__(Learned(task, policies[0].regressor, times, fits, NO_LIMITS))

    def blend(self, t: float) -> list[tuple[int, float]]:
        """The parts do any blending."""
        return [(min(bisect_right(self.times, t), len(self.fits)) - 1, 1.0)]

    def alive_at(self, t: float) -> Iterator[tuple[Part, FeedbackPolicy]]:
        pairs = zip(self.parts, self.policies, strict=True)
        return ((part, policy) for part, policy in pairs if t < part.problem.horizon)


def shared_size(parts: Sequence[Part]) -> int:
    """The whole state's leading coordinates, before any part's own."""
    own = (i for part in parts for i in (part.weight, *part.states[part.n_shared :]) if i)
    return min(own)


@dataclass
class _SumOfParts(StepFit):
    whole: SummedPolicy
    t: float

    def _fits(self) -> Iterator[tuple[Part, StepFit]]:
        return ((part, policy.fit_at(self.t)) for part, policy in self.whole.alive_at(self.t))

    @property
    def losses(self) -> Losses:  # type: ignore[override]
        return max((fit.losses for _, fit in self._fits()), key=lambda each: each.held_out)

    @property
    def jump(self) -> float:  # type: ignore[override]
        return max(abs(part.quantity) * fit.jump for part, fit in self._fits())

    @property
    def is_steep(self) -> bool:  # type: ignore[override]
        return any(fit.is_steep for _, fit in self._fits())

    @property
    def relative_error(self) -> float:
        return max(fit.relative_error for _, fit in self._fits())

    @property
    def least_cost(self) -> int:
        return sum(fit.least_cost for _, fit in self._fits())

    def at(self, t: float) -> StepFit:
        return _SumOfParts(self.whole, t)

    def value(self, x: Tensor) -> Tensor:
        columns, total = x.T.contiguous(), x.new_zeros(len(x))
        for part, policy in self.whole.alive_at(self.t):
            own, weight, alive = own_states(part, columns)
            if len(own):
                values = policy.blended_value(self.t, own)
                values = (
                    values if alive is None else x.new_zeros(len(x)).index_copy(0, alive, values)
                )
                total = total + weight * values
        return total

    def jet(self, x: Tensor) -> Jet:
        return JetSum(x, self.whole.n_shared).add_fits(self._fits()).total()

    def whole_jet(self, x: Tensor) -> Jet:
        value, gradient = x.new_zeros(len(x)), torch.zeros_like(x)
        hessian = x.new_zeros(*x.shape, x.shape[1])
        for part, policy in self.whole.alive_at(self.t):
            own = torch.tensor(part.states, device=x.device)
            unit = value_jet(policy, self.t, x[:, own]).times(x.new_full([len(x)], part.quantity))
            jet = unit if part.weight is None else unit.times(x[:, part.weight])
            value += jet.value
            gradient[:, own] += jet.gradient
            hessian[:, own[:, None], own] += jet.curvature.dense()
            if part.weight is not None:
                gradient[:, part.weight] = unit.value
                hessian[:, part.weight, own] = hessian[:, own, part.weight] = unit.gradient
        return Jet(value, gradient, Curvature(hessian))

    def decide(self, t: float, x: Tensor) -> tuple[Tensor, Jet]:
        task, jet = self.whole.task, self.jet(x)
        return task.best_controls(Hamiltonian(task.problem, task.sign, t, x, jet), t), jet

    def regret(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        task = self.whole.task
        rate = Hamiltonian(task.problem, task.sign, t, x, self.jet(x))
        return rate(task.best_controls(rate, t)) - rate(a)

    def z(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return structure_of(self.whole.task.problem).exposure(t, x, a, self.gradient(x))

    def state(self) -> dict[str, Any]:
        raise TypeError("a sum of fits is stored as its parts' policies")
