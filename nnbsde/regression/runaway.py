"""Notices at once when a fit's values leave everything that the problem's rewards can explain."""

import math

import torch
from torch import Tensor

from nnbsde.errors import DivergenceError
from nnbsde.problem.base import defines
from nnbsde.problem.move import advance, stop_reward, terminal_reward
from nnbsde.regression.interface import Step, StepFit
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.streams import Purpose

_PATHS = 1024  # enough for a rough range
# Times the mean size of the rewards. The best policy may earn more than any training path, but not
# so much more, while a fit that feeds on its own errors passes any margin within a few dates.
_MARGIN = 10
_MORE_STEPS = 4


def divergence_advice(settings: Settings) -> str:
    """Steps that are too long for the dynamics, or paths far from the optimum, are the causes."""
    advice = f"take shorter steps, with solver.n_steps={_MORE_STEPS * settings.n_steps}"
    if settings.pilot_rounds == 0:
        return f"if the control moves the drift, set solver.pilot_rounds=2; otherwise {advice}"
    return advice


class RewardRange:
    """The least and the most that the training paths' rewards can add up to, from a date on."""

    def __init__(self) -> None:
        self._ends: Tensor | None = None
        self._size = 0.0  # the mean size of those rewards

    def extend_over(self, step: Step) -> None:
        """Steps must come last date first."""
        problem, paths, workers = step.task.problem, step.paths, step.paths.workers
        if self._ends is None:
            last = terminal_reward(problem, paths.at(step.index + 1)[0])
            self._ends, self._size = _ends(step, last), float(workers.mean(last.abs().mean()))
        x, a = step.states[:_PATHS], step.marks[:_PATHS]
        stream = workers.stream(Purpose.REWARD_RANGE, step.index)
        dw = stream.normal(len(x), paths.n_noises) * step.dt**0.5
        move = advance(problem, step.start, step.end, x, a, dw)
        totals = (move.reward + move.weight * self._ends[:, None]).flatten()
        paid = workers.tensor(move.reward).abs().mean()
        if (offer := stop_reward(problem, step.end, move.state)) is not None:
            totals = torch.cat([totals, offer.max().clamp_min(totals.min())[None]])
            paid = paid + (offer.clamp_min(0).mean() - self._size).clamp_min(0)
        self._ends, self._size = _ends(step, totals), self._size + float(workers.mean(paid))

    def require_sound(self, step: Step, fit: StepFit, settings: Settings) -> None:
        """A driver adds rewards that depend on the fit, so with one only the loss is judged."""
        assert self._ends is not None
        typical = float(step.paths.workers.mean(fit.value(step.states[:_PATHS]).median()))
        least, most = self._ends.tolist()
        is_astray = 0 < _MARGIN * self._size < max(least - typical, typical - most)
        if not math.isfinite(fit.losses.curve[-1] + fit.losses.held_out):
            fault = "its loss is not finite"
        elif is_astray and not defines(step.task.problem, "driver"):
            fault = f"it gives about {typical:.3g}, for rewards from {least:.3g} to {most:.3g}"
        else:
            return
        raise DivergenceError(f"the fit diverged ({fault}); {divergence_advice(settings)}")


def _ends(step: Step, values: Tensor) -> Tensor:
    """The least and the most (2,) of `values` over all processes."""
    least, most = step.paths.workers.reduce(torch.stack([-values.min(), values.max()]), "max")
    return torch.stack([-least, most])
