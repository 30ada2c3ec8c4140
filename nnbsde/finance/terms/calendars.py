"""Business days: weekdays that are no holiday of some exchanges, and not in a list."""

from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any

from nnbsde.errors import FieldError
from nnbsde.finance.terms import fields
from nnbsde.finance.terms.dates import calendar_date
from nnbsde.spelling import unknown

SATURDAY = 5
_NO_HOLIDAYS = "weekdays"
_MOST_ENTRIES = 5000
_LONGEST_CLOSURE = 31  # days; more would let a roll leave its month both ways


@dataclass(frozen=True)
class Calendar:
    """A day is open if it is at all of the `exchanges`."""

    exchanges: tuple[str, ...] = ()
    listed: frozenset[date] = frozenset()
    _by_year: dict[int, set[date]] = field(default_factory=dict, compare=False)

    def holidays_in(self, year: int) -> set[date]:
        if year not in self._by_year:
            days = {day for day in self.listed if day.year == year}
            self._by_year[year] = days.union(*(_closed(name, year) for name in self.exchanges))
        return self._by_year[year]

    def is_open(self, day: date) -> bool:
        return day.weekday() < SATURDAY and day not in self.holidays_in(day.year)

    def after(self, day: date, count: int) -> date:
        """The day so many business days later, or earlier if the `count` is negative."""
        for _ in range(abs(count)):
            days = (day + timedelta(i if count > 0 else -i) for i in range(1, _LONGEST_CLOSURE))
            if (found := next(filter(self.is_open, days), None)) is None:
                raise FieldError("calendar", f" is closed for a month around {day}; check it")
            day = found
        return day

    def rolled(self, day: date, roll: str) -> date:
        """`roll` is following or preceding, either of which may be modified, or unadjusted."""
        if roll == "unadjusted" or self.is_open(day):
            return day
        way = 1 if roll.endswith("following") else -1
        found = self.after(day, way)
        turns_back = roll.startswith("modified") and found.month != day.month
        return self.after(day, -way) if turns_back else found

    def holidays(self) -> list[date]:
        """The list, and the exchanges' in the years that have been asked for, on weekdays."""
        days = self.listed.union(*self._by_year.values())
        return sorted(day for day in days if day.weekday() < SATURDAY)


def read_calendar(stated: Any) -> Calendar:
    """From an exchange's name, or a list of names and dates."""
    entries = stated if isinstance(stated, list) else [stated]
    if len(entries) > _MOST_ENTRIES or not all(isinstance(e, str | int) for e in entries):
        raise FieldError(
            "calendar",
            f" must be an exchange such as XNYS, or a list of up to {_MOST_ENTRIES} exchanges and "
            "holidays, as in [XNYS, XLON, 2027-05-03]",
        )
    days = {entry: calendar_date(entry, "calendar") for entry in entries}
    names = [fields.tidy(entry) for entry, day in days.items() if day is None]
    exchanges = (_exchange(name) for name in names if fields.folded(name) != _NO_HOLIDAYS)
    return Calendar(tuple(exchanges), frozenset(filter(None, days.values())))


def _library() -> Any:
    try:
        import holidays
    except ImportError:
        raise FieldError(
            "calendar",
            ": an exchange's holidays need one more package; run pip install 'nnbsde[calendars]', "
            "or list the holidays as dates",
        ) from None
    return holidays


def _exchange(name: str) -> str:
    known = _library().list_supported_financial()
    if name.upper() not in known:
        fault = unknown("exchange", name.upper(), sorted(known))
        raise FieldError("calendar", f": {fault}; write a holiday as YYYY-MM-DD")
    return name.upper()


def _closed(exchange: str, year: int) -> set[date]:
    found = _library().financial_holidays(exchange, years=year)
    if not found.start_year <= year <= found.end_year:  # it would show none, without a word
        raise FieldError("calendar", f": {exchange}'s holidays in {year} are not known; list them")
    if found.weekend != {SATURDAY, SATURDAY + 1}:
        raise FieldError("calendar", f": {exchange} has another weekend; list the trade's dates")
    return set(found)
