"""Reads a contract's assets."""

import math
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from nnbsde.errors import InputError
from nnbsde.finance.terms import fields
from nnbsde.finance.terms.reading import Reading
from nnbsde.spelling import unknown_name

# Limits that keep a mistaken file from running for hours; docs/contracts.md lists them.
MOST_ASSETS = 500
MOST_DATES = 2000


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
    if (key := fields.folded(name)) not in assets:
        key = key.strip("`")  # as a formula writes it
    if key not in assets:
        raise InputError(f"{field}: {unknown_name('asset', name, assets.values())}")
    return list(assets).index(key)


def asset_names(assets: Any) -> list[str]:
    if not isinstance(assets, Mapping) or not assets:
        raise InputError("assets must map names to terms, as in ACME: {spot: 90, volatility: 0.2}")
    if len(assets) > MOST_ASSETS:
        raise InputError(f"assets: {len(assets)} are over the limit of {MOST_ASSETS}")
    names: dict[str, str] = {}
    for name in (fields.tidy(key).strip("`") for key in assets):
        if not name or not name.isprintable() or len(name) > 100:
            raise InputError(f"assets: {fields.shown(name)} is no name of 1 to 100 characters")
        if fields.folded(name) in names:
            raise InputError(f"assets: {name!r} is given twice (letter case does not count)")
        names[fields.folded(name)] = name
    return list(names.values())


def read_spot(name: str, terms: Any, reading: Reading) -> float:
    """Read ahead of the rest: a book's strikes need it, and the book may decide the maturity."""
    field = f"assets.{name}.spot"
    spot = reading.spot(_terms(name, terms)["spot"], field)
    if not 1e-9 <= spot <= 1e12:
        raise InputError(f"{field} must be positive, from 1e-9 to 1e12, not {spot:g}")
    return spot


def read_asset(name: str, terms: Any, spot: float, maturity: float, reading: Reading) -> Asset:
    field, terms = f"assets.{name}", _terms(name, terms)
    dividend = reading.rate(terms.get("dividend", 0), f"{field}.dividend", "a yield")
    periods = _periods(terms["volatility"], f"{field}.volatility", maturity, reading)
    return Asset(name, spot, dividend, periods)


def _terms(name: str, terms: Any) -> dict[str, Any]:
    keys = ("spot", "volatility", "dividend")
    return fields.mapping(terms, f"assets.{name}", keys, keys[:2])


def _periods(
    volatility: Any, field: str, maturity: float, reading: Reading
) -> tuple[tuple[float, float, float], ...]:
    by_period = isinstance(volatility, list | tuple) and any(
        isinstance(entry, Mapping) for entry in volatility
    )
    if by_period and len(volatility) > MOST_DATES:
        raise InputError(f"{field}: {len(volatility)} periods are over the limit of {MOST_DATES}")
    periods: list[tuple[float, float, float]] = []
    for entry in volatility if by_period else [{"volatility": volatility}]:
        entry = fields.mapping(entry, field, ("until", "volatility"), ("volatility",))
        low, high = reading.volatility(entry["volatility"], field)
        if low < 0:
            raise InputError(f"{field} must not be negative")
        end = reading.time(entry["until"], f"{field}.until") if "until" in entry else math.inf
        if end <= (periods[-1][0] if periods else 0):
            raise InputError(f"{field}: each period needs an `until` later than the one before")
        periods.append((end, low, high))
    if periods[-1][0] < maturity:
        raise InputError(f"{field}: the periods end before maturity; drop the last `until`")
    return tuple(periods)
