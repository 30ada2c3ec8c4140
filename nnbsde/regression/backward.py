"""The one backward loop, which every regressor runs in."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

from nnbsde.errors import NumericalError
from nnbsde.heads.generic import named_head
from nnbsde.problem.plan import Plan
from nnbsde.regression.early_ends import stopping_for
from nnbsde.regression.interface import Regressor, Step, StepFit, Task
from nnbsde.regression.price_size import largest_scale
from nnbsde.regression.runaway import RewardRange
from nnbsde.regression.truncation import truncation_for
from nnbsde.runtime.monitor import Monitor
from nnbsde.simulation.randomization import TrainingPaths


class Learned(NamedTuple):
    """The outcome of a backward pass: one fit for each date before the horizon, in time order."""

    task: Task
    regressor: Regressor
    times: Sequence[float]
    fits: Sequence[StepFit]


class Journal(Protocol):
    """Keeps finished steps, so that an interrupted pass can go on."""

    def open(self, n_steps: int) -> list[dict[str, Any]]:
        """The states of the fits made so far, last date first."""

    def add(self, index: int, state: dict[str, Any]) -> None: ...


def backward_pass(
    plan: Plan,
    regressor: Regressor,
    paths: TrainingPaths,
    monitor: Monitor,
    journal: Journal | None = None,
) -> Learned:
    """Fit every date of `paths`, from the last to the first."""
    regressor = regressor.prepared(paths)
    task, n_steps = _task(plan, regressor, paths), len(paths.times) - 1
    saved = journal.open(n_steps) if journal else []
    fits: list[StepFit] = []
    rewards = RewardRange()
    for index in reversed(range(n_steps)):
        step = Step(task, paths, index, fits[-1] if fits else None)
        with _naming(step):
            rewards.extend_over(step)
            if len(fits) < len(saved):
                fit = regressor.restore(task, saved[len(fits)])
            else:
                fit = regressor.fit(step)
                rewards.require_sound(step, fit, plan.settings)
                if journal:
                    journal.add(index, fit.state())
        fits.append(fit)
        monitor.backward_step(index, n_steps, fit.losses.curve, fit.losses.held_out)
    return Learned(task, regressor, paths.times, fits[::-1])


def _task(plan: Plan, regressor: Regressor, paths: TrainingPaths) -> Task:
    name = regressor.best_head(paths) if plan.settings.head == "auto" else plan.settings.head
    head, truncation = named_head(name, plan.problem), truncation_for(plan.settings, paths)
    stopping = stopping_for(plan, regressor, paths)
    scale = math.inf if paths.span else largest_scale(plan)
    return Task(plan.problem, plan.sign, name, head, truncation, stopping, scale, paths.span)


@contextmanager
def _naming(step: Step) -> Iterator[None]:
    try:
        yield
    except NumericalError as error:
        n_steps = len(step.paths.times) - 1
        raise type(error)(f"backward step {step.index} of {n_steps}: {error}") from None
