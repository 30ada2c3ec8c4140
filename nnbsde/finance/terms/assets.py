"""Reads a contract's assets."""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from nnbsde.errors import FieldError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.dividends import Dividends, after_drop, read_dividends
from nnbsde.finance.terms.periods import RateCurve, read_periods, read_rates, stated_rates
from nnbsde.finance.terms.quanto import Quanto, read_quanto
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.surface.local import Surface
from nnbsde.spelling import unknown_name

MOST_ASSETS = 500  # more would let a mistaken file run for hours
_KEYS = "spot", "volatility", "dividend", "borrow", "cash_dividends", "start", "quanto"
_BANDS = "band", "relative_band"
_LARGEST_PLAIN_BAND = 0.5  # without a percent sign, a larger one was more likely meant as points


@dataclass(frozen=True)
class Asset:
    """`periods` lists (end, low, high), in order of time: the band of the market's control.

    That control is the volatility or, with a `surface`, its offset from the local volatility.
    """

    name: str
    spot: float
    start: float  # the spot when the trade was struck
    yields: RateCurve  # with any cost of borrowing it, which its holder earns likewise
    periods: tuple[tuple[float, float, float], ...]
    cash_dividends: Dividends
    surface: Surface | None = None
    is_relative: bool = False  # whether the offset is a share of the local volatility
    has_borrow: bool = False
    proportional_dividends: Dividends = ()
    quanto: Quanto | None = None

    @property
    def dividend_dates(self) -> list[float]:
        return sorted(t for t, _ in self.cash_dividends + self.proportional_dividends)

    @property
    def dates(self) -> set[float]:
        """On which its band, its yield or its own rate changes, or a dividend is paid."""
        curves = [self.yields, *([self.quanto.rates] if self.quanto else [])]
        ends = (end for curve in curves for end, _ in curve.periods)
        return {*ends, *(end for end, *_ in self.periods), *self.dividend_dates}

    def own_rates(self, rates: RateCurve) -> RateCurve:
        """Those of the currency in which it is quoted, if the trade's has these `rates`."""
        return self.quanto.rates if self.quanto else rates

    def carry(self, rates: RateCurve, t: float) -> float:
        """The rate at which its forward grows from `t` on, in its own currency."""
        return self.own_rates(rates).at(t) - self.yields.at(t)

    def after_dividend(self, t: float, spots: Any) -> Any:
        share_left = 1 - dict(self.proportional_dividends).get(t, 0.0)
        return after_drop(spots, share_left, dict(self.cash_dividends).get(t, 0.0))

    def period_at(self, t: float) -> int:
        """The index of the period in force from `t` on."""
        return min(bisect_right([end for end, *_ in self.periods], t), len(self.periods) - 1)

    def band(self, t: float) -> tuple[float, float]:
        return self.periods[self.period_at(t)][1:]

    def until(self, end: float) -> "Asset":
        """Without the dividends that come later."""
        cash, shares = (
            tuple(each for each in dividends if each[0] <= end)
            for dividends in (self.cash_dividends, self.proportional_dividends)
        )
        return replace(self, cash_dividends=cash, proportional_dividends=shares)

    def without_band(self) -> "Asset":
        """At its surface itself."""
        return replace(self, periods=((math.inf, 0.0, 0.0),))

    def volatility(self, local: Any, control: float) -> Any:
        """Where the surface has the `local` volatilities."""
        return (local + control * (local if self.is_relative else 1)).clip(min=0)

    def variance(self, start: float, end: float, level: float, moneyness: float = 0.0) -> float:
        """Total variance between two dates, with volatility at `level` (0 to 1) of its band.

        With a surface it is that of a spot which keeps this `moneyness`, and so is only a scale.
        """
        total = 0.0
        for until, low, high in self.periods:
            span, sigma = max(0.0, min(until, end) - start), low + level * (high - low)
            if self.surface and span:
                local = self.surface.volatility(start, start + span, moneyness)
                sigma = float(self.volatility(local, sigma))
            total, start = total + sigma**2 * span, start + span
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
            "assets",
            " must map names to terms, as in ACME: {spot: 90, volatility: 0.2}, "
            "or list those of a market: FILE",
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
    terms = asset_keys(name, terms)
    spot = read_price(terms["spot"], f"assets.{name}.spot", reading)
    if "start" not in terms:
        return spot, spot
    start = read_price(reading.resolved(terms["start"]), f"assets.{name}.start", reading)
    reading.weigh_level(start, f"assets.{name}.start", spot, "as it is the spot at the start")
    return spot, start


def has_start(terms: Any) -> bool:
    return "start" in asset_keys("", terms)


def has_implied_dividend(terms: Any) -> bool:
    """It is then read as none, until the quotes are known."""
    return fields.folded(asset_keys("", terms).get("dividend")) == "implied"


def stated_surface(name: str, terms: Any) -> dict[str, Any] | None:
    """The keys under `volatility`, if it has any."""
    if not isinstance(stated := asset_keys(name, terms)["volatility"], Mapping):
        return None
    field = f"assets.{name}.volatility"
    stated = fields.mapping(stated, field, ("surface", *_BANDS), ("surface",))
    if all(key in stated for key in _BANDS):
        raise FieldError(field, f": give {' or '.join(_BANDS)}, and not both")
    return stated


