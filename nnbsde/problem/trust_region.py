"""The part of the controls in which the solver looks."""

from bisect import bisect_right
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nnbsde.problem.base import ControlProblem
from nnbsde.problem.controls import Box, ControlSet


class WholeSet:
    """The simplest case: all admissible controls, for a set that a random control explores well."""

    def controls_at(self, problem: ControlProblem, t: float) -> ControlSet:
        return problem.controls_at(t)

    def holds_back(self, box: ControlSet, a: Tensor) -> Tensor:
        """Where controls `a` (..., k) lie on an edge that is not one of the user's `box`."""
        return torch.zeros_like(a, dtype=torch.bool)


@dataclass(frozen=True)
class TrustRegion(WholeSet):
    """Finite ends (k,) within a wide box, and the `usual` control (dates, k) from `times` on."""

    low: Tensor
    high: Tensor
    times: list[float]
    usual: Tensor
    steady: Tensor  # (k,): the best constant control that was found

    def controls_at(self, problem: ControlProblem, t: float) -> ControlSet:
        """The admissible controls within the region, or the nearest ones if it holds none."""
        if not isinstance(controls := problem.controls_at(t), Box):
            return controls
        usual = self.usual[max(bisect_right(self.times, t) - 1, 0)]
        ends = controls.project(torch.stack([self.low, self.high]).to(controls.low))
        return controls.part(ends[0], ends[1], usual.to(controls.low))

    def holds_back(self, box: ControlSet, a: Tensor) -> Tensor:
        at_low = (a <= self.low) & (self.low > box.low.to(a))
        return at_low | (a >= self.high) & (self.high < box.high.to(a))

    def narrowed(self, factor: float) -> "TrustRegion":
        centre = self.usual.median(0).values
        low, high = (centre + (end - centre) / factor for end in (self.low, self.high))
        return replace(self, low=low, high=high)

    def whole_along(self, box: ControlSet, chosen: Tensor) -> "TrustRegion":
        """With the ends of the user's `box` for the `chosen` controls (k,)."""
        low, high = box.low.to(self.low), box.high.to(self.high)
        return replace(self, low=low.where(chosen, self.low), high=high.where(chosen, self.high))
