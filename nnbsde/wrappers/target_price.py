"""Finds the value of a problem's parameter at which it is worth a given price.

A policy is kept while the parameter moves, and common noise then gives the price as a curve. Rough
solves follow that curve's root until it settles. The full solve is trained there, and priced at the
root of its own curve.
"""

import time
from dataclasses import replace

from nnbsde.diagnostics import Doubt
from nnbsde.errors import InputError
from nnbsde.jobs.job import Job, Solver, rough, unbracketed
from nnbsde.nearby.moved_policy import moved_training
from nnbsde.nearby.price_curve import PriceCurve
from nnbsde.problem.structure import Unknown, structure_of
from nnbsde.runtime.monitor import Monitor
from nnbsde.simulation.estimate import STANDARD_ERRORS
from nnbsde.static_hedge.instruments import instruments_of
from nnbsde.storage.solution_file import SolutionRecord

_MOST_ROUGH_SOLVES, _MOST_TRAININGS = 8, 3
_SETTLED = 10  # standard errors of a rough price
_FAR_TRIES = 3  # rough solves that look for the far end of the prices that can be reached


def with_target_price(solve: Solver, job: Job) -> SolutionRecord:
    if (unknown := structure_of(job.problem).unknown()) is None:
        return solve(job)
    job.regressor.require_movable("solve_for")
    started, search = time.perf_counter(), _Search(solve, job, unknown)
    value, trained = search.trained_near(search.by_rough_solves())
    last = search.job_at(value, "priced")
    if not instruments_of(last.problem):  # whose own search must solve again
        last = replace(last, trained=moved_training(trained, last), is_moved=True)
    record = solve(last)
    record = _with_interval(record, PriceCurve(record, value, unknown, job.workers), unknown)
    seconds = dict(record.result.seconds)
    seconds["backward"] = time.perf_counter() - started - seconds["forward"] - seconds["bracket"]
    return record.with_result(solved=value, seconds=seconds)


class _Search:
    def __init__(self, solve: Solver, job: Job, unknown: Unknown) -> None:
        self._solve, self._job, self._unknown = solve, job, unknown

    def job_at(self, value: float, name: str) -> Job:
        problem = self._unknown.problem_at(value)
        return replace(self._job, problem=problem).within(name, is_derived=True)

    def by_rough_solves(self) -> float:
        unknown, curve = self._unknown, None
        value = min(max(unknown.start, unknown.limits[0]), unknown.limits[1])
        for number in range(1, _MOST_ROUGH_SOLVES + 1):
            curve = self._curve(self._rough(value, f"rough-{number}"), value, curve)
            value, is_root = curve.nearest(unknown.price)
            if abs(curve(value) - curve.price) <= _SETTLED * curve.stderr:
                break
        assert curve
        if not is_root:
            raise self._out_of_reach(curve, value)
        return value

    def trained_near(self, value: float) -> tuple[float, SolutionRecord]:
        """A root, and a full policy that loses no more than a standard error by moving there."""
        settings, curve = unbracketed(self._job.settings), None
        for number in range(1, _MOST_TRAININGS + 1):
            record = self._solve(self.job_at(value, f"full-{number}").with_settings(settings))
            curve = self._curve(record, value, curve)
            value = curve.nearest(self._unknown.price).value
            if curve.bend(value) <= curve.stderr:
                break
        return value, record

    def _rough(self, value: float, name: str) -> SolutionRecord:
        job = replace(self.job_at(value, name), monitor=Monitor())
        return self._solve(job.with_settings(rough(job.settings)))

    def _curve(self, record: SolutionRecord, value: float, last: PriceCurve | None) -> PriceCurve:
        unknown = self._unknown
        self._job.monitor.parameter_tried(unknown.name, unknown.words(value), record.result.value)
        curve = PriceCurve(record, value, unknown, self._job.workers)
        if last:
            curve.allow_for_loss(last)
        return curve

    def _out_of_reach(self, curve: PriceCurve, nearest: float) -> InputError:
        unknown = self._unknown
        far = enumerate(curve.by_distance_from(unknown.price)[-_FAR_TRIES:])
        found = [(self._rough(value, f"far-{i}").result.value, value) for i, value in far]
        found = sorted([*found, (curve(nearest), nearest)])
        low, high = (f"{price:.5g}, at {unknown.words(at)}" for price, at in (found[0], found[-1]))
        side = f"{self._job.side} " * bool(len(self._job.problem.controls.free))
        return InputError(
            f"no value of {unknown.name} gives the {side}price {unknown.price:g}. The prices that "
            f"can be reached run from about {low}, to about {high}"
        )


def _with_interval(record: SolutionRecord, curve: PriceCurve, unknown: Unknown) -> SolutionRecord:
    """The values at which the true price could be the target, given its bracket here."""
    result, noise = record.result, STANDARD_ERRORS * record.result.policy_stderr
    low, high = result.bracket or [result.value - noise, result.value + noise]
    found = [curve.farther(unknown.price - end) for end in (low, high)]
    values = [curve.value, *(each.value for each in found)]
    record = record.with_result(solved_interval=[min(values), max(values)])
    if not all(each.is_root for each in found):
        record = record.adding(Doubt.PARAMETER_LOOSE(name=unknown.name))
    if max(low - unknown.price, unknown.price - high) > high - low:
        record = record.adding(Doubt.TARGET_MISSED(name=unknown.name, price=unknown.price))
    if unknown.start * curve.value < 0:
        record = record.adding(Doubt.PARAMETER_SIGN(name=unknown.name, price=unknown.price))
    return record
