"""A price as a function of one parameter, under a policy that is kept, and where it has a root."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from nnbsde.errors import InputError, NumericalError
from nnbsde.nearby.common_noise import CommonNoise, Variant
from nnbsde.nearby.moved_policy import moved_policy
from nnbsde.problem.structure import Unknown
from nnbsde.runtime.workers import Workers
from nnbsde.storage.solution_file import SolutionRecord

# The search for a root steps out from a tenth of the parameter, to about 700 times it.
_FIRST_STEP, _GROWTH, _N_STEPS = 0.1, 3, 9
_HALVINGS = 8  # towards a value that the problem refuses
_NEAR_ENOUGH = 0.1  # standard errors of the price
_DIGITS = 6  # of a root; its interval leaves far fewer sure


class Found(NamedTuple):
    value: float
    is_root: bool  # otherwise it only comes nearest


class PriceCurve:
    """The `record` was solved at `value`. `seen` holds each price that has been found.

    If the parameter moves a jump in the rewards, the policy loses in proportion to the distance,
    both ways. The curve is then too steep on one side of `value`, and too flat on the other.
    """

    def __init__(
        self, record: SolutionRecord, value: float, unknown: Unknown, workers: Workers
    ) -> None:
        result, self._policy, self._unknown = record.result, record.policy, unknown
        self.value, self.price, self.stderr = value, result.value, result.policy_stderr
        self._noise = CommonNoise(record.settings, record.settings.n_eval_paths, workers)
        self._here = self._noise.totals([Variant(record.policy)])[0]
        self.seen, self._loss, self._reach = {value: self.price}, 0.0, math.inf

    def __call__(self, value: float) -> float:
        """NaN where the problem cannot be made, or has no finite value."""
        if value in self.seen:
            return self.seen[value]
        try:
            problem = self._unknown.problem_at(value, self._policy.task.problem)
            if (policy := moved_policy(self._policy, problem)) is None:
                return math.nan
            change = self._noise.mean(self._noise.totals([Variant(policy)])[0] - self._here)
        except (InputError, NumericalError):
            return math.nan
        loss = self._loss * min(abs(value - self.value) / self._reach, 1)
        return self.seen.setdefault(value, self.price + change.value + loss)

    def allow_for_loss(self, other: "PriceCurve") -> None:
        """The `other` was solved elsewhere, which shows what this policy loses that far away."""
        if other.value != self.value and not math.isnan(loss := other.price - self(other.value)):
            self._loss, self._reach = loss, abs(other.value - self.value)
            self.seen = {self.value: self.price}

    def bend(self, value: float) -> float:
        """How far the curve is from a line, as far away as `value`. It holds any such loss."""
        return abs(self(value) + self(2 * self.value - value) - 2 * self.price) / 2

    def nearest(self, price: float) -> Found:
        """The first root on the way out from here, both ways in turn."""
        from scipy.optimize import brentq  # slow to import

        def excess(value: float) -> float:
            found = self(value) - price
            return 0.0 if abs(found) <= _NEAR_ENOUGH * self.stderr else found

        for inner, outer in self._stretches():
            if excess(inner) * excess(outer) <= 0:
                tolerance = abs(outer - inner) * 10**-_DIGITS
                root = brentq(excess, inner, outer, xtol=tolerance, disp=False)
                self.seen.setdefault(rounded := float(f"{root:.{_DIGITS}g}"), self(root))
                return Found(rounded, True)
        return Found(self.by_distance_from(price)[0], False)

    def farther(self, change: float) -> Found:
        """Where the price has moved by `change`, at the gentler of the slopes on both sides."""
        ahead, behind = (self.nearest(self.price + way * change) for way in (1, -1))
        mirrored = 2 * self.value - behind.value
        is_farther = behind.is_root and (mirrored - ahead.value) * (ahead.value - self.value) > 0
        return ahead._replace(value=mirrored) if is_farther else ahead

    def by_distance_from(self, price: float) -> list[float]:
        """The values seen. Of those whose prices hardly differ, only the first counts."""
        unit = self.stderr or math.ulp(self.price or 1)
        first = {round((found - price) / unit): at for at, found in reversed(self.seen.items())}
        return [first[gap] for gap in sorted(first, key=abs)]

    def _stretches(self) -> Iterator[tuple[float, float]]:
        """A way ends at a limit, at a refusal, or where the price has stopped moving."""
        low, high = self._unknown.limits
        step = _FIRST_STEP * (max(abs(self.value), abs(self._unknown.start)) or 1)
        fronts = {1: self.value, -1: self.value}
        for number in range(_N_STEPS):
            for way, inner in list(fronts.items()):
                wanted = self.value + way * step * _GROWTH**number
                fronts[way] = outer = self._towards(inner, min(max(wanted, low), high))
                if outer != inner:
                    yield inner, outer
                if outer != wanted or self(outer) == self(inner) != self.price:
                    del fronts[way]

    def _towards(self, inner: float, outer: float) -> float:
        """As near to `outer` as the problem allows."""
        if not math.isnan(self(outer)):
            return outer
        for _ in range(_HALVINGS):
            middle = (inner + outer) / 2
            inner, outer = (inner, middle) if math.isnan(self(middle)) else (middle, outer)
        return inner
