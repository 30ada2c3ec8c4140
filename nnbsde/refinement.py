"""`solver.tolerance`: solves again, with more of what the bracket lacks, until it is narrow."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from nnbsde.errors import InputError, NumericalError
from nnbsde.evaluation.remedy import FORWARD_SETTINGS, PART_NAMES, Diagnosis
from nnbsde.evaluation.result import Result
from nnbsde.problem.plan import Plan
from nnbsde.runtime.monitor import Monitor
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.workers import Workers
from nnbsde.storage.solution_file import SolutionRecord

Round = Callable[[int, Settings, Monitor, SolutionRecord | None], SolutionRecord]
"""Solves under a round's number and settings. Given an earlier round, it keeps that policy."""


def refined(plan: Plan, solve: Round, monitor: Monitor) -> SolutionRecord:
    """The round with the narrowest bracket. The first always finishes, whatever the budget."""
    tolerance, budget = plan.settings.tolerance, plan.settings.time_budget
    assert tolerance is not None
    clock = _Budgeted(monitor, budget, plan.workers)
    rounds = [solve(1, plan.settings, monitor, None)]
    obstacle = None
    while obstacle is None and relative_width((last := rounds[-1]).result) > tolerance:
        if last.result.bracket is None:
            obstacle = f"round {len(rounds)} has no bracket, because {last.result.bracket_note}"
            break
        diagnosis = Diagnosis(last.result, last.settings, last.policy.regressor, plan.size.state)
        remedy = diagnosis.for_width(
            tolerance * abs(last.result.value), last.policy is not rounds[0].policy
        )
        sequel = f"refining {' and '.join(PART_NAMES[part] for part in remedy.parts)} with {remedy}"
        monitor.round_ended(len(rounds), relative_width(last.result), sequel)
        try:
            clock.require_time()
            # A new fit is first judged cheaply, since it may not be the last.
            asked = {key: getattr(plan.settings, key) for key in FORWARD_SETTINGS}
            changes = (asked if remedy.needs_training else {}) | remedy.changes
            settings = replace(last.settings, **changes)
            rounds.append(
                solve(len(rounds) + 1, settings, clock, None if remedy.needs_training else last)
            )
        except _OutOfTimeError:
            obstacle = f"solver.time_budget, {budget:g} seconds, ran out"
        except (InputError, NumericalError) as error:  # such as too little memory
            obstacle = f"round {len(rounds) + 1} failed: {error}"
    if obstacle is None:
        monitor.round_ended(len(rounds), relative_width(last.result), "that is narrow enough")
    best = min(rounds, key=lambda each: relative_width(each.result))
    return replace(best, result=_with_outcome(plan.settings, best, rounds, obstacle))


def relative_width(result: Result) -> float:
    if result.bracket is None:
        return math.inf
    width = result.bracket[1] - result.bracket[0]
    return width / abs(result.value) if result.value else math.inf if width else 0.0


def _with_outcome(
    asked: Settings, best: SolutionRecord, rounds: Sequence[SolutionRecord], obstacle: str | None
) -> Result:
    """The best round's result, with the time of all rounds and a word on how they ended."""
    result, used = best.result, vars(best.settings)
    seconds = {key: sum(each.result.seconds[key] for each in rounds) for key in result.seconds}
    changes = " ".join(f"solver.{key}={used[key]}" for key in used if used[key] != vars(asked)[key])
    outcome = f"solver.tolerance={asked.tolerance:g} was "
    outcome += f"not reached: {obstacle}." if obstacle else f"reached in round {len(rounds)}."
    if math.isfinite(width := relative_width(result)):
        outcome += f" The bracket's width is {100 * width:.2g}% of the value"
        outcome += f", with {changes}." if changes else "."
    if obstacle:
        return replace(result, seconds=seconds, warnings=[*result.warnings, outcome])
    return replace(result, seconds=seconds, notes=[*result.notes, outcome])


class _OutOfTimeError(Exception):
    pass


class _Budgeted(Monitor):
    """Passes progress on, and ends a round at its next report once the time is spent."""

    def __init__(self, monitor: Monitor, seconds: float, workers: Workers) -> None:
        self._monitor, self._workers = monitor, workers
        self._deadline = time.perf_counter() + seconds

    def require_time(self) -> None:
        is_late = self._workers.tensor(float(time.perf_counter() > self._deadline))
        if self._workers.reduce(is_late, "max"):  # all processes must stop at the same point
            raise _OutOfTimeError

    def pilot_started(self, number: int, planned: int) -> None:
        self._monitor.pilot_started(number, planned)

    def pilot_ended(self, number: int, earned: float, best: float) -> None:
        self._monitor.pilot_ended(number, earned, best)
        self.require_time()

    def backward_step(
        self, index: int, n_steps: int, curve: Sequence[float], held_out: float
    ) -> None:
        self._monitor.backward_step(index, n_steps, curve, held_out)
        self.require_time()

    def forward_paths(self, done: int, planned: int) -> None:
        self._monitor.forward_paths(done, planned)
        self.require_time()

    def dual_passes(self, done: int, planned: int) -> None:
        self._monitor.dual_passes(done, planned)
        if done < planned:  # a round that has come to its end is worth keeping
            self.require_time()
