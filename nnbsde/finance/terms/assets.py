"""Reads a contract's assets."""

from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from nnbsde.errors import FieldError
from nnbsde.finance.terms import fields
from nnbsde.finance.terms.periods import RateCurve, read_periods, read_rates, stated_rates
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.times import MOST_DATES
from nnbsde.spelling import unknown_name

MOST_ASSETS = 500  # more would let a mistaken file run for hours


@dataclass(frozen=True)
class Asset:
    """`periods` lists (end, lowest volatility, highest volatility), in order of time."""

    name: str
    spot: float
    start: float  # the spot when the trade was struck
    yields: RateCurve
    periods: tuple[tuple[float, float, float], ...]
    cash_dividends: tuple[tuple[float, float], ...]  # (date, amount), after today

    @property
    def dates(self) -> set[float]:
        """On which its band or its yield changes, or a dividend is paid."""
        return {t for t, *_ in (*self.periods, *self.yields.periods, *self.cash_dividends)}

    def period_at(self, t: float) -> int:
        """The index of the period in force from `t` on."""
        return min(bisect_right([end for end, *_ in self.periods], t), len(self.periods) - 1)

    def band(self, t: float) -> tuple[float, float]:
        return self.periods[self.period_at(t)][1:]

    def until(self, end: float) -> "Asset":
        """Without the dividends that come later."""
        return replace(self, cash_dividends=tuple(d for d in self.cash_dividends if d[0] <= end))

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
        raise FieldError(field, f": {unknown_name('asset', name, assets.values())}")
    return list(assets).index(key)


def asset_names(assets: Any) -> list[str]:
    if not isinstance(assets, Mapping) or not assets:
        raise FieldError(
            "assets", " must map names to terms, as in ACME: {spot: 90, volatility: 0.2}"
        )
    if len(assets) > MOST_ASSETS:
        raise FieldError("assets", f": {len(assets)} are over the limit of {MOST_ASSETS}")
    names: dict[str, str] = {}
    for name in (fields.tidy(key).strip("`") for key in assets):
        if not name or not name.isprintable() or len(name) > 100:
            raise FieldError("assets", f": {fields.shown(name)} is no name of 1 to 100 characters")
        if fields.folded(name) in names:
            raise FieldError("assets", f": {name!r} is given twice (letter case does not count)")
        names[fields.folded(name)] = name
    return list(names.values())


def read_spot(name: str, terms: Any, reading: Reading) -> tuple[float, float]:
    """And the start. They come first: a book's strikes need them, and it may set the maturity."""
    terms = _terms(name, terms)
    spot = _price(terms["spot"], f"assets.{name}.spot", reading)
    if "start" not in terms:
        return spot, spot
    start = _price(terms["start"], f"assets.{name}.start", reading)
    reading.weigh_level(start, f"assets.{name}.start", spot, "as it is the spot at the start")
    return spot, start


def has_start(terms: Any) -> bool:
    return "start" in _terms("", terms)


def has_implied_dividend(terms: Any) -> bool:
    """It is then read as none, until the quotes are known."""
    return fields.folded(_terms("", terms).get("dividend")) == "implied"


def read_asset(name: str, terms: Any, start: float, maturity: float, reading: Reading) -> Asset:
    field, terms = f"assets.{name}", _terms(name, terms)

    def band(stated: Any) -> tuple[float, float]:
        low, high = reading.volatility(stated, f"{field}.volatility")
        if low < 0:
            raise FieldError(f"{field}.volatility", " must not be negative")
        return low, high

    spot = _price(terms["spot"], f"{field}.spot", reading)
    dividend = 0 if has_implied_dividend(terms) else terms.get("dividend", 0)
    yields = read_rates(dividend, f"{field}.dividend", "a yield", maturity, reading)
    periods = read_periods(terms["volatility"], f"{field}.volatility", band, maturity, reading)
    cash = terms.get("cash_dividends", [])
    cash = _cash_dividends(cash, f"{field}.cash_dividends", spot, maturity, reading)
    return Asset(name, spot, start, yields, tuple((end, *ends) for end, ends in periods), cash)


def with_yields(asset: Asset, terms: Any, yields: RateCurve) -> tuple[Asset, dict[str, Any]]:
    """The asset, and its `terms` with the yields written out, so that it needs no chain again."""
    stated = _terms(asset.name, terms) | {"dividend": stated_rates(yields, "dividend")}
    rounded = read_rates(stated["dividend"], "dividend", "a yield", 0, Reading(None))
    return replace(asset, yields=rounded), stated


def _terms(name: str, terms: Any) -> dict[str, Any]:
    keys = ("spot", "volatility", "dividend", "cash_dividends", "start")
    return fields.mapping(terms, f"assets.{name}", keys, keys[:2])


def _price(value: Any, field: str, reading: Reading) -> float:
    if not 1e-9 <= (price := reading.spot(value, field)) <= 1e12:
        raise FieldError(field, f" must be positive, from 1e-9 to 1e12, not {price:g}")
    return price


def _cash_dividends(
    stated: Any, field: str, spot: float, maturity: float, reading: Reading
) -> tuple[tuple[float, float], ...]:
    entries = [stated] if isinstance(stated, Mapping) else stated
    if not isinstance(entries, list | tuple) or len(entries) > MOST_DATES:
        raise FieldError(field, " must be a list such as [{date: 6M, amount: 3}]")
    found: dict[float, float] = {}
    for number, entry in enumerate(entries, 1):
        where = f"{field}[{number}]"
        entry = fields.mapping(entry, where, ("date", "amount"), ("date", "amount"))
        t = reading.signed_time(entry["date"], f"{where}.date")
        if t in found:
            raise FieldError(f"{where}.date", " is given twice; add the two amounts up")
        found[t] = reading.spot(entry["amount"], f"{where}.amount")
        if not 0 <= found[t] < spot:
            raise FieldError(
                f"{where}.amount",
                f" must lie from 0 to below the spot of {spot:g}, not {found[t]:g}; check its unit",
            )
        if t > maturity:
            late = reading.moment(t)
            reading.doubt("dividend", f"{where}.date: {late} is after maturity, so it is left out.")
    reading.note(f"{field} taken as paid already", [reading.moment(t) for t in found if t <= 0])
    return tuple(sorted((t, amount) for t, amount in found.items() if 0 < t <= maturity and amount))
