"""What the training paths' rewards can add up to. A fit that leaves that range has diverged."""

import math

import torch

from nnbsde.errors import DivergenceError
from nnbsde.problem.base import defines
from nnbsde.problem.impulses import date_reward, impulse_of, offers_impulse
from nnbsde.problem.mixins import WithImpulses
from nnbsde.problem.move import advance, stop_reward, terminal_reward
from nnbsde.regression.interface import Step, StepFit
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.tensors import CANCELLATION
from nnbsde.simulation.estimate import TRIAL_PATHS
from nnbsde.simulation.randomization import TrainingPaths

NO_LIMITS = (-math.inf, math.inf)
# Times the mean size of the rewards. The best policy may earn more than any training path, but not
# so much more, while a fit that feeds on its own errors passes any margin within a few dates.
_MARGIN = 10
_OVERSHOOT = 0.1  # of the range; cutting off a sound fit's small errors would bias it


def divergence_advice(settings: Settings) -> str:
    """Steps that are too long for the dynamics, or paths far from the optimum, are the causes."""
    advice = f"take shorter steps, with solver.n_steps={4 * settings.n_steps}"
    if settings.pilot_rounds == 0:
        return f"if the control moves the drift, set solver.pilot_rounds=2; otherwise {advice}"
    return advice


class RewardRange:
    """The least and the most that the training paths' rewards can add up to, from a date on."""

    def __init__(self, paths: TrainingPaths) -> None:
        self._workers, self._has_driver = paths.workers, defines(paths.problem, "driver")
        self._ends = self._widest = paths.workers.tensor([0, 0])
        self._surveyed = paths.survey.extremes
        self._size = 0.0  # the mean size of those rewards

    def extend_over(self, step: Step) -> None:
        """Steps must come last date first."""
        problem, workers = step.task.problem, self._workers
        if step.later is None:
            final = terminal_reward(problem, step.paths.at(step.index + 1)[0])
            self._ends = self._widest = workers.extremes(final)
            self._size = float(workers.mean(final.abs().mean()))
        x, a = step.states[: 4 * TRIAL_PATHS], step.marks[: 4 * TRIAL_PATHS]
        stream = workers.stream(Purpose.REWARD_RANGE, step.index)
        dw = stream.normal(len(x), step.paths.n_noises) * step.dt**0.5
        move = advance(problem, step.start, step.end, x, a, dw)
        totals = (move.reward + move.weight * self._ends[:, None]).flatten()
        paid = workers.tensor(move.reward).abs().mean()
        if defines(problem, "running_reward"):  # a guide may earn nothing where others earn much
            others = step.task.controls_at(step.start).sample(len(x), stream, 0.5, 0.0)
            paid = paid.maximum(
                problem.running_reward(step.start, x, others).abs().nanmedian() * step.dt
            )
        if isinstance(problem, WithImpulses) and offers_impulse(problem, step.start):
            made = impulse_of(
                problem, step.start, x, problem.impulses.sample(len(x), stream, 0.5, 0)
            )
            due = made.reward + date_reward(problem, step.start, made.state)
            totals = (totals.view(2, -1) + torch.stack([due, due - made.reward])[:, None]).flatten()
            paid = paid + due.abs().mean()
        if (offer := stop_reward(problem, step.start, x)) is not None:
            totals = torch.cat([totals, offer.max().clamp_min(totals.min())[None]])
            paid = paid + (offer.clamp_min(0).mean() - self._size).clamp_min(0)
        if (price := step.task.stopping.call_price(step.start, x)) is not None:
            totals = torch.cat([totals, price.min().clamp_max(totals.max())[None]])
        self._ends, self._size = workers.extremes(totals), self._size + float(workers.mean(paid))
        self._widest = torch.stack(torch.cat([self._widest, self._ends]).aminmax())

    def plausible(self) -> tuple[float, float]:
        """The range of any value so far, if the survey, which looks much wider, has found one.

        Between sparse states a fit can overshoot. Its successor would take that for a jump, move
        states onto it, and overshoot again.
        """
        least, most = (pick(0, *self._widest.tolist(), *self._surveyed) for pick in (min, max))
        return least - _OVERSHOOT * (most - least), most + _OVERSHOOT * (most - least)

    def limits(self) -> tuple[float, float]:
        """Zero as a floor of the value if no total is negative, or as a ceiling likewise.

        The fit knows no other rewards, so a fitted value beyond such a limit is only its error.
        """
        least, most = self._widest.tolist()
        if self._has_driver or least == most == 0:
            return NO_LIMITS
        is_gain, is_loss = -least <= CANCELLATION * most, most <= CANCELLATION * -least
        return 0.0 if is_gain else -math.inf, 0.0 if is_loss else math.inf

    def require_sound(self, step: Step, fit: StepFit, settings: Settings) -> None:
        """A driver adds rewards that depend on the fit, so with one only the loss is judged."""
        typical = float(self._workers.mean(fit.value(step.states[:TRIAL_PATHS]).median()))
        least, most = self._ends.tolist()
        is_astray = 0 < _MARGIN * self._size < max(least - typical, typical - most)
        if not math.isfinite(fit.losses.curve[-1] + fit.losses.held_out):
            fault = "its loss is not finite"
        elif is_astray and not self._has_driver:
            fault = f"it gives about {typical:.3g}, for rewards from {least:.3g} to {most:.3g}"
        else:
            return
        raise DivergenceError(f"the fit diverged ({fault}); {divergence_advice(settings)}")
