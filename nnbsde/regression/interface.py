"""What a regressor is given at each date, and what it must supply."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

from torch import Tensor

from nnbsde.diagnostics import Diagnostic
from nnbsde.errors import InputError
from nnbsde.heads.constrained import best_allowed
from nnbsde.heads.impulses import Value, best_impulse
from nnbsde.heads.objective import Hamiltonian, Head, Objective
from nnbsde.problem.base import ControlProblem, defines, is_simulator
from nnbsde.problem.check import Dimensions, require_finite
from nnbsde.problem.controls import ControlSet
from nnbsde.problem.derivatives import Jet
from nnbsde.problem.exits import distances
from nnbsde.problem.impulses import Impulse, date_reward
from nnbsde.problem.mixins import WithExit, is_discontinuous
from nnbsde.problem.move import simulated_z, terminal_reward
from nnbsde.problem.peaks import Peak
from nnbsde.problem.plan import Plan
from nnbsde.problem.stopping import Stopping
from nnbsde.problem.structure import structure_of
from nnbsde.problem.time_scales import TimeScales
from nnbsde.problem.trust_region import TrustRegion, WholeSet
from nnbsde.regression.truncation import Truncation
from nnbsde.runtime.memory import Footprint, MemoryBudget, memory_budget
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.expectation import OneStep
from nnbsde.simulation.grid import kink_times
from nnbsde.simulation.randomization import TrainingPaths
from nnbsde.simulation.survey import Survey


@dataclass(frozen=True)
class Task:
    """What is optimised and how: the same at every date."""

    problem: ControlProblem
    sign: float
    head_name: str
    head: Head
    truncation: Truncation
    stopping: Stopping
    trust_region: WholeSet = field(default_factory=WholeSet)
    survey: Survey = field(default_factory=Survey)
    time_scales: TimeScales = field(default_factory=TimeScales)  # only training needs them
    is_part: bool = False  # of a larger problem, for which its head chooses, perhaps to its loss

    def controls_at(self, t: float) -> ControlSet:
        return self.trust_region.controls_at(self.problem, t)

    @property
    def is_steered(self) -> bool:
        """Whether the training paths follow a guide, in a box too wide for a random control."""
        return isinstance(self.trust_region, TrustRegion)

    @property
    def seeks_value(self) -> bool:
        """Whether the policy can take its paths to wherever the fit is best."""
        return self.is_steered or is_discontinuous(self.problem)

    @property
    def has_edges(self) -> bool:
        """Whether paths can end or branch within any step, which puts a kink into its outcome."""
        may_end = defines(self.problem, "survival") or self.stopping.has_peaks
        return may_end or structure_of(self.problem).has_branches

    def best_controls(self, objective: Objective, t: float) -> Tensor:
        """The admissible controls (n, k) that maximise `objective`, for paths that go on."""
        best = best_allowed(self.problem, t, self.head, objective, self.controls_at(t))
        return self.stopping.in_motion(t, best)

    def hamiltonian(self, t: float, x: Tensor, fit: StepFit) -> Hamiltonian:
        def after_jump(states: Tensor) -> Tensor:
            return self.inside(t, states, fit.value(states))

        return Hamiltonian(self.problem, self.sign, t, x, fit.jet(x), after_jump)

    def inside(self, t: float, x: Tensor, values: Tensor) -> Tensor:
        """A jump or an impulse may lead out of the domain, where no fit has been."""
        if not (isinstance(problem := self.problem, WithExit) and is_discontinuous(problem)):
            return values
        return values.where(distances(problem, t, x).amin(1) > 0, problem.exit_reward(t, x))

    def after_impulse(self, t: float, going_on: Value) -> Value:
        """The value once no more impulse may be made at `t`, from that of `going_on`."""
        problem = self.problem

        def value(x: Tensor) -> Tensor:
            found = self.inside(t, x, self.stopping.best(t, x, going_on(x)))
            return found + due if isinstance(due := date_reward(problem, t, x), Tensor) else found

        return value

    def chosen(self, t: float, x: Tensor, going_on: Value) -> tuple[Impulse | None, Tensor]:
        """Any impulse, and the value (n,) with every choice that `t` offers."""
        return best_impulse(self.problem, self.sign, t, x, self.after_impulse(t, going_on))


@dataclass
class Losses:
    """Mean squared residuals of one step's fit, in the regressor's scaled units."""

    curve: list[float]
    held_out: float
    damping: float  # where the optimiser left off, and the next step starts


class StepFit(ABC):
    """What one backward step learned: the value of going on from its date, and the control."""

    losses: Losses
    jump = 0.0  # the size of any jump in the value at the next event or the horizon
    is_steep = False  # whether that still looks like a jump, on the scale of one step

    @property
    def least_cost(self) -> int:
        """A path under this fit costs at least this many times one under a small network."""
        return 1

    @property
    def error(self) -> float:
        """Its typical error on held-out paths, in the value's own units; zero if unknown."""
        return 0.0

    @property
    def relative_error(self) -> float:
        """The same, as a share of the values' range."""
        return 0.0

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """(n,) at states (n, d)."""

    @abstractmethod
    def jet(self, x: Tensor) -> Jet:
        """The value with its first two derivatives."""

    def whole_jet(self, x: Tensor) -> Jet:
        """For a query. `jet` may leave out what no control and no noise acts on."""
        return self.jet(x)

    def at(self, t: float) -> StepFit:
        """This fit for a time `t` near its date, as far as it knows how the value changes."""
        return self

    def gradient(self, x: Tensor) -> Tensor:
        """The jet's gradient (n, d), which a fit may find more cheaply alone."""
        return self.jet(x).gradient

    @abstractmethod
    def decide(self, t: float, x: Tensor) -> tuple[Tensor, Jet | None]:
        """The best controls (n, k), with the jet if they came from it."""

    @abstractmethod
    def regret(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        """What the controls `a` (n, k) lose against the best ones, (n,), per unit of time."""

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
    pairs: tuple[Tensor, Tensor] | None = None  # (X, I) to fit on, if not the paths' own
    later_range: tuple[float, float] = (-math.inf, math.inf)  # beyond it, that fit is only wrong

    @property
    def start(self) -> float:
        return self.paths.times[self.index]

    @property
    def end(self) -> float:
        return self.paths.times[self.index + 1]

    @property
    def dt(self) -> float:
        return self.end - self.start

    @property
    def states(self) -> Tensor:
        """X (n, d) at the start of the step."""
        return (self.pairs or self.paths.at(self.index))[0]

    @property
    def marks(self) -> Tensor:
        """I (n, k): the random controls that the paths hold over the step."""
        return (self.pairs or self.paths.at(self.index))[1]

    @property
    def time_to_kink(self) -> float:
        """The time from the step's end to the next kink in the value; zero if it ends on one."""
        kinks = kink_times(self.task.problem)
        return kinks[bisect_right(kinks, self.start)] - self.end

    @property
    def steps_in_stretch(self) -> int:
        """How many steps lie between the events, or the ends, on either side of this one."""
        kinks, times = kink_times(self.task.problem), self.paths.times
        after = bisect_right(kinks, self.start)
        return bisect_right(times, kinks[after]) - bisect_right(times, kinks[after - 1])

    def first_control(self) -> Tensor:
        """Controls (n, k) for a date that has no fit yet.

        They are any guide's that steers, or else the admissible one nearest to the marks' mean.
        """
        if (guide := self.paths.guide) and guide.steering:
            return self.task.controls_at(self.start).project(guide.policy(self.start, self.states))
        average = self.paths.workers.mean(self.marks.mean(0, True))
        admissible = self.task.problem.controls_at(self.start).project(average)
        return admissible.repeat(len(self.states), 1)

    def next_value(self, x: Tensor) -> Tensor:
        """Y (n,) at the end of the step."""
        if self.later is None:
            return terminal_reward(self.task.problem, self.task.truncation.state(x))
        later = self.later
        return self.task.chosen(self.end, x, lambda x: later.value(x).clamp(*self.later_range))[1]

    def peak(self, x: Tensor, a: Tensor) -> Peak | None:
        """Where paths from `x` (n, d) under `a` (n, k) would stop within the step."""
        if self.later is None:
            return None
        return self.task.stopping.peak((self.start, self.end), x, a, self.later)

    @cached_property
    def ahead(self) -> OneStep:
        return OneStep(self.task.problem, self.start, self.end, self.next_value)

    def outcome(self, x: Tensor, dw: Tensor) -> Tensor:
        """The reward plus the next value (m,), from states (m, d) under the leading marks."""
        return self.ahead.outcome(x, self.marks[: len(x)], dw)

    def target(self, x: Tensor, a: Tensor, mean: Tensor, z: Tensor | None = None) -> Tensor:
        """The `mean` outcome (n,) with any driver's reward. Z (n, q) is simulated unless given."""
        problem, truncation, t, dt = self.task.problem, self.task.truncation, self.start, self.dt
        if defines(problem, "driver"):
            if z is None:
                z = simulated_z(problem, self.next_value, t, dt, x, a, self.paths.n_noises)
            rate = problem.driver(t, truncation.state(x), a, mean, truncation.z(z, dt))
            mean = mean + require_finite(rate, "driver", t) * dt
        return truncation.value(mean)


@dataclass(frozen=True)
class Regressor(ABC):
    """One way to turn a date's (X, I) -> target pairs into a fit.

    The solver, the memory check and the solution file know a regressor only through these
    members. A new one subclasses this and is named in `choice.py`.
    """

    settings: Settings

    forward_chunk: ClassVar[int]
    """How many paths the forward pass takes at once, so that a fit's work stays in cache."""

    refines_stopping: ClassVar[bool] = True
    """Whether its targets allow for zero noise, and for stopping between dates."""

    takes_a_trust_region: ClassVar[bool] = False
    """Whether it can work within a part of the box of controls that exploration picks."""

    suits_any_state: ClassVar[bool] = False
    """Whether it can fit each group of a problem that is split. A user's own model cannot."""

    def reads_coefficients(self, problem: ControlProblem) -> bool:
        """Whether exploration and the control variate may use the drift and the diffusion."""
        return not is_simulator(problem)

    def check(self, problem: ControlProblem, size: Dimensions, workers: Workers) -> None:
        """Refuse, before any work starts, what this regressor could not train."""
        return

    @abstractmethod
    def footprint(self, size: Dimensions) -> Footprint:
        """The memory that fitting a problem of this size needs."""

    def memory_budget(self, size: Dimensions, workers: Workers) -> MemoryBudget:
        """Refuses a run for which there is too little."""
        return memory_budget(self.settings, self.footprint(size), size.path_width, workers)

    def prepared(self, plan: Plan, paths: TrainingPaths) -> Regressor:
        """This regressor, with whatever it must set up from the paths before its first fit."""
        return self

    @abstractmethod
    def best_head(self, paths: TrainingPaths) -> str:
        """The name of the most exact head for the objective that its fits maximise."""

    @abstractmethod
    def fit(self, step: Step) -> StepFit:
        """The fit at one date, started from the later date's weights."""

    def doubts(self, fits: Sequence[StepFit]) -> list[Diagnostic]:
        """Warnings that only the regressor can read from its fits, for a solve with no bracket."""
        return []

    def closer_fit(self) -> dict[str, int]:
        """The changes to its settings that would shrink the fit's part of a bracket most."""
        doubled = {key: 2 * getattr(self.settings, key) for key in ("n_paths", "n_pairs")}
        return doubled | {"width": self.settings.width + 4}

    def started_from(self, times: Sequence[float], fits: Sequence[StepFit]) -> Regressor:
        """This regressor, free to start from the `fits` of a problem that differs only a little."""
        return self

    def require_movable(self, purpose: str) -> None:
        """Refuse, unless its fits can serve a problem with other controls."""
        raise InputError(f"{purpose} needs the network of solver=default, fast or accurate")

    def moved(self, fit: StepFit, task: Task, delay: float) -> StepFit:
        """One of its fits, for a nearby `task` whose clock starts later by `delay`."""
        raise NotImplementedError

    @abstractmethod
    def restore(self, task: Task, state: dict[str, Any]) -> StepFit:
        """The fit whose `state()` this is."""

    def record(self, x: Tensor, a: Tensor) -> dict[str, Any] | None:
        """What `prepared` set up, for the solution file. `x` and `a` are typical inputs."""
        return None

    def reopened(self, record: Any) -> Regressor:
        """This regressor as it was when `record` was made."""
        return self
