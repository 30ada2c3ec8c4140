"""The feedback policy that a backward pass's fits define."""

from bisect import bisect_right
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.problem.base import defines
from nnbsde.problem.derivatives import Jet
from nnbsde.problem.move import stop_reward, terminal_reward, with_stopping
from nnbsde.regression.backward import Learned
from nnbsde.regression.interface import StepFit


class Decision(NamedTuple):
    """Controls (n, k), and what the policy knows of the value at those states."""

    control: Tensor
    jet: Jet | None = None  # if the control came from it; the control variate uses it again
    driver_arguments: tuple[Tensor, Tensor] | None = None  # y (n,) and z (n, q)


class FeedbackPolicy:
    """Acts at any time on the fit of the nearest date, never looking across an event."""

    def __init__(self, learned: Learned) -> None:
        self.task, self.regressor, self.times, self.fits = learned

    def blend(self, t: float) -> list[tuple[int, float]]:
        """The fits that bracket `t`, by index, with their weights for linear interpolation."""
        index = min(bisect_right(self.times, t), len(self.fits)) - 1
        start, end = self.times[index : index + 2]
        share = (t - start) / (end - start)
        if share == 0 or end == self.times[-1] or end in self.task.problem.event_times:
            return [(index, 1.0)]
        return [(index, 1 - share), (index + 1, share)]

    def nearest(self, t: float) -> int:
        return max(self.blend(t), key=lambda part: part[1])[0]

    def fit_at(self, t: float) -> StepFit:
        return self.fits[self.nearest(t)]

    def __call__(self, t: float, x: Tensor) -> Tensor:
        return self.fit_at(t).decide(t, x)[0]

    def decide(self, t: float, x: Tensor, control: Tensor | None = None) -> Decision:
        """The decision at (t, x); given a `control`, what the fit knows under that one."""
        fit = self.fit_at(t)
        jet = None
        if control is None:
            control, jet = fit.decide(t, x)
        if not defines(self.task.problem, "driver"):
            return Decision(control, jet)
        return Decision(control, jet, (jet.value if jet else fit.value(x), fit.z(t, x, control)))

    def value(self, t: float, x: Tensor) -> Tensor:
        """The nearest fit's value (n,) after any event at `t`, with the right to stop."""
        if t == self.times[-1]:
            return terminal_reward(self.task.problem, x)
        return with_stopping(self.task.problem, t, x, self.fit_at(t).value(x))

    def stops(self, t: float, x: Tensor) -> Tensor | None:
        """Which paths (n,) stop now; None if none may."""
        if (reward := stop_reward(self.task.problem, t, x)) is None:
            return None
        return torch.ge(reward, self.fit_at(t).value(x))
