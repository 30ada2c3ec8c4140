"""What a formula's amount is worth when it is fixed: its unit, and the wait until it is paid."""

import re
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any

from nnbsde.errors import FieldError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.calendars import Calendar
from nnbsde.finance.terms.formula.program import Formula, applied
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.script.script import Barrier, Event
from nnbsde.finance.terms.times import after_days, nearest_day

_LONGEST_LAG = 260  # business days, or a year
_LAG = re.compile(r"(?:t ?\+ ?)?(\d{1,9})(?: ?(?:bd|business days?))?")
_LONGEST_CURRENCY = 10  # characters


@dataclass(frozen=True)
class Settlement:
    """With a `notional`, the formulas count in percent of it, and all prices are in money."""

    rates: RateCurve
    maturity: float
    today: date | None
    calendar: Calendar
    lag: int  # business days from an observation to its payment
    notional: float | None
    currency: str | None

    @property
    def unit(self) -> float:
        return 1.0 if self.notional is None else self.notional / 100

    def payment_date(self, t: float, lag: int) -> date:
        assert self.today
        return self.calendar.after(self.today + timedelta(nearest_day(t)), lag)

    def payment_words(self, t: float, lag: int) -> str:
        return f" (paid on {self.payment_date(t, lag)})" if lag else ""

    def worth(self, t: float, lag: int | None = None) -> float:
        """At `t`, of an amount of 1 that is fixed then."""
        if not (lag := self.lag if lag is None else lag) or self.today is None:
            return self.unit
        wait = (self.payment_date(t, lag) - self.today).days - nearest_day(t)
        return self.unit * self.rates.extended().discount(t, t + after_days(wait))

    def rebate(self, barrier: Barrier, t: float) -> float:
        """What it is worth at the time `t` of the hit."""
        due = self.maturity if barrier.is_rebate_deferred else t
        return barrier.rebate * self.rates.discount(t, due) * self.worth(due)

    def settled(self, event: Event, is_choice: bool = False) -> list[Event]:
        """Its payments at what they are worth. One that has been fixed counts in full, and that
        includes today's unless it is still somebody's choice."""
        lag = self.lag if event.lag is None else event.lag
        if event.pay is None or not lag:
            return [replace(event, pay=event.pay and scaled(event.pay, self.unit), lag=0)]
        return [
            replace(
                event,
                dates=(t,),
                pay=scaled(event.pay, self.worth(t, lag) if t > 0 or is_choice else self.unit),
                words=event.words + self.payment_words(t, lag),
                lag=lag,
            )
            for t in event.dates
        ]


def scaled(formula: Formula, factor: float) -> Formula:
    """It keeps the text that the user wrote."""
    if factor == 1:
        return formula
    return replace(formula, program=applied("*", formula, factor).program)


def read_settlement(
    given: dict[str, Any], rates: RateCurve, maturity: float, reading: Reading
) -> Settlement:
    lag, notional, currency = (given[key] for key in ("payment_lag", "notional", "currency"))
    lag = 0 if lag is None else read_lag(lag, "payment_lag", reading)
    if notional is not None and not 0 < (notional := numbers.amount(notional, "notional")) <= 1e15:
        raise FieldError("notional", f" must be positive, and at most 1e15, not {notional:g}")
    if currency is not None and not (
        isinstance(currency, str)
        and 0 < len(currency := fields.tidy(currency)) <= _LONGEST_CURRENCY
    ):
        raise FieldError("currency", f" must be a code such as EUR, not {fields.shown(currency)}")
    calendar = reading.calendar or Calendar()
    return Settlement(rates, maturity, reading.today, calendar, lag, notional, currency)


def read_lag(stated: Any, field: str, reading: Reading) -> int:
    if not (found := _LAG.fullmatch(fields.folded(stated))) or int(found[1]) > _LONGEST_LAG:
        raise FieldError(
            field,
            f" must be a count of business days from 0 to {_LONGEST_LAG}, "
            f"not {fields.shown(stated)}",
        )
    if reading.today is None:
        raise FieldError(field, " counts business days, so the contract needs a valuation_date")
    return int(found[1])
