"""Reads `knock_out` and `knock_in`, and turns what they do on dates into events."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from nnbsde.errors import FieldError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.assets import Asset, asset_index
from nnbsde.finance.terms.formula.levels import Level
from nnbsde.finance.terms.formula.program import applied, constant, coordinate
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.schedules import dates_to_come
from nnbsde.finance.terms.script.script import Barrier, Event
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
        dates = None
        if fields.folded(watch := entry.get("watch", "continuous")) != "continuous":
            where = f"{field}.watch (if not 'continuous')"
            dates = tuple(dates_to_come(watch, where, tenor, reading))
        start = assets[index].start
        levels = {
            k: reading.level(entry[k], f"{field}.{k}", index, start)
            for k in _KEYS[1:3]
            if k in entry
        }
        if not levels or min(levels.values()) <= 0:
            raise FieldError(field, " needs a positive level, as above: or below: or both")
        if len(levels) == 2 and levels["below"] >= levels["above"]:
            raise FieldError(field, ": below must be less than above; swap them")
        for key, level in levels.items():
            rebate = _rebate(entry, field, reading)
            barriers.append(Barrier(index, level, key == "above", dates, *rebate))
            _weigh_spot(barriers[-1], assets[index].spot, field, reading)
    if field == "knock_in" and len({barrier.rebate for barrier in barriers} - {0}) > 1:
        raise FieldError("knock_in", " has one rebate, paid if no level is reached; give it once")
    return barriers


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
    is_watched = barrier.dates is None or reading.from_today(0) in barrier.dates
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
    ]


def level_words(level: Level, assets: Sequence[Asset]) -> str:
    way = "above" if level.upward else "below"
    return f"{assets[level.asset].name} {way} {numbers.as_typed(level.level)}"


def watched_dates(level: Level, assets: Sequence[Asset]) -> tuple[float, ...]:
    """A level that is watched at any time needs an event only where a dividend may jump over it."""
    dates = level.dates if isinstance(level, Barrier) else None
    return tuple(t for t, _ in assets[level.asset].cash_dividends) if dates is None else dates


def knock_out_events(
    barrier: Barrier, assets: Sequence[Asset], rates: RateCurve, maturity: float
) -> list[Event]:
    words = f"knock out if {level_words(barrier, assets)}"
    event = Event("knock_out", watched_dates(barrier, assets), words, barrier.reached, ends=True)
    if not barrier.rebate:
        return [event]
    return [
        replace(event, dates=(t,), pay=constant(rebate_value(barrier, t, rates, maturity)))
        for t in event.dates
    ]


def rebate_value(barrier: Barrier, t: float, rates: RateCurve, maturity: float) -> float:
    """What the rebate is worth at the time `t` of the hit."""
    return barrier.rebate * (rates.discount(t, maturity) if barrier.is_rebate_deferred else 1.0)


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
