"""The one backward loop, shared by the network and the paper's bases."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from nnbsde.errors import NumericalError
from nnbsde.heads.objective import Head, Jet
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.move import terminal_reward, with_stopping
from nnbsde.regression.truncation import Truncation
from nnbsde.simulation.randomization import TrainingPaths


@dataclass(frozen=True)
class Task:
    """What is optimised and how: the same at every date."""

    problem: ControlProblem
    sign: float
    head: Head
    truncation: Truncation = field(default_factory=Truncation)


@dataclass
class Losses:
    """Mean squared residuals of one step's fit, in the regressor's scaled units."""

    curve: list[float]
    held_out: float
    damping: float  # where the optimiser left off, and the next step starts


class StepFit(ABC):
    """What one backward step learned: the value of going on from its date, and the control."""

    losses: Losses

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """(n,) at states (n, d)."""

    @abstractmethod
    def jet(self, x: Tensor) -> Jet:
        """The value with its first two derivatives."""

    @abstractmethod
    def decide(self, t: float, x: Tensor) -> tuple[Tensor, Jet | None]:
        """The best controls (n, k), with the jet if they came from it."""

    @abstractmethod
    def z(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        """Z (n, q) under the controls `a`."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """Tensors and plain values from which the fit can be restored."""


@dataclass(frozen=True)
class Step:
    """One date of the backward loop; `later` is the next date's fit, None at the horizon."""

    task: Task
    paths: TrainingPaths
    index: int
    later: StepFit | None

    @property
    def start(self) -> float:
        return self.paths.times[self.index]

    @property
    def end(self) -> float:
        return self.paths.times[self.index + 1]

    @property
    def dt(self) -> float:
        return self.end - self.start

    def next_value(self, x: Tensor) -> Tensor:
        """Y (n,) at the end of the step."""
        if self.later is None:
            return terminal_reward(self.task.problem, self.task.truncation.state(x))
        return with_stopping(self.task.problem, self.end, x, self.later.value(x))


class Regressor(ABC):
    """Turns a step's (X, I) -> target pairs into a fit, starting from the later step's weights."""

    @abstractmethod
    def fit(self, step: Step) -> StepFit: ...

    @abstractmethod
    def restore(self, task: Task, state: dict[str, Any]) -> StepFit:
        """The fit whose `state()` this is."""


def backward_pass(
    task: Task, paths: TrainingPaths, regressor: Regressor, done: Sequence[StepFit] = ()
) -> Iterator[tuple[int, StepFit]]:
    """Yield each date's index and fit, last date first. `done` holds fits already yielded."""
    later = done[-1] if done else None
    n_steps = len(paths.times) - 1
    for index in reversed(range(n_steps - len(done))):
        try:
            later = regressor.fit(Step(task, paths, index, later))
            if not math.isfinite(later.losses.curve[-1] + later.losses.held_out):
                raise NumericalError(
                    "the fit diverged (its loss is not finite); try precision=64 or more paths"
                )
        except NumericalError as error:
            raise NumericalError(f"backward step {index} of {n_steps}: {error}") from None
        yield index, later
