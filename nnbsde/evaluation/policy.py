"""The feedback policy that a backward pass's fits define."""

from bisect import bisect_right
from functools import partial

import torch
from torch import Tensor

from nnbsde.problem.base import defines
from nnbsde.problem.move import terminal_reward, unchecked
from nnbsde.problem.peaks import Peak
from nnbsde.problem.stopping import Exit
from nnbsde.regression.backward import Learned
from nnbsde.regression.interface import StepFit
from nnbsde.simulation.expectation import OneStep
from nnbsde.simulation.rollout import Decision


class FeedbackPolicy:
    """Acts at any time on the fit of the nearest date, never looking across an event."""

    def __init__(self, learned: Learned) -> None:
        self.task, self.regressor, self.times, self.fits, self.limits = learned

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

    def date(self, t: float) -> float:
        return self.times[self.nearest(t)]

    def fit_at(self, t: float) -> StepFit:
        return self.fits[self.nearest(t)].at(t)

    def __call__(self, t: float, x: Tensor) -> Tensor:
        """The controls (n, k). `decide` gives those of paths that go on with noise."""
        a = self.fit_at(t).decide(t, x)[0]
        if (frozen := self.task.stopping.zero_noise) and (leaving := self.exit(t, x)):
            return torch.where(leaving.stops[:, None], frozen.control.to(a), a)
        return a

    def decide(self, t: float, end: float, x: Tensor, control: Tensor | None = None) -> Decision:
        """For the step from `t` to `end`. Given a `control`, all else is decided under that one."""
        fit, stopping = self.fit_at(t), self.task.stopping
        a, jet = fit.decide(t, x) if control is None else (control, None)
        decision = Decision(a, jet)
        if defines(self.task.problem, "driver"):
            y = jet.value if jet else fit.value(x)
            decision = decision._replace(driver_arguments=(y, fit.z(t, x, a)))
        if control is not None and stopping.has_zero_noise:  # that would change the control
            return decision
        peak = stopping.peak((t, end), x, a, fit)
        return decision._replace(exit=self.exit(t, x, peak), peak=peak)

    def step(self, t: float, end: float) -> OneStep:
        """Towards the blended value. Trial controls may fail in it, so it checks nothing."""
        value = partial(self.blended_value, end)
        return OneStep(self.task.problem, t, end, value, check=unchecked)

    def value(self, t: float, x: Tensor) -> Tensor:
        """The nearest fit's value (n,) after any event at `t`, with the right to stop."""
        if t == self.times[-1]:
            return terminal_reward(self.task.problem, x)
        return self.task.stopping.best(t, x, self.fit_at(t).value(x))

    def blended_value(self, t: float, x: Tensor) -> Tensor:
        """Like `value`, but between two dates it moves evenly from one fit to the other."""
        if t == self.times[-1]:
            return self.task.problem.terminal_reward(x)
        first, *others = (share * self.fits[i].at(t).value(x) for i, share in self.blend(t))
        return self.task.stopping.best(t, x, sum(others, first))

    def exit(self, t: float, x: Tensor, peak: Peak | None = None) -> Exit | None:
        """Which paths stop, or switch off their noise, now; None if none may."""
        return self.task.stopping.exit(t, x, self.fit_at(t), peak)
