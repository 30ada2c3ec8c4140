"""Terms that change from period to period: the interest rate, a yield, and a volatility's band."""

import math
from bisect import bisect_right
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

from nnbsde.errors import FieldError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.times import MOST_DATES

_Value = TypeVar("_Value")
_PILLARS = "zero_rates", "discount_factors"
_LARGEST_FACTOR = 2  # a larger one is more likely in percent


@dataclass(frozen=True)
class RateCurve:
    """`periods` lists (end, forward rate), in order of time."""

    periods: tuple[tuple[float, float], ...]

    def at(self, t: float) -> float:
        """The rate in force from `t` on."""
        index = bisect_right(self.periods, t, key=lambda period: period[0])
        return self.periods[min(index, len(self.periods) - 1)][1]

    def discount(self, start: float, end: float) -> float:
        """What 1 at `end` is worth at `start`."""
        total = 0.0
        for until, rate in self.periods:
            span = max(0.0, min(until, end) - start)
            total, start = total + rate * span, start + span
        return math.exp(-total)

    def extended(self) -> "RateCurve":
        """With the last rate in force for ever."""
        return RateCurve((*self.periods[:-1], (math.inf, self.periods[-1][1])))

    def shifted(self, size: float) -> "RateCurve":
        return RateCurve(tuple((end, rate + size) for end, rate in self.periods))

    def plus(self, other: "RateCurve") -> "RateCurve":
        last = min(self.periods[-1][0], other.periods[-1][0])
        ends = sorted({end for end, _ in self.periods + other.periods if end <= last})
        rates = (self.at(start) + other.at(start) for start in [0.0, *ends])
        return RateCurve(tuple(zip(ends, rates, strict=False)))


def read_rates(value: Any, field: str, what: str, maturity: float, reading: Reading) -> RateCurve:
    def rate(stated: Any) -> float:
        return reading.rate(stated, field, what)

    if isinstance(value, Mapping):
        return _through_pillars(value, field, what, reading)
    return RateCurve(tuple(read_periods(value, field, rate, maturity, reading)))


def _through_pillars(value: Any, field: str, what: str, reading: Reading) -> RateCurve:
    """The forward rate is flat between two pillars, and goes on after the last."""
    given = fields.mapping(value, field, _PILLARS)
    if len(given) != 1:
        raise FieldError(field, f": give either {' or '.join(_PILLARS)}")
    ((kind, pillars),) = given.items()
    if not isinstance(pillars, Mapping) or not 1 <= len(pillars) <= MOST_DATES:
        raise FieldError(f"{field}.{kind}", f" must map from 1 to {MOST_DATES} times to numbers")
    logs, places = {0.0: 0.0}, dict[float, str]()
    for key, stated in pillars.items():
        t = reading.time(key, where := f"{field}.{kind}.{fields.tidy(key)}")
        if places.setdefault(t, where) != where:
            raise FieldError(where, " is a time that is given twice; keep one")
        is_rate = kind == _PILLARS[0]
        logs[t] = t * reading.rate(stated, where, what) if is_rate else _minus_log(stated, where, t)
    if len(logs) == 1:
        raise FieldError(f"{field}.{kind}", " needs a time after the valuation date")
    periods = [(b, (logs[b] - logs[a]) / (b - a)) for a, b in pairwise(sorted(logs))]
    for end, forward in periods:
        reading.weigh_rate(forward, places[end], "the step to this pillar", what, "check both")
    return RateCurve(tuple(periods)).extended()


def _minus_log(stated: Any, field: str, t: float) -> float:
    factor = numbers.fraction(stated, field, _LARGEST_FACTOR, "a discount factor")
    if factor <= 0 or (t == 0 and factor != 1):
        raise FieldError(field, f" must be positive, and 1 on the valuation date, not {factor:g}")
    return -math.log(factor)


def stated_rates(curve: RateCurve, key: str) -> list[dict[str, str]]:
    """As `read_rates` takes them."""
    return [
        {key: f"{100 * rate:.7g}%"} | ({} if math.isinf(end) else {"until": f"{end!r}Y"})
        for end, rate in curve.periods
    ]


def read_periods(
    value: Any, field: str, read: Callable[[Any], _Value], maturity: float, reading: Reading
) -> list[tuple[float, _Value]]:
    """(end, what `read` makes of its value) for each period. A plain value holds for ever."""
    key = field.rpartition(".")[2]
    by_period = isinstance(value, list | tuple) and any(isinstance(e, Mapping) for e in value)
    if by_period and len(value) > MOST_DATES:
        raise FieldError(field, f": {len(value)} periods are over the limit of {MOST_DATES}")
    periods: list[tuple[float, _Value]] = []
    for entry in value if by_period else [{key: value}]:
        entry = fields.mapping(entry, field, ("until", key), (key,))
        found = read(entry[key])
        end = math.inf
        if "until" in entry:
            end = reading.signed_time(entry["until"], f"{field}.until")
        if periods and end <= periods[-1][0]:
            raise FieldError(field, ": each period needs an `until` later than the one before")
        periods.append((end, found))
    if periods[-1][0] < maturity:
        raise FieldError(
            field, ": the periods end before maturity, or a quote's; drop the last `until`"
        )
    past = [reading.moment(end) for end, _ in periods if end <= 0]
    reading.note(f"{field} has past periods, left out, until", past)
    return periods[len(past) :]
