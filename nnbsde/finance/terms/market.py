"""A market as data that can be changed, and a trade stated again in another market."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np

from nnbsde.finance.terms.assets import Asset, asset_keys
from nnbsde.finance.terms.black import growth
from nnbsde.finance.terms.contract import Terms
from nnbsde.finance.terms.correlation import CorrelationBands
from nnbsde.finance.terms.fields import tidy
from nnbsde.finance.terms.market_file import MARKET_KEYS
from nnbsde.finance.terms.numbers import as_exact_percent
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.quanto import Quanto
from nnbsde.finance.terms.reading import Parameter
from nnbsde.finance.terms.times import DAYS_A_YEAR, after_days


@dataclass(frozen=True)
class MarketData:
    valuation_date: date | None
    rates: RateCurve
    assets: list[Asset]
    correlation: CorrelationBands
    history: list[Any]  # as it is stated. Today's fixings are in it, so a shock leaves them alone.

    @classmethod
    def of(cls, terms: Terms) -> "MarketData":
        spots = {str(terms.valuation_date): {asset.name: asset.spot for asset in terms.assets}}
        history = [spots, terms.stated.get("history", {})] if terms.valuation_date else []
        return cls(terms.valuation_date, terms.rates, terms.assets, terms.correlation, history)

    def with_asset(self, index: int, **changes: Any) -> "MarketData":
        assets = list(self.assets)
        assets[index] = replace(assets[index], **changes)
        return replace(self, assets=assets)

    def with_spot(self, index: int, spot: float) -> "MarketData":
        """A local volatility stays the same function of the spot."""
        asset = self.assets[index]
        surface = asset.surface and asset.surface.moved(0.0, math.log(asset.spot / spot))
        return self.with_asset(index, spot=spot, surface=surface)

    def with_volatility_shift(self, index: int, size: float) -> "MarketData":
        """Of both ends of each flat band."""
        bands = self.assets[index].periods
        periods = tuple((end, low + size, high + size) for end, low, high in bands)
        return self.with_asset(index, periods=periods)

    def with_correlation_shift(self, size: float, pairs: Sequence[tuple[int, int]]) -> "MarketData":
        shifts = np.zeros_like(self.correlation.low)
        for i, j in pairs:
            shifts[i, j] = shifts[j, i] = size
        bands = CorrelationBands(self.correlation.low + shifts, self.correlation.high + shifts)
        return replace(self, correlation=bands)

    def with_rate_shift(self, size: float) -> "MarketData":
        return replace(self, rates=self.rates.shifted(size))

    def with_yield_shift(self, index: int, size: float) -> "MarketData":
        return self.with_asset(index, yields=self.assets[index].yields.shifted(size))

    def with_cash_dividends_scaled(self, index: int, share: float) -> "MarketData":
        asset = self.assets[index]
        cash, shares = (
            tuple((t, (1 + share) * size) for t, size in dividends)
            for dividends in (asset.cash_dividends, asset.proportional_dividends)
        )
        return self.with_asset(index, cash_dividends=cash, proportional_dividends=shares)

    def with_quanto_shift(self, index: int, key: str, size: float) -> "MarketData":
        """`key` is "rate", "volatility" or "correlation"."""
        quanto = self.assets[index].quanto
        assert quanto
        low, high = quanto.correlation
        changed = {
            "rate": replace(quanto, rates=quanto.rates.shifted(size)),
            "volatility": replace(quanto, volatility=quanto.volatility + size),
            "correlation": replace(quanto, correlation=(low + size, high + size)),
        }
        return self.with_asset(index, quanto=changed[key])

    def on(self, day: date) -> "MarketData":
        """On a later day, if the spots stand still, and all else comes as this market has it."""
        assert self.valuation_date
        if not (days := (day - self.valuation_date).days):
            return self
        rates, assets = _later_rates(self.rates, days), self.assets
        assets = [_later_asset(asset, self.rates, days) for asset in assets]
        return replace(self, valuation_date=day, rates=rates, assets=assets)

    def stated(self) -> dict[str, Any]:
        """The keys of a market file."""
        return {
            "valuation_date": self.valuation_date,
            "rate": _stated_rates(self.rates, "rate"),
            "assets": {asset.name: _stated_asset(asset) for asset in self.assets},
            "correlation": self.correlation.stated(),
            "history": self.history,
        }


def trade_of(terms: Terms) -> dict[str, Any]:
    """The keys that state the same trade in any market, on any later day. It has no quotes."""
    own = {k: v for k, v in terms.stated.items() if k not in (*MARKET_KEYS, "quotes", "solve_for")}
    names, day = [asset.name for asset in terms.assets], terms.trade_date or terms.valuation_date
    if "trades" in own:  # each is stated in this way already
        return own | {"assets": names}
    keys = map(asset_keys, names, terms.stated["assets"].values())
    return own | {
        "assets": names,
        "start": {a.name: k.get("start", a.start) for a, k in zip(terms.assets, keys, strict=True)},
        "trade_spots": dict(zip(names, terms.trade_spots, strict=True)),
        "trade_date": day,
    }


def with_parameter(stated: Mapping[str, Any], parameter: Parameter, value: float) -> dict[str, Any]:
    """It then has nothing to solve for."""
    others = {k: v for k, v in stated["parameters"].items() if tidy(k) != parameter.name}
    parameters = others | {parameter.name: parameter.stated(value)}
    return {**stated, "parameters": parameters, "solve_for": None}


def _later(periods: Iterable[tuple[Any, ...]], days: int) -> tuple[Any, ...]:
    """Those that end after so many days, with their ends counted from then."""
    moved = ((after_days(end * DAYS_A_YEAR - days), *rest) for end, *rest in periods)
    return tuple(period for period in moved if period[0] > 0)


def _later_rates(curve: RateCurve, days: int) -> RateCurve:
    return RateCurve(_later(curve.extended().periods, days))


def _later_asset(asset: Asset, rates: RateCurve, days: int) -> Asset:
    t, quanto = after_days(days), asset.quanto
    return replace(
        asset,
        yields=_later_rates(asset.yields, days),
        periods=_later(asset.periods, days),
        cash_dividends=_later(asset.cash_dividends, days),
        proportional_dividends=_later(asset.proportional_dividends, days),
        quanto=quanto and replace(quanto, rates=_later_rates(quanto.rates, days)),
        surface=asset.surface and asset.surface.moved(t, math.log(growth(asset, rates, 0, t))),
    )


def _until(end: float) -> dict[str, str]:
    return {} if math.isinf(end) else {"until": f"{end:.12f}Y"}


def _stated_rates(curve: RateCurve, key: str) -> list[dict[str, str]]:
    return [{key: as_exact_percent(rate)} | _until(end) for end, rate in curve.periods]


def _stated_asset(asset: Asset) -> dict[str, Any]:
    key = "relative_band" if asset.is_relative else "band" if asset.surface else "volatility"
    bands = [{key: list(map(as_exact_percent, band))} | _until(end) for end, *band in asset.periods]
    paid = [
        *asset.cash_dividends,
        *((t, as_exact_percent(s)) for t, s in asset.proportional_dividends),
    ]
    return {
        "spot": asset.spot,
        "volatility": {"surface": asset.surface.stated(), key: bands} if asset.surface else bands,
        "dividend": _stated_rates(asset.yields, "dividend"),
        "cash_dividends": [{"date": f"{t:.12f}Y", "amount": size} for t, size in paid],
    } | ({"quanto": _stated_quanto(asset.quanto)} if asset.quanto else {})


def _stated_quanto(quanto: Quanto) -> dict[str, Any]:
    return {
        "rate": _stated_rates(quanto.rates, "rate"),
        "volatility": as_exact_percent(quanto.volatility),
        "correlation": list(quanto.correlation),
    }
