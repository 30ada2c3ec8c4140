"""The part of a generous box of controls in which the solver looks."""

from bisect import bisect_right
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nnbsde.problem.base import ControlProblem
from nnbsde.problem.controls import Box, ControlSet


@dataclass(frozen=True)
class Span:
    """Finite ends (k,), and the `usual` control (dates, k) from each of `times` on."""

    low: Tensor
    high: Tensor
    times: list[float]
    usual: Tensor
    steady: Tensor  # (k,): the best constant control that was found

    def of(self, controls: ControlSet, t: float) -> ControlSet:
        """The admissible `controls` within the span, or the nearest ones if it holds none."""
        if not isinstance(controls, Box):
            return controls
        usual = self.usual[max(bisect_right(self.times, t) - 1, 0)]
        ends = controls.project(torch.stack([self.low, self.high]).to(controls.low))
        return controls.part(ends[0], ends[1], usual.to(controls.low))

    def halved(self) -> "Span":
        """Half as wide, around the usual controls."""
        least, most = self.usual.aminmax(dim=0)
        return replace(self, low=(self.low + least) / 2, high=(self.high + most) / 2)


def controls_within(span: Span | None, problem: ControlProblem, t: float) -> ControlSet:
    """The controls that are admissible at `t`, and that the solver looks at."""
    return span.of(problem.controls_at(t), t) if span else problem.controls_at(t)
