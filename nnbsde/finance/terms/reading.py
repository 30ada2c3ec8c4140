"""Reads one contract's times, rates and levels, and collects those that look like mistakes."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from typing import Any, NamedTuple

from nnbsde.finance.terms import numbers
from nnbsde.finance.terms.calendars import Calendar
from nnbsde.finance.terms.dates import DateOrder, calendar_date
from nnbsde.finance.terms.fields import folded, tidy
from nnbsde.finance.terms.numbers import DecimalMark
from nnbsde.finance.terms.times import DAYS_A_YEAR, SAME_DAY, after_days, nearest_day, years
from nnbsde.spelling import listed

# Without a percent sign, a larger number was more likely meant as a percentage.
_LARGEST_PLAIN_RATE = 0.5
LARGEST_PLAIN_VOLATILITY = 3.0

# What lies beyond the following is priced as written, with a warning.
_USUAL_YEARS = 10  # few options run longer, while 12, 30 and 90 are usual counts of months or days
_USUAL_YEARS_TO_A_DATE = 30  # a later date is more likely a slip in the year
_USUAL_RATES = (-0.05, 0.15)  # wider than the rates and yields of the main markets
_USUAL_VOLATILITIES = (0.01, 1.5)  # outside lie 0.2% for 20%, and [0,2] for 0.2
_USUAL_MONEYNESS = 5  # a level in the wrong unit is off by a factor of 10 or more
_OR_A_SHARE = "or write a share of the spot, such as 90%"
_SAME_DATE_DIGITS = 9  # of a year
_MOST_OF_A_KIND = 3  # a book can repeat one mistake in every row
_MOST_NOTED = 50  # more than the columns of any export


class Parameter(NamedTuple):
    name: str
    value: float
    is_share: bool  # whether it was written with a percent sign

    def words(self, value: float | None = None) -> str:
        """Its value, or another one, as it would be written."""
        written = numbers.as_percent if self.is_share else numbers.as_typed
        return written(self.value if value is None else value)

    def stated(self, value: float) -> float | str:
        """Any `value`, in this parameter's own unit."""
        return numbers.as_exact_percent(value) if self.is_share else value


