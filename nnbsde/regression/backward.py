"""The one backward loop, which every regressor runs in."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from nnbsde.errors import NumericalError
from nnbsde.heads.generic import named_head
from nnbsde.problem.plan import Plan
from nnbsde.regression.early_ends import stopping_for
from nnbsde.regression.interface import Regressor, Step, StepFit, Task
from nnbsde.regression.reward_range import NO_LIMITS, RewardRange
from nnbsde.regression.truncation import truncation_for
from nnbsde.simulation.randomization import TrainingPaths


class Learned(NamedTuple):
    """The outcome of a backward pass: one fit for each date before the horizon, in time order."""

    task: Task
    regressor: Regressor
    times: Sequence[float]
    fits: Sequence[StepFit]
    limits: tuple[float, float] = NO_LIMITS  # that the value cannot pass, as far as training saw


class Journal(Protocol):
    """Keeps finished steps, so that an interrupted pass can go on."""

    def open(self, n_steps: int) -> list[dict[str, Any]]:
        """The states of the fits made so far, last date first."""

    def add(self, index: int, state: dict[str, Any]) -> None: ...


Journals = Callable[[TrainingPaths, str], Journal | None]
"""The journal of a pass over some paths. A later pass of the same solve gives its name."""


class BackwardPass:
    """Fits the dates of `paths` one by one, from the last to the first."""

    def __init__(
        self, plan: Plan, regressor: Regressor, paths: TrainingPaths, journal: Journal | None = None
    ) -> None:
        self.plan, self.paths, self._journal = plan, paths, journal
        self.regressor = regressor.prepared(plan, paths)
        self.task, self.n_steps = _task(plan, self.regressor, paths), len(paths.times) - 1
        self._saved = journal.open(self.n_steps) if journal else []
        self.fits: list[StepFit] = []  # last date first
        self._rewards = RewardRange(paths)

    def fit_next(self) -> None:
        fits, index = self.fits, self.n_steps - 1 - len(self.fits)
        later = fits[-1] if fits else None
        step = Step(self.task, self.paths, index, later, later_range=self._rewards.plausible())
        try:
            self._rewards.extend_over(step)
            if len(fits) < len(self._saved):
                fit = self.regressor.restore(self.task, self._saved[len(fits)])
            else:
                fit = self.regressor.fit(step)
                self._rewards.require_sound(step, fit, self.plan.settings)
                if self._journal:
                    self._journal.add(index, fit.state())
        except NumericalError as error:
            raise error.within(f"backward step {index} of {self.n_steps}") from None
        fits.append(fit)
        self.plan.monitor.backward_step(index, self.n_steps, fit.losses.curve, fit.losses.held_out)

    def learned(self) -> Learned:
        times, limits = self.paths.times, self._rewards.limits()
        return Learned(self.task, self.regressor, times, self.fits[::-1], limits)


def backward_pass(
    plan: Plan, regressor: Regressor, paths: TrainingPaths, journal: Journal | None = None
) -> Learned:
    backward = BackwardPass(plan, regressor, paths, journal)
    for _ in range(backward.n_steps):
        backward.fit_next()
    return backward.learned()


def _task(plan: Plan, regressor: Regressor, paths: TrainingPaths) -> Task:
    name = regressor.best_head(paths) if plan.settings.head == "auto" else plan.settings.head
    head, truncation = named_head(name, plan.problem), truncation_for(plan.settings, paths)
    stopping, region = stopping_for(plan, regressor, paths), paths.trust_region
    seen = paths.survey, plan.time_scales
    return Task(plan.problem, plan.sign, name, head, truncation, stopping, region, *seen)
