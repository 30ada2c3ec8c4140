"""The feedback policy that a backward pass's fits define."""

from bisect import bisect_right
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.problem.base import defines
from nnbsde.problem.derivatives import Jet
from nnbsde.problem.move import terminal_reward
from nnbsde.problem.peaks import Peak
from nnbsde.problem.stopping import Exit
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
        """The controls (n, k). `decide` gives those of paths that do not rest."""
        a = self.fit_at(t).decide(t, x)[0]
        if (rest := self.task.stopping.rest) and (resting := self.exit(t, x)):
            return torch.where(resting.stops[:, None], rest.control.to(a), a)
        return a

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
        return self.task.stopping.best(t, x, self.fit_at(t).value(x))

    def blended_value(self, t: float, x: Tensor) -> Tensor:
        """Like `value`, but between two dates it moves evenly from one fit to the other."""
        if t == self.times[-1]:
            return terminal_reward(self.task.problem, x)
        first, *others = (share * self.fits[index].value(x) for index, share in self.blend(t))
        return self.task.stopping.best(t, x, sum(others, first))

    def exit(self, t: float, x: Tensor, peak: Peak | None = None) -> Exit | None:
        """Which paths stop or rest now; None if none may."""
        return self.task.stopping.exit(t, x, self.fit_at(t), peak)

    def peak(self, t: float, end: float, x: Tensor, a: Tensor) -> Peak | None:
        """Where paths would do so on their way from `t` to `end`."""
        return self.task.stopping.peak((t, end), x, a, self.fit_at(t))