@dataclass(frozen=True)
class Reading:
    """`mark` and `order` are what the source shows of its decimal mark and its dates.

    A copy made for another source, such as a book's file, adds to the same doubts and notes.
    """

    today: date | None
    mark: DecimalMark = DecimalMark.LIKELY_POINT
    order: DateOrder | None = None
    trade_date: date | None = None  # from which the trade's own spans count, if not from today
    calendar: Calendar | None = None
    parameters: Mapping[str, Parameter] = field(default_factory=dict)  # by folded name
    used_parameters: list[Parameter] = field(default_factory=list)
    maturity_as_written: Any = None  # where a schedule in words ends, unless it says otherwise
    recurrences: list[str] = field(default_factory=list)  # the fields that have such a schedule
    notes: list[str] = field(default_factory=list)  # on what was left out, or taken for granted
    begun: list[str] = field(default_factory=list)  # the fields that have past dates
    uses_of_start: dict[int, str] = field(default_factory=dict)  # by asset, the first field
    _doubts: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    _times: dict[Any, float] = field(default_factory=dict)  # chains and events repeat their dates
    _dates: dict[float, float] = field(default_factory=dict)  # each first time, by its rounding
    _currencies: dict[str, str] = field(default_factory=dict)  # each sign's first field

    @property
    def age(self) -> int:
        """The days since the trade date."""
        return (self.today - self.trade_date).days if self.today and self.trade_date else 0

    def on_trade_date(self) -> "Reading":
        return replace(self, today=self.trade_date, _times={}) if self.age else self

    def from_today(self, t: float) -> float:
        """A time that counts from the trade date. One whose day has come is put on that day."""
        if not self.age:
            return t
        day, days = nearest_day(t), t * DAYS_A_YEAR
        is_whole = day <= self.age or abs(days - day) < SAME_DAY
        return after_days((day if is_whole else days) - self.age)

    def resolved(self, value: Any) -> Any:
        """The number that `value` stands for, if it is a parameter's name, or minus that."""
        name = folded(value) if self.parameters and isinstance(value, str) else ""
        if not (found := self.parameters.get(name.removeprefix("-").strip())):
            return value
        self.used_parameters.append(found)
        return found.stated(-found.value if name.startswith("-") else found.value)

    def note(self, heading: str, items: list[str], most: int = _MOST_NOTED) -> None:
        if items:
            self.notes.append(f"{heading}: {listed(items, most)}")

    def doubt(self, kind: str, message: str) -> None:
        if message not in self._doubts[kind][:_MOST_OF_A_KIND]:
            self._doubts[kind].append(message)

    def doubts(self, has_one_currency: bool = True) -> list[str]:
        found = []
        for kind, messages in self._doubts.items():
            found += messages[:_MOST_OF_A_KIND]
            if (rest := len(messages) - _MOST_OF_A_KIND) > 0:
                found[-1] += f" The same goes for {rest} more {kind}{'s' * (rest > 1)}."
        if has_one_currency and len(self._currencies) > 1:
            places = ", and ".join(f"{at} is in {sign}" for sign, at in self._currencies.items())
            found.append(f"{places}. No currency is converted, so give all in one.")
        return found

    def time(self, value: Any, where: str) -> float:
        if (time := self._times.get(key := (repr(value), self.mark, self.order))) is None:
            time = self._times[key] = years(value, where, self.today, self.mark, self.order)
        if time <= _USUAL_YEARS:
            return time
        if calendar_date(value, where, self.order):
            if time > _USUAL_YEARS_TO_A_DATE:
                self.doubt("date", f"{where}: {tidy(value)} is {time:.0f} years away; check it.")
        elif numbers.is_number(str(value)):
            self.doubt(
                "time",
                f"{where}: {time:g} is read as {time:g} years. Write {time:g}d for days, "
                f"{time:g}M for months, or {time:g}Y if you do mean years.",
            )
        return time

    def same_date(self, t: float) -> float:
        """`t` as it first came. Two schedules may reach one date by sums that round apart."""
        return self._dates.setdefault(round(t, _SAME_DATE_DIGITS), t)

    def signed_time(self, value: Any, where: str) -> float:
        """Like `time`, but a calendar date may be past."""
        if (repr(value), self.mark, self.order) in self._times:  # which holds none that is past
            return self.time(value, where)
        day = calendar_date(value, where, self.order)
        if day and self.today and day < self.today:
            return after_days((day - self.today).days)
        return self.time(value, where)

    def moment(self, t: float, digits: int = 6) -> str:
        """The nearest date or, without a valuation date, the years."""
        if self.today is None:
            return f"{t:.{digits}g} year{'s' * (t != 1)}"
        return str(self.today + timedelta(nearest_day(t)))

    def rate(self, value: Any, where: str, what: str) -> float:
        rate = numbers.fraction(value, where, _LARGEST_PLAIN_RATE, what)
        is_share = numbers.written(value, where).is_share
        fix = "check it" if is_share else f"for {rate:g}%, write the percent sign"
        self.weigh_rate(rate, where, tidy(value), what, fix)
        return rate

    def weigh_rate(self, rate: float, where: str, written: str, what: str, fix: str) -> None:
        if not _USUAL_RATES[0] <= rate <= _USUAL_RATES[1]:
            self.doubt(
                "rate",
                f"{where}: {written} is read as {what} of {100 * rate:g}% a year, "
                f"which is unusual; {fix}.",
            )

    def volatility(self, value: Any, where: str) -> tuple[float, float]:
        low, high = numbers.band(value, where, LARGEST_PLAIN_VOLATILITY)
        top = numbers.written(value[-1] if isinstance(value, list | tuple) else value, where)
        least, most = _USUAL_VOLATILITIES
        if (0 < high < least) if top.is_share else (high > most):
            self.doubt(
                "volatility band",
                f"{where} is read as at most {100 * high:g}% a year, which is unusual; "
                "a fifth is written 20% or 0.2.",
            )
        return low, high

    def spot(self, value: Any, where: str) -> float:
        self._note_currency(value, where)
        return numbers.amount(value, where, self.mark)

    def level(self, value: Any, where: str, asset: int, start: float) -> float:
        """One of the trade's own strikes or barriers."""
        level = self.plain_level(value := self.resolved(value), where, start)
        self.weigh_level(level, where, start)
        if numbers.written(value, where, self.mark).is_share:
            self.uses_of_start.setdefault(asset, where)
        return level

    def plain_level(self, value: Any, where: str, start: float) -> float:
        self._note_currency(value, where)
        return numbers.level(value, where, start, self.mark)

    def weigh_level(
        self, level: float, where: str, spot: float, other_fix: str = _OR_A_SHARE
    ) -> None:
        """Zero is no mistake: it is the strike of a plain holding."""
        if level > 0 and not spot / _USUAL_MONEYNESS <= level <= spot * _USUAL_MONEYNESS:
            self.doubt(
                "level",
                f"{where}: {level:.10g} is {level / spot:.3g} times the spot of {spot:.10g}, "
                f"which is unusual; check its unit, {other_fix}.",
            )

    def _note_currency(self, value: Any, where: str) -> None:
        if sign := numbers.written(value, where, self.mark).currency:
            self._currencies.setdefault(sign, where)
