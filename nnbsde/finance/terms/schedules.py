"""Reads the terms that list dates: fixings, exercise and knock-out barriers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from nnbsde.errors import InputError
from nnbsde.finance.terms import fields
from nnbsde.finance.terms.assets import MOST_DATES, Asset, asset_index
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.times import on_calendar
from nnbsde.spelling import unknown


@dataclass(frozen=True)
class Barrier:
    """Cancels what is unpaid once an asset reaches `level`: on `dates`, or at any time if None."""

    asset: int
    level: float
    upward: bool
    dates: frozenset[float] | None


def read_dates(schedule: Any, field: str, maturity: float, reading: Reading) -> list[float]:
    """A list of dates, or a count of equally spaced ones that end at maturity."""
    if not isinstance(schedule, list | tuple):
        text = fields.tidy(schedule)
        if not (text.isdecimal() and len(text) < 10 and 1 <= int(text) <= MOST_DATES):
            raise InputError(
                f"{field} must be a list of dates such as [3M, 6M], or a count from 1 to "
                f"{MOST_DATES}, not {fields.shown(schedule)}"
            )
        return [on_calendar(maturity * (i + 1) / int(text)) for i in range(int(text))]
    if not 1 <= len(schedule) <= MOST_DATES:
        raise InputError(f"{field} must list from 1 to {MOST_DATES} dates, not {len(schedule)}")
    times = sorted(reading.time(entry, field) for entry in schedule)
    if len(set(times)) < len(times):
        raise InputError(f"{field} lists a date twice; keep one")
    if times[-1] > maturity:
        raise InputError(
            f"{field}: {times[-1]:g} years is after the maturity of {maturity:g}; "
            "a bare number is years, so write days as 90d and months as 6M"
        )
    return times


def read_exercise(exercise: Any, maturity: float, reading: Reading) -> list[float] | None:
    """The early exercise dates, or None if exercise is allowed at any time."""
    if isinstance(exercise, str) and exercise.strip()[:1].isalpha():
        styles: dict[str, list[float] | None] = {"european": [], "american": None}
        if fields.folded(exercise) not in styles:
            message = unknown("style", exercise, styles)
            raise InputError(f"exercise: {message} (for a Bermudan, list the dates or count them)")
        return styles[fields.folded(exercise)]
    return [t for t in read_dates(exercise, "exercise", maturity, reading) if t < maturity]


def read_barriers(
    knock_out: Any, assets: Sequence[Asset], maturity: float, reading: Reading
) -> list[Barrier]:
    entries = [knock_out] if isinstance(knock_out, Mapping) else knock_out
    if not isinstance(entries, list | tuple) or len(entries) > 2 * len(assets) + 10:
        raise InputError("knock_out must be a mapping such as {asset: A, above: 120}, or a few")
    names = {fields.folded(asset.name): asset.name for asset in assets}
    barriers = []
    for entry in entries:
        keys = ("asset", "above", "below", "watch")
        entry = fields.mapping(entry, "knock_out", keys, ("asset",) if len(assets) > 1 else ())
        index = asset_index(entry.get("asset", assets[0].name), names, "knock_out")
        dates = None
        if fields.folded(watch := entry.get("watch", "continuous")) != "continuous":
            field = "knock_out.watch (if not 'continuous')"
            dates = frozenset(read_dates(watch, field, maturity, reading))
        spot = assets[index].spot
        levels = {
            k: reading.level(entry[k], f"knock_out.{k}", spot) for k in keys[1:3] if k in entry
        }
        if not levels or min(levels.values()) <= 0:
            raise InputError("knock_out needs a positive level, as above: or below: or both")
        if len(levels) == 2 and levels["below"] >= levels["above"]:
            raise InputError("knock_out: below must be less than above; swap them")
        for key, level in levels.items():
            past = spot >= level if key == "above" else spot <= level
            if past and (dates is None or 0 in dates):
                raise InputError(
                    f"knock_out.{key}: the spot {spot:g} is already past {level:g}, "
                    "so the contract is dead; check the level and its direction"
                )
            if past:
                reading.doubt(
                    "barrier",
                    f"knock_out.{key}: the spot {spot:g} is already past {level:g}, so the "
                    "contract dies unless it comes back; check the level and its direction.",
                )
            barriers.append(Barrier(index, level, key == "above", dates))
    return barriers
