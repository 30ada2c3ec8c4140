"""Reads a contract's assets and correlations."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from typing import Any

import torch

from nnbsde.errors import InputError, unknown
from nnbsde.finance.model.correlation import CorrelationBounds
from nnbsde.finance.model.market import Asset
from nnbsde.finance.terms import fields

MOST_ASSETS = 500
MOST_ASSETS_WITH_UNCERTAIN_CORRELATION = 30
MOST_DATES = 2000
LARGEST_PLAIN_RATE = 0.5
_LARGEST_PLAIN_VOLATILITY = 3.0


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
    spot = fields.number(terms["spot"], f"{field}.spot")
    if not 1e-9 <= spot <= 1e12:
        raise InputError(f"{field}.spot must be positive, from 1e-9 to 1e12, not {spot:g}")
    dividend = fields.fraction(terms.get("dividend", 0), f"{field}.dividend", LARGEST_PLAIN_RATE)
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
        low, high = fields.band(entry["volatility"], field, _LARGEST_PLAIN_VOLATILITY)
        if low < 0:
            raise InputError(f"{field} must not be negative")
        end = (
            fields.years(entry["until"], f"{field}.until", today) if "until" in entry else math.inf
        )
        if end <= (periods[-1][0] if periods else 0):
            raise InputError(f"{field}: each period needs an `until` later than the one before")
        periods.append((end, low, high))
    if periods[-1][0] < maturity:
        raise InputError(f"{field}: the periods end before maturity; drop the last `until`")
    return tuple(periods)


def read_correlation(correlation: Any, names: Sequence[str]) -> CorrelationBounds:
    d = len(names)
    given: dict[tuple[int, int], tuple[float, float]] = {}
    entries: Iterator[tuple[int, int, Any]] = iter(())
    default = correlation
    if isinstance(correlation, Mapping):
        defaults = [value for key, value in correlation.items() if fields.folded(key) == "default"]
        default, entries = defaults[0] if defaults else 0, _named_pairs(correlation, names)
    elif isinstance(correlation, list | tuple) and any(
        isinstance(row, list | tuple) for row in correlation
    ):
        default, entries = 0, _matrix_entries(correlation, d)
    bounds = torch.tensor(_band(default, "correlation"), dtype=torch.float64).repeat(d, d, 1)
    for i, j, value in entries:
        field = f"correlation of {names[i]} and {names[j]}"
        band = _band(value, field)
        if i == j and band != (1, 1):
            raise InputError(f"{field} must be 1; name two different assets")
        if given.setdefault((min(i, j), max(i, j)), band) != band:
            raise InputError(f"{field} is given twice, with different values; keep one")
    if given:
        rows, columns = torch.tensor(list(given)).T
        bands = torch.tensor(list(given.values()), dtype=torch.float64)
        bounds[rows, columns] = bounds[columns, rows] = bands
    low, high = (end.clone().fill_diagonal_(1) for end in bounds.unbind(2))
    if d > MOST_ASSETS_WITH_UNCERTAIN_CORRELATION and not torch.equal(low, high):
        raise InputError(
            f"correlation: bands are limited to {MOST_ASSETS_WITH_UNCERTAIN_CORRELATION} assets; "
            f"with {d}, give each pair one number"
        )
    return CorrelationBounds(low, high)


def _band(value: Any, field: str) -> tuple[float, float]:
    low, high = fields.band(value, field, math.inf)
    if low < -1 or high > 1:
        raise InputError(f"{field} must lie between -1 and 1; write 50% or 0.5 for a half")
    return low, high


def _named_pairs(pairs: Mapping[Any, Any], names: Sequence[str]) -> Iterator[tuple[int, int, Any]]:
    """From `A B: value` (or `A, B` or `A/B`) and from `A: {B: value}`."""
    assets = {fields.folded(name): name for name in names}
    listed: list[tuple[Sequence[Any], Any]]
    for key, value in pairs.items():
        if isinstance(value, Mapping):
            listed = [((key, other), entry) for other, entry in value.items()]
        elif fields.folded(key) == "default":
            continue
        else:
            parts = key if isinstance(key, tuple) else re.split(r" ?[,/] ?", fields.tidy(key))
            listed = [(parts if len(parts) == 2 else fields.tidy(key).split(), value)]
        for pair, entry in listed:
            if len(pair) != 2:
                raise InputError(f"correlation: {key!r} must name two assets, as in 'ACME, BOLT'")
            first, second = (asset_index(name, assets, "correlation") for name in pair)
            yield first, second, entry


def _matrix_entries(rows: Sequence[Any], d: int) -> Iterator[tuple[int, int, Any]]:
    if len(rows) != d or any(not isinstance(row, list | tuple) or len(row) != d for row in rows):
        raise InputError(f"correlation: a matrix needs {d} rows of {d}, in the order of the assets")
    return ((i, j, entry) for i, row in enumerate(rows) for j, entry in enumerate(row))
