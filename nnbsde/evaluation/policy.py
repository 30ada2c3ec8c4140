"""The feedback policy that a backward pass's fits define."""

import math
from bisect import bisect_right
from functools import partial

import torch
from torch import Tensor

from nnbsde.heads.impulses import with_patience
from nnbsde.problem.base import defines
from nnbsde.problem.endless import is_cut_off
from nnbsde.problem.impulses import Impulse, offers_impulse
from nnbsde.problem.mixins import WithImpulses
from nnbsde.problem.move import terminal_reward, unchecked
from nnbsde.problem.peaks import Peak
from nnbsde.problem.stopping import Exit
from nnbsde.regression.backward import Learned
from nnbsde.regression.interface import StepFit
from nnbsde.simulation.expectation import OneStep
from nnbsde.simulation.grid import SAME_TIME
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
        x = impulse.state if (impulse := self.impulse(t, x, end - t)) else x
        a, jet = fit.decide(t, x) if control is None else (control, None)
        decision = Decision(a, jet, impulse=impulse)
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
        """The nearest fit's value (n,) after any event at `t`, with all its choices."""
        if t == self.times[-1]:
            return terminal_reward(self.task.problem, x)
        return self.task.chosen(t, x, self.fit_at(t).value)[1]

    def blended_value(self, t: float, x: Tensor) -> Tensor:
        """Like `value`, but between two dates it moves evenly from one fit to the other."""
        if t == self.times[-1]:
            return self.task.problem.terminal_reward(x)
        return self.task.chosen(t, x, partial(self.going_on, t))[1]

    def going_on(self, t: float, x: Tensor) -> Tensor:
        """The blended fits themselves, with no impulse and no stopping at `t`."""
        first, *others = (share * self.fits[i].at(t).value(x) for i, share in self.blend(t))
        return sum(others, first)

    def impulse(self, t: float, x: Tensor, wait: float = math.inf) -> Impulse | None:
        """Which paths make one now, if they could do so again after `wait`; None if none may."""
        task, going_on = self.task, partial(self.going_on, t)
        if not (isinstance(task.problem, WithImpulses) and offers_impulse(task.problem, t)):
            return None
        found = task.chosen(t, x, going_on)[0]
        index = 0 if is_cut_off(task.problem) else self.blend(t)[0][0]  # the date of that fit
        step = self.times[index + 1] - self.times[index]
        if found and task.problem.impulse_times is None and wait < step - SAME_TIME:
            value = task.after_impulse(t, going_on)
            return with_patience(task.problem, task.sign, t, found, value, step**0.5 - wait**0.5)
        return found

    def exit(self, t: float, x: Tensor, peak: Peak | None = None) -> Exit | None:
        """Which paths stop, or switch off their noise, now; None if none may."""
        return self.task.stopping.exit(t, x, self.fit_at(t), peak)
