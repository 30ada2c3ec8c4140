"""`solver.tolerance`: solves again, with more of what the bracket lacks, until it is narrow."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

from nnbsde.diagnostics import Diagnostic, Doubt, NoBracket, Note, Obstacle, among
from nnbsde.errors import InputError, NumericalError
from nnbsde.evaluation.bracket import missing_bracket
from nnbsde.evaluation.remedy import FORWARD_SETTINGS, PART_NAMES, Diagnosis, Remedy
from nnbsde.evaluation.result import total_seconds
from nnbsde.jobs.job import Job, Solver
from nnbsde.runtime.monitor import Monitor
from nnbsde.runtime.workers import Workers
from nnbsde.storage.solution_file import SolutionRecord


def to_tolerance(solve: Solver, job: Job) -> SolutionRecord:
    """The round with the narrowest bracket. The first always finishes, whatever the budget."""
    tolerance, budget, monitor = job.settings.tolerance, job.settings.time_budget, job.monitor
    if tolerance is None:
        return solve(job)
    if missing := missing_bracket(job):
        raise InputError(f"solver.tolerance needs a bracket, but {missing}; drop one of them")
    clock = _Budgeted(monitor, budget, job.workers)
    rounds, obstacle = [solve(job)], None
    while obstacle is None and (width := relative_width(last := rounds[-1])) > tolerance:
        if reasons := among(last.diagnostics, NoBracket):
            obstacle = Obstacle.NO_BRACKET(round=len(rounds), reason=reasons[0])
            break
        diagnosis = Diagnosis(last.result, last.settings, last.policy.regressor, job.size.state)
        has_retrained = last.policy is not rounds[0].policy
        remedy = diagnosis.for_width(tolerance * abs(last.result.value), has_retrained)
        parts = " and ".join(PART_NAMES[part] for part in remedy.parts)
        monitor.round_ended(len(rounds), width, f"refining {parts} with {remedy}")
        try:
            clock.require_time()
            later = job.within(f"round-{len(rounds) + 1}", is_derived=True)
            rounds.append(solve(_remedied(replace(later, monitor=clock), last, remedy)))
        except _OutOfTimeError:
            obstacle = Obstacle.TIME(seconds=budget)
        except (InputError, NumericalError) as error:  # such as too little memory
            obstacle = Obstacle.FAILURE(round=len(rounds) + 1, error=str(error))
    if obstacle is None:
        monitor.round_ended(len(rounds), width, "that is narrow enough")
    best = min(rounds, key=relative_width)
    best = best.with_result(seconds=total_seconds([each.result for each in rounds]))
    return best.adding(_outcome(job, best, len(rounds), obstacle))


def _remedied(job: Job, last: SolutionRecord, remedy: Remedy) -> Job:
    if not remedy.needs_training:
        return replace(job, settings=replace(last.settings, **remedy.changes), trained=last)
    # A new fit is first judged cheaply, since it may not be the last.
    asked = {key: getattr(job.settings, key) for key in FORWARD_SETTINGS}
    job = replace(job, trained=None, is_moved=False)
    return job.with_settings(replace(last.settings, **asked | remedy.changes))


def relative_width(record: SolutionRecord) -> float:
    if (result := record.result).bracket is None:
        return math.inf
    width = result.bracket[1] - result.bracket[0]
    return width / abs(result.value) if result.value else math.inf if width else 0.0


def _outcome(
    job: Job, best: SolutionRecord, n_rounds: int, obstacle: Diagnostic | None
) -> Diagnostic:
    asked, used, width = vars(job.settings), vars(best.settings), relative_width(best)
    changes = " ".join(f"solver.{key}={used[key]}" for key in used if used[key] != asked[key])
    missed = Doubt.TOLERANCE_MISSED if math.isfinite(width) else Doubt.TOLERANCE_UNKNOWN
    return (missed if obstacle else Note.TOLERANCE_REACHED)(
        tolerance=job.settings.tolerance,
        round=n_rounds,
        obstacle=obstacle,
        percent=100 * width,
        changes=changes and f", with {changes}",
    )


class _OutOfTimeError(Exception):
    pass


class _Budgeted(Monitor):
    """Passes progress on, and ends a round at its next report once the time is spent."""

    def __init__(self, monitor: Monitor, seconds: float, workers: Workers) -> None:
        self._monitor, self._workers = monitor, workers
        self._deadline = time.perf_counter() + seconds

    def require_time(self) -> None:
        if self._workers.anywhere(time.perf_counter() > self._deadline):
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
