"""Reads a contract's assets."""

import math
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

from nnbsde.errors import InputError, unknown
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.dates import years

# Limits that keep a mistaken file from running for hours; docs/contracts.md lists them.
MOST_ASSETS = 500
MOST_DATES = 2000
# Without a percent sign, a larger number was more likely meant as a percentage.
LARGEST_PLAIN_RATE = 0.5
_LARGEST_PLAIN_VOLATILITY = 3.0


@dataclass(frozen=True)
class Asset:
    """`periods` lists (end, lowest volatility, highest volatility), in order of time."""

    name: str
    spot: float
    dividend: float
    periods: tuple[tuple[float, float, float], ...]

    def band(self, t: float) -> tuple[float, float]:
        """The volatility band in force from `t` on."""
        ends = [period[0] for period in self.periods]
        return self.periods[min(bisect_right(ends, t), len(ends) - 1)][1:]

    def variance(self, start: float, end: float, level: float) -> float:
        """Total variance between two dates, with volatility at `level` (0 to 1) of its band."""
        total = 0.0
        for until, low, high in self.periods:
            span = max(0.0, min(until, end) - start)
            total, start = total + (low + level * (high - low)) ** 2 * span, start + span
        return total


def asset_index(name: Any, assets: dict[str, str], field: str) -> int:
    """The position of `name` among `assets`, which maps folded names to names."""
    if fields.folded(name) not in assets:
        raise InputError(f"{field}: {unknown('asset', name, assets.values())}")
    return list(assets).index(fields.folded(name))


def asset_names(assets: Any) -> list[str]:
    if not isinstance(assets, Mapping) or not assets:
        raise InputError("assets must map names to terms, as in ACME: {spot: 90, volatility: 0.2}")
    if len(assets) > MOST_ASSETS:
        raise InputError(f"assets: {len(assets)} are over the limit of {MOST_ASSETS}")
    names: dict[str, str] = {}
    for name in map(fields.tidy, assets):
        if not name or not name.isprintable() or len(name) > 100:
            raise InputError(f"assets: {fields.shown(name)} is no name of 1 to 100 characters")
        if fields.folded(name) in names:
            raise InputError(f"assets: {name!r} is given twice (letter case does not count)")
        names[fields.folded(name)] = name
    return list(names.values())


def read_asset(name: str, terms: Any, maturity: float, today: date | None) -> Asset:
    field = f"assets.{name}"
    terms = fields.mapping(terms, field, ("spot", "volatility", "dividend"), ("spot", "volatility"))
    spot = numbers.number(terms["spot"], f"{field}.spot")
    if not 1e-9 <= spot <= 1e12:
        raise InputError(f"{field}.spot must be positive, from 1e-9 to 1e12, not {spot:g}")
    dividend = numbers.fraction(terms.get("dividend", 0), f"{field}.dividend", LARGEST_PLAIN_RATE)
    periods = _periods(terms["volatility"], f"{field}.volatility", maturity, today)
    return Asset(name, spot, dividend, periods)


def _periods(
    volatility: Any, field: str, maturity: float, today: date | None
) -> tuple[tuple[float, float, float], ...]:
    by_period = isinstance(volatility, list | tuple) and any(
        isinstance(entry, Mapping) for entry in volatility
    )
    if by_period and len(volatility) > MOST_DATES:
        raise InputError(f"{field}: {len(volatility)} periods are over the limit of {MOST_DATES}")
    periods: list[tuple[float, float, float]] = []
    for entry in volatility if by_period else [{"volatility": volatility}]:
        entry = fields.mapping(entry, field, ("until", "volatility"), ("volatility",))
        low, high = numbers.band(entry["volatility"], field, _LARGEST_PLAIN_VOLATILITY)
        if low < 0:
            raise InputError(f"{field} must not be negative")
        end = years(entry["until"], f"{field}.until", today) if "until" in entry else math.inf
        if end <= (periods[-1][0] if periods else 0):
            raise InputError(f"{field}: each period needs an `until` later than the one before")
        periods.append((end, low, high))
    if periods[-1][0] < maturity:
        raise InputError(f"{field}: the periods end before maturity; drop the last `until`")
    return tuple(periods)
