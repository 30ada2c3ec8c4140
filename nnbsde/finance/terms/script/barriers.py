"""Reads `knock_out` and `knock_in`, and turns what they do on dates into events."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from nnbsde.errors import FieldError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.assets import Asset, asset_index
from nnbsde.finance.terms.formula.levels import Level
from nnbsde.finance.terms.formula.program import applied, constant, coordinate
from nnbsde.finance.terms.periods import read_periods
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.schedules import dates_by_place, require_one_for_each_date
from nnbsde.finance.terms.script.script import Barrier, Event
from nnbsde.finance.terms.script.settlement import Settlement
from nnbsde.finance.terms.windows import ALWAYS, Window, from_today, window_after
from nnbsde.spelling import unknown

_KEYS = ("asset", "above", "below", "watch", "rebate", "rebate_at")
_IF_PAST = {  # what follows if the spot is past a level that is watched now, and later
    "knock_out": ("is dead", "dies unless it comes back"),
    "knock_in": ("is knocked in", "knocks in unless it comes back"),
}


def read_barriers(
    stated: Any, field: str, assets: Sequence[Asset], tenor: float, reading: Reading
) -> list[Barrier]:
    """`field` is "knock_out" or "knock_in". The `assets` have the spots of the trade date."""
    entries = [stated] if isinstance(stated, Mapping) else stated
    if not isinstance(entries, list | tuple) or len(entries) > 2 * len(assets) + 10:
        raise FieldError(field, " must be a mapping such as {asset: A, above: 120}, or a few")
    names = {fields.folded(asset.name): asset.name for asset in assets}
    barriers = []
    for entry in entries:
        entry = fields.mapping(entry, field, _KEYS, ("asset",) if len(assets) > 1 else ())
        index = asset_index(entry.get("asset", assets[0].name), names, field)
        read = _Entry(entry, field, index, assets[index], tenor, reading)
        below, above = read.barriers("below"), read.barriers("above")
        if "below" not in entry and "above" not in entry:
            raise FieldError(field, " needs a positive level, as above: or below: or both")
        if any(low.level >= high.level and _meet(low, high) for low in below for high in above):
            raise FieldError(field, ": below must be less than above; swap them")
        for barrier in above[:1] + below[:1]:  # a later step may well lie past today's spot
            _weigh_spot(barrier, assets[index].spot, field, reading)
        barriers += above + below
    if field == "knock_in" and len({barrier.rebate for barrier in barriers} - {0}) > 1:
        raise FieldError("knock_in", " has one rebate, paid if no level is reached; give it once")
    return barriers


class _Entry:
    """One mapping under `knock_out` or `knock_in`."""

    def __init__(
        self,
        keys: dict[str, Any],
        field: str,
        index: int,
        asset: Asset,
        tenor: float,
        reading: Reading,
    ) -> None:
        self._keys, self._field, self._index, self._asset = keys, field, index, asset
        self._tenor, self._reading = tenor, reading
        self._watch = watch = keys.get("watch", "continuous")
        self._window = window_after("continuous", watch, f"{field}.watch", tenor, reading)
        if self._window is None:
            where = f"{field}.watch (if not 'continuous')"
            self._dates, self._n_dates = dates_by_place(watch, where, tenor, reading)

    def barriers(self, key: str) -> list[Barrier]:
        """One for each level that it steps to."""
        if (stated := self._keys.get(key)) is None:
            return []
        where, reading = f"{self._field}.{key}", self._reading
        rebate = _rebate(self._keys, self._field, reading)

        def barrier(stated: Any) -> Barrier:
            if (level := reading.level(stated, where, self._index, self._asset.start)) <= 0:
                raise FieldError(
                    self._field, " needs a positive level, as above: or below: or both"
                )
            return Barrier(self._index, level, key == "above", None, *rebate)

        if isinstance(stated, list) and not any(isinstance(each, Mapping) for each in stated):
            if self._window:
                example = f"[{{until: 6M, {key}: 90}}, {{{key}: 80}}]"
                raise FieldError(where, f" is watched at any time, so give its periods: {example}")
            require_one_for_each_date(stated, self._n_dates, self._watch, where, reading)
            return [replace(barrier(stated[i]), dates=(t,)) for i, t in self._dates.items()]
        found = (self._during(*each) for each in self._periods(stated, where, barrier))
        return list(filter(None, found))

    def _periods(
        self, stated: Any, field: str, read: Callable[[Any], Barrier]
    ) -> Iterator[tuple[Barrier, Window]]:
        """The last period need only reach as far as the level is watched."""
        reading, start = self._reading, -math.inf
        for until, barrier in read_periods(stated, field, read, 0, reading.on_trade_date()):
            end = reading.same_date(until) if until < self._tenor else math.inf
            yield barrier, (period := from_today(Window(start, end), reading))
            start = end
        if period.end < (
            self._window.end if self._window else max(self._dates.values(), default=0)
        ):
            raise FieldError(field, ": the periods end while it is watched; drop the last `until`")

    def _during(self, barrier: Barrier, period: Window) -> Barrier | None:
        """A date belongs to the period that it ends."""
        if self._window:
            window = self._window.within(period)
            return replace(barrier, window=window) if window.start < window.end else None
        dates = tuple(t for t in self._dates.values() if period.start < t <= period.end)
        return replace(barrier, dates=dates) if dates or period == ALWAYS else None


def _meet(one: Barrier, other: Barrier) -> bool:
    """Whether two of one entry are ever watched together."""
    if one.dates and other.dates:
        return not set(one.dates).isdisjoint(other.dates)
    start, end = one.window.within(other.window)
    return start < end


def _rebate(entry: dict[str, Any], field: str, reading: Reading) -> tuple[float, bool]:
    """Its amount, and whether it waits for maturity."""
    moments = ("hit", "maturity") if field == "knock_out" else ("maturity",)
    if (moment := fields.folded(entry.get("rebate_at", moments[0]))) not in moments:
        raise FieldError(f"{field}.rebate_at", f": {unknown('moment', moment, moments)}")
    if "rebate_at" in entry and "rebate" not in entry:
        raise FieldError(f"{field}.rebate_at", " needs a rebate; add its amount")
    amount = numbers.amount(reading.resolved(entry.get("rebate", 0)), f"{field}.rebate")
    return amount, moment == "maturity"


def _weigh_spot(barrier: Barrier, spot: float, field: str, reading: Reading) -> None:
    if spot < barrier.level if barrier.upward else spot > barrier.level:
        return
    first = reading.from_today(0)
    if barrier.window.end < first:
        return
    is_watched = barrier.window.holds(first) if barrier.dates is None else first in barrier.dates
    error = FieldError(
        f"{field}.{'above' if barrier.upward else 'below'}",
        f": the spot {spot:g} is already past "
        f"{barrier.level:g}, so the contract {_IF_PAST[field][not is_watched]}; check the level "
        "and its direction",
    )
    if is_watched and field == "knock_out":
        raise error
    reading.doubt("barrier", f"{error}.")


def from_today_on(barriers: Sequence[Barrier]) -> list[Barrier]:
    return [
        replace(each, dates=each.dates and tuple(t for t in each.dates if t >= 0))
        for each in barriers
        if each.window.end > 0
    ]


def level_words(level: Level, assets: Sequence[Asset]) -> str:
    way = "above" if level.upward else "below"
    return f"{assets[level.asset].name} {way} {numbers.as_typed(level.level)}"


def watched_dates(level: Level, assets: Sequence[Asset]) -> tuple[float, ...]:
    """A level that is watched at any time needs an event only at the ends of its window, and
    where a dividend may jump over it."""
    if isinstance(level, Barrier) and level.dates is not None:
        return level.dates
    dividends = filter(level.window.holds, assets[level.asset].dividend_dates)
    return tuple(sorted({*level.window.dates, *dividends}))


def knock_out_events(
    barrier: Barrier, assets: Sequence[Asset], settlement: Settlement
) -> list[Event]:
    words = f"knock out if {level_words(barrier, assets)}"
    event = Event("knock_out", watched_dates(barrier, assets), words, barrier.reached, ends=True)
    if not barrier.rebate:
        return [event]
    return [
        replace(event, dates=(t,), pay=constant(settlement.rebate(barrier, t))) for t in event.dates
    ]


def flag_event(index: int, name: str, level: Level, assets: Sequence[Asset]) -> Event:
    words = f"if {level_words(level, assets)}: set {name} to 1"
    dates = watched_dates(level, assets)
    return Event(name, dates, words, level.reached, sets={index: constant(1)})


def lapse_event(knocked_in: int, knock_ins: Sequence[Barrier], maturity: float) -> Event:
    rebate = max((barrier.rebate for barrier in knock_ins), key=abs)
    words = "if not knocked in: " + (
        f"pay {numbers.as_typed(rebate)}, and end" if rebate else "end"
    )
    never = applied("not", coordinate(knocked_in))
    return Event("knock_in", (maturity,), words, never, constant(rebate), ends=True)
