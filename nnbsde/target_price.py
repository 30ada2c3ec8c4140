"""Finds the value of a problem's parameter at which it is worth a given price.

A policy is kept while the parameter moves, and common noise then gives the price as a curve. Rough
solves follow that curve's root until it settles. The full solve is trained there, and priced at the
root of its own curve.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from nnbsde.common_noise import CommonNoise, Variant
from nnbsde.diagnostics import Doubt
from nnbsde.errors import InputError, NumericalError
from nnbsde.job import Job, Solver, rough
from nnbsde.moved_policy import moved_policy, moved_training
from nnbsde.problem.structure import Unknown, structure_of
from nnbsde.runtime.monitor import Monitor
from nnbsde.simulation.estimate import STANDARD_ERRORS, TRIAL_PATHS
from nnbsde.static_hedge.instruments import instruments_of
from nnbsde.storage.solution_file import SolutionRecord

_MOST_ROUNDS = 8
_SETTLED = 10  # standard errors of a rough price; a kept policy loses next to nothing over as much
# The search for a root steps out from a tenth of the parameter, to about 700 times it.
_FIRST_STEP, _GROWTH, _N_STEPS = 0.1, 3, 9
_HALVINGS = 8  # towards a value that the problem refuses
_DIGITS = 5  # that a solved value is given, far more than its interval leaves sure


class _Found(NamedTuple):
    value: float
    is_root: bool  # otherwise it only comes nearest


def with_target_price(solve: Solver, job: Job) -> SolutionRecord:
    if (unknown := structure_of(job.problem).unknown()) is None:
        return solve(job)
    job.regressor.require_movable("solve_for")
    started, value = time.perf_counter(), _by_rough_solves(solve, job, unknown)
    quick = replace(job.settings, bracket=False, tolerance=None, relative_stderr=0.0)
    trained = solve(_at(job, unknown, value, "trained").with_settings(quick))
    value = _Curve(trained, value, job, unknown).nearest(unknown.price).value
    value = float(f"{value:.{_DIGITS}g}")
    last = _at(job, unknown, value, "priced")
    if not instruments_of(last.problem):  # whose search makes solves of its own
        last = replace(last, trained=moved_training(trained, last), is_moved=True)
    record = solve(last)
    record = _with_interval(record, _Curve(record, value, job, unknown), unknown)
    seconds = dict(record.result.seconds)
    seconds["backward"] = time.perf_counter() - started - seconds["forward"] - seconds["bracket"]
    return record.with_result(solved=value, seconds=seconds)


def _at(job: Job, unknown: Unknown, value: float, name: str) -> Job:
    return replace(job, problem=unknown.problem_at(value)).within(name, is_derived=True)


def _by_rough_solves(solve: Solver, job: Job, unknown: Unknown) -> float:
    def curve_at(value: float, name: str) -> _Curve:
        own = replace(_at(job, unknown, value, name), monitor=Monitor())
        return _Curve(solve(own.with_settings(rough(job.settings))), value, job, unknown)

    value = min(max(unknown.start, unknown.limits[0]), unknown.limits[1])
    for number in range(1, _MOST_ROUNDS + 1):
        curve = curve_at(value, f"try-{number}")
        job.monitor.parameter_tried(unknown.name, unknown.words(value), curve.price)
        value, is_root = curve.nearest(unknown.price)
        if abs(curve(value) - curve.price) <= _SETTLED * curve.stderr:
            break
    if is_root:
        return value
    far = max(curve.seen, key=lambda each: abs(curve.seen[each] - unknown.price))
    ends = sorted([(curve(value), value), (curve_at(far, "far").price, far)])
    low, high = (f"{price:.5g} (at {unknown.words(at)})" for price, at in ends)
    tried = " to ".join(unknown.words(end(curve.seen)) for end in (min, max))
    raise InputError(
        f"no value of {unknown.name} from {tried} gives the {job.side} price {unknown.price:g}; "
        f"the prices that can be reached run from about {low} to {high}"
    )


def _with_interval(record: SolutionRecord, curve: "_Curve", unknown: Unknown) -> SolutionRecord:
    """The values at which the true price could be the target, given its bracket here."""
    result, noise = record.result, STANDARD_ERRORS * record.result.policy_stderr
    ends = result.bracket or [result.value - noise, result.value + noise]
    found = [curve.nearest(unknown.price + result.value - end) for end in ends]
    values = [curve.value, *(each.value for each in found)]
    record = record.with_result(solved_interval=[min(values), max(values)])
    if not all(each.is_root for each in found):
        record = record.adding(Doubt.PARAMETER_LOOSE(name=unknown.name))
    if max(ends[0] - unknown.price, unknown.price - ends[1]) > ends[1] - ends[0]:
        record = record.adding(Doubt.TARGET_MISSED(name=unknown.name, price=unknown.price))
    if unknown.start * curve.value < 0:
        record = record.adding(Doubt.PARAMETER_SIGN(name=unknown.name, price=unknown.price))
    return record


class _Curve:
    """The price by the parameter's value, under the policy that was solved at one `value`."""

    def __init__(self, record: SolutionRecord, value: float, job: Job, unknown: Unknown) -> None:
        self.value, self.price, self.stderr = (
            value,
            record.result.value,
            record.result.policy_stderr,
        )
        self._policy, self._unknown = record.policy, unknown
        n_paths = max(record.settings.n_eval_paths, TRIAL_PATHS)
        self._noise = CommonNoise(record.settings, n_paths, job.workers)
        self._here = self._noise.totals([Variant(record.policy)])
        self.seen = {value: self.price}

    def __call__(self, value: float) -> float:
        """NaN where the problem cannot be made, or has no finite value."""
        if value in self.seen:
            return self.seen[value]
        try:
            problem = self._unknown.problem_at(value, self._policy.task.problem)
            if (policy := moved_policy(self._policy, problem)) is None:
                return math.nan
            change = self._noise.mean(self._noise.totals([Variant(policy)])[0] - self._here[0])
        except (InputError, NumericalError):
            return math.nan
        return self.seen.setdefault(value, self.price + change.value)

    def nearest(self, price: float) -> _Found:
        """The first root on the way out from here, both ways in turn."""
        from scipy.optimize import brentq  # slow to import

        for inner, outer in self._stretches():
            if (self(inner) - price) * (self(outer) - price) <= 0:
                tolerance = abs(outer - inner) * 10**-_DIGITS
                root = brentq(lambda v: self(v) - price, inner, outer, xtol=tolerance, disp=False)
                return _Found(root, True)
        return _Found(min(self.seen, key=lambda each: abs(self.seen[each] - price)), False)

    def _stretches(self) -> Iterator[tuple[float, float]]:
        low, high = self._unknown.limits
        step = _FIRST_STEP * (max(abs(self.value), abs(self._unknown.start)) or 1)
        fronts = {1: self.value, -1: self.value}
        for number in range(_N_STEPS):
            for way, inner in list(fronts.items()):
                wanted = self.value + way * step * _GROWTH**number
                fronts[way] = outer = self._towards(inner, min(max(wanted, low), high))
                if outer != inner:
                    yield inner, outer
                if outer != wanted:
                    del fronts[way]

    def _towards(self, inner: float, outer: float) -> float:
        """As near to `outer` as the problem allows."""
        if not math.isnan(self(outer)):
            return outer
        for _ in range(_HALVINGS):
            middle = (inner + outer) / 2
            inner, outer = (inner, middle) if math.isnan(self(middle)) else (middle, outer)
        return inner
