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


def backward_pass(
    plan: Plan, regressor: Regressor, paths: TrainingPaths, journal: Journal | None = None
) -> Learned:
    """Fit every date of `paths`, from the last to the first."""
    regressor = regressor.prepared(plan, paths)
    task, n_steps = _task(plan, regressor, paths), len(paths.times) - 1
    saved = journal.open(n_steps) if journal else []
    fits: list[StepFit] = []
    rewards = RewardRange(paths)
    for index in reversed(range(n_steps)):
        step = Step(task, paths, index, fits[-1] if fits else None)
        try:
            rewards.extend_over(step)
            if len(fits) < len(saved):
                fit = regressor.restore(task, saved[len(fits)])
            else:
                fit = regressor.fit(step)
                rewards.require_sound(step, fit, plan.settings)
                if journal:
                    journal.add(index, fit.state())
        except NumericalError as error:
            raise error.within(f"backward step {index} of {n_steps}") from None
        fits.append(fit)
        plan.monitor.backward_step(index, n_steps, fit.losses.curve, fit.losses.held_out)
    return Learned(task, regressor, paths.times, fits[::-1], rewards.limits())


def _task(plan: Plan, regressor: Regressor, paths: TrainingPaths) -> Task:
    name = regressor.best_head(paths) if plan.settings.head == "auto" else plan.settings.head
    head, truncation = named_head(name, plan.problem), truncation_for(plan.settings, paths)
    stopping, region = stopping_for(plan, regressor, paths), paths.trust_region
    seen = paths.survey, plan.time_scales
    return Task(plan.problem, plan.sign, name, head, truncation, stopping, region, *seen)