def read_asset(name: str, terms: Any, start: float, maturity: float, reading: Reading) -> Asset:
    """Any surface is still to be fitted, and so keeps the cash dividends after `maturity`."""
    field, terms, around = f"assets.{name}", asset_keys(name, terms), stated_surface(name, terms)

    def band(stated: Any) -> tuple[float, float]:
        low, high = reading.volatility(stated, f"{field}.volatility")
        if low < 0:
            raise FieldError(f"{field}.volatility", " must not be negative")
        return low, high

    spot = read_price(terms["spot"], f"{field}.spot", reading)
    dividend = 0 if has_implied_dividend(terms) else terms.get("dividend", 0)
    yields = read_rates(dividend, f"{field}.dividend", "a yield", maturity, reading)
    if "borrow" in terms:
        if has_implied_dividend(terms):
            raise FieldError(f"{field}.borrow", " is part of an implied dividend already; drop it")
        borrow = read_rates(terms["borrow"], f"{field}.borrow", "a borrow cost", maturity, reading)
        yields = yields.plus(borrow)
    is_relative = _BANDS[1] in (around or ())
    if around:
        where = f"{field}.volatility.{_BANDS[is_relative]}"
        offsets = partial(_offsets, field=where, is_relative=is_relative)
        periods = read_periods(
            around.get(_BANDS[is_relative], 0), where, offsets, maturity, reading
        )
    else:
        periods = read_periods(terms["volatility"], f"{field}.volatility", band, maturity, reading)
    paid, last = terms.get("cash_dividends", []), math.inf if around else maturity
    cash, shares = read_dividends(paid, f"{field}.cash_dividends", spot, last, reading)
    bands, quanto = tuple((end, *ends) for end, ends in periods), None
    if "quanto" in terms:
        quanto = read_quanto(terms["quanto"], f"{field}.quanto", maturity, reading)
    return Asset(
        name, spot, start, yields, bands, cash, None, is_relative, "borrow" in terms, shares, quanto
    )


def _offsets(stated: Any, field: str, is_relative: bool) -> tuple[float, float]:
    """From one number for both ways, or from [down, up] with their signs."""
    low, high = numbers.band(stated, field, _LARGEST_PLAIN_BAND)
    low = low if isinstance(stated, list) and len(stated) == 2 else 0.0 - high
    if low > 0 or high < 0:
        raise FieldError(
            field, " must hold the surface; write 3% for both ways, or the signs, as in [-2%, 4%]"
        )
    if is_relative and low < -1:
        raise FieldError(field, " must not reach below -100%; write it like [-100%, 150%]")
    return low, high


def with_surface(asset: Asset, terms: Any, surface: Surface) -> tuple[Asset, dict[str, Any]]:
    """The asset, and its `terms` with the surface written out, so that it needs no file again."""
    volatility = (stated_surface(asset.name, terms) or {}) | {"surface": surface.stated()}
    stated = asset_keys(asset.name, terms) | {"volatility": volatility}
    return replace(asset, surface=surface), stated


def with_yields(asset: Asset, terms: Any, yields: RateCurve) -> tuple[Asset, dict[str, Any]]:
    """The asset, and its `terms` with the yields written out, so that it needs no chain again."""
    stated = asset_keys(asset.name, terms) | {"dividend": stated_rates(yields, "dividend")}
    rounded = read_rates(stated["dividend"], "dividend", "a yield", 0, Reading(None))
    return replace(asset, yields=rounded), stated


def asset_keys(name: str, terms: Any, required: Sequence[str] = _KEYS[:2]) -> dict[str, Any]:
    return fields.mapping(terms, f"assets.{name}", _KEYS, required)


def with_starts(assets: Any, start: Any) -> Any:
    """The stated `assets`, with the trade's `start` written under each that it names."""
    if start is None:
        return assets
    names, terms = asset_names(assets), list(assets.values())
    for i, level in by_asset(start, names, "start").items():
        if "start" in (own := asset_keys(names[i], terms[i])):
            raise FieldError("start", f": assets.{names[i]} has a start too; keep one")
        terms[i] = own | {"start": level}
    return dict(zip(assets, terms, strict=True))


def by_asset(stated: Any, names: Sequence[str], field: str) -> dict[int, Any]:
    """From a mapping by name or, if there is one asset, from its value alone."""
    if not isinstance(stated, Mapping) and len(names) > 1:
        raise FieldError(field, f" must name its assets, as in {{{names[0]}: 100}}")
    known = {fields.folded(name): name for name in names}
    given = stated if isinstance(stated, Mapping) else {names[0]: stated}
    found = {asset_index(name, known, field): value for name, value in given.items()}
    if len(found) < len(given):
        raise FieldError(field, " names an asset twice (letter case does not count); keep one")
    return found


def read_price(value: Any, field: str, reading: Reading) -> float:
    if not 1e-9 <= (price := reading.spot(value, field)) <= 1e12:
        raise FieldError(field, f" must be positive, from 1e-9 to 1e12, not {price:g}")
    return price
