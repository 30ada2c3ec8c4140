"""Terms that change from period to period: the interest rate, a yield, and a volatility's band."""

import math
from bisect import bisect_right
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from nnbsde.errors import FieldError
from nnbsde.finance.terms import fields
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.times import MOST_DATES

_Value = TypeVar("_Value")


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


def read_rates(value: Any, field: str, what: str, maturity: float, reading: Reading) -> RateCurve:
    def rate(stated: Any) -> float:
        return reading.rate(stated, field, what)

    return RateCurve(tuple(read_periods(value, field, rate, maturity, reading)))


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
