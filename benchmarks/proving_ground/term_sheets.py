"""Calls, windows, stepping levels, dividends in proportion, quantos and continuous statistics."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.interpolate import PchipInterpolator
from scipy.stats import norm

from proving_ground.case import Case, Truth, log_uniform, rounded
from proving_ground.contracts import (
    SIDES,
    contract_case,
    drawn_asset,
    drawn_dates,
    drawn_level,
    drawn_payoff,
    drawn_rate,
    index_of,
)
from proving_ground.implicit_grid import Array, Index, Trade, price

_POINTS, _REACH = 400_001, 10  # of a quadrature, and its deviations


class _Sheet(NamedTuple):
    """Each feature changes the grid's trade, and says the same in the contract's `terms`."""

    index: Index
    trade: Trade
    terms: dict[str, Any]

    @property
    def size(self) -> float:
        return self.index.spot * self.index.deviation(self.trade.maturity)


def term_sheets(rng: Generator) -> Case:
    maturity, rate = rounded(log_uniform(rng, 1 / 12, 5)), drawn_rate(rng)
    asset = drawn_asset(rng, rounded(log_uniform(rng, 1, 5000)))
    terms = {"maturity": maturity, "rate": rate, "assets": {"S": asset}}
    if rng.uniform() < 0.25:
        prices = (_lookback, _extreme, _average)[rng.integers(3)](rng, terms, asset)
        return contract_case(rng, terms, prices, 0.0)
    index = index_of([asset], rate, [1.0], asset["spot"])
    index = _quanto(rng, index, asset) if rng.uniform() < 0.35 else index
    payoff = drawn_payoff(rng, index.spot, index.deviation(maturity), farthest=2)
    terms["payoff"] = payoff.formula.format(S="S")
    sheet = _Sheet(index, Trade(maturity, payoff.function, list(payoff.levels)), terms)
    _FEATURES[rng.integers(len(_FEATURES))](rng, sheet)
    return contract_case(rng, terms, {side: price(index, sheet.trade, side) for side in SIDES}, 0.0)


def _quanto(rng: Generator, index: Index, asset: dict[str, Any]) -> Index:
    own_rate, volatility = drawn_rate(rng), round(rng.uniform(0.05, 0.3), 3)
    low, high = np.sort(rng.uniform(-0.9, 0.9, 2)).round(2).tolist()
    high = high if rng.uniform() < 0.7 else low
    asset["quanto"] = {"rate": own_rate, "volatility": volatility, "correlation": [low, high]}
    dividends = index.dividends + index.rate - own_rate
    return replace(index, dividends=dividends, quanto=(low * volatility, high * volatility))


def _window(rng: Generator, trade: Trade) -> str:
    start, end = (rounded(trade.maturity * rng.uniform(*s)) for s in ((0.1, 0.5), (0.55, 0.95)))
    words, trade.window = (
        (f"from {start}", (start, math.inf)),
        (f"to {end}", (0.0, end)),
        (f"from {start} to {end}", (start, end)),
    )[rng.integers(3)]
    return words


def _late_exercise(rng: Generator, sheet: _Sheet) -> None:
    sheet.trade.is_american = True
    sheet.terms["exercise"] = f"american {_window(rng, sheet.trade)}"


def _window_barrier(rng: Generator, sheet: _Sheet) -> None:
    index, trade, terms = sheet
    (way, trade.barrier), window = drawn_level(rng, index, trade), _window(rng, trade)
    kind = ("knock_out", "knock_in", "touched")[rng.integers(3)]
    trade.knocks_in = kind != "knock_out"
    if kind == "touched":
        sign = ">=" if way == "above" else "<="
        terms["payoff"] += f" * touched(S {sign} {trade.barrier} {window})"
    else:
        terms[kind] = {way: trade.barrier, "watch": f"continuous {window}"}


def _stepping_barrier(rng: Generator, sheet: _Sheet) -> None:
    index, trade, terms = sheet
    (way, trade.barrier), dates = drawn_level(rng, index, trade), drawn_dates(rng, trade)[:3]
    powers = rng.uniform(0.6, 1.5, len(dates))
    levels = [rounded(index.spot * (trade.barrier / index.spot) ** power) for power in powers]
    trade.steps, trade.knocks_in = dict(zip(dates, levels, strict=True)), rng.uniform() < 0.4
    trade.levels += levels
    ends = [*({"until": t} for t in dates), {}]
    periods = [{way: a} | end for a, end in zip([trade.barrier, *levels], ends, strict=True)]
    terms["knock_in" if trade.knocks_in else "knock_out"] = {way: periods}


def _call(rng: Generator, sheet: _Sheet, is_american: bool = False) -> None:
    """The issuer saves the coupons, which are paid above a level."""
    index, trade, terms = sheet
    (_, level), dates = drawn_level(rng, index, trade), drawn_dates(rng, trade)
    coupon = rounded(sheet.size * log_uniform(rng, 0.02, 0.5) / len(dates))
    scale = price(index, trade, "upper").value + coupon * len(dates) / 2
    cost, trade.is_american = rounded(scale * rng.uniform(0.8, 2)), is_american

    def event(s: Array, v: Array) -> Array:
        called = np.maximum(cost, trade.payoff(s)) if is_american else cost
        return np.minimum(v, called) + coupon * (s > level)

    trade.events = dict.fromkeys(dates, event)
    terms["events"] = [{"dates": dates, "when": f"S > {level}", "pay": coupon}]
    terms["callable"] = {"dates": dates, "pay": cost}
    terms["exercise"] = "american" if is_american else "european"


def _convertible(rng: Generator, sheet: _Sheet) -> None:
    _call(rng, sheet, is_american=True)


def _step_down(rng: Generator, sheet: _Sheet) -> None:
    index, trade, terms = sheet
    dates, amount = drawn_dates(rng, trade)[:6], rounded(sheet.size * log_uniform(rng, 0.1, 1))
    falls = np.linspace(rng.uniform(0, 0.5), -rng.uniform(0, 0.5), len(dates))
    levels = [rounded(index.spot + fall * sheet.size / 2) for fall in falls]
    trade.levels += levels
    for t, level in zip(dates, levels, strict=True):
        trade.events[t] = lambda s, v, level=level: np.where(s > level, amount, v)
    event = {"dates": dates, "levels": levels, "when": "S > level", "pay": amount, "end": True}
    terms["events"] = [event]


def _dividends(rng: Generator, sheet: _Sheet) -> None:
    _, trade, terms = sheet
    dates, share = drawn_dates(rng, trade)[-2:], round(rng.uniform(0.005, 0.08), 4)
    trade.levels += [level / (1 - share) for level in trade.levels]
    trade.events = dict.fromkeys(dates, lambda s, v: PchipInterpolator(s, v)(s * (1 - share)))
    paid = [{"date": t, "amount": f"{100 * share:g}%"} for t in dates]
    terms["assets"]["S"]["cash_dividends"] = paid


_FEATURES = _late_exercise, _window_barrier, _window_barrier, _stepping_barrier, _call, _call
_FEATURES += _convertible, _step_down, _dividends

# Each statistic adds its terms, and returns its price on each side.


def _lookback(rng: Generator, terms: dict[str, Any], asset: dict[str, Any]) -> dict[str, Truth]:
    """It is convex, and so takes an end of its band."""
    way = int(rng.choice([-1, 1]))
    terms["fixings"] = "continuous"
    terms["payoff"] = "running_max(S) - S" if way > 0 else "S - running_min(S)"
    forward = asset["spot"] * math.exp((terms["rate"] - asset["dividend"]) * terms["maturity"])
    laws = (_law_of_extreme(terms, asset, sigma, way) for sigma in asset["volatility"][::-1])
    prices = (_mean(terms, way * (extremes - forward), chances) for extremes, chances in laws)
    return dict(zip(SIDES, prices, strict=True))


def _extreme(rng: Generator, terms: dict[str, Any], asset: dict[str, Any]) -> dict[str, Truth]:
    way, sigma = int(rng.choice([-1, 1])), asset["volatility"][1]
    law = _law_of_extreme(terms, asset, sigma, way)
    return _known(rng, terms, asset, "running_max(S)" if way > 0 else "running_min(S)", *law)


def _average(rng: Generator, terms: dict[str, Any], asset: dict[str, Any]) -> dict[str, Truth]:
    """A geometric average is log-normal."""
    sigma, maturity = asset["volatility"][1], terms["maturity"]
    edges = np.linspace(-_REACH, _REACH, _POINTS)
    drift = (terms["rate"] - asset["dividend"] - sigma**2 / 2) * maturity / 2
    logs = drift + sigma * (maturity / 3) ** 0.5 * (edges[1:] + edges[:-1]) / 2
    law = asset["spot"] * np.exp(logs), np.diff(norm.cdf(edges))
    return _known(rng, terms, asset, "exp(running_average(log(S)))", *law)


def _known(
    rng: Generator,
    terms: dict[str, Any],
    asset: dict[str, Any],
    statistic: str,
    values: Array,
    chances: Array,
) -> dict[str, Truth]:
    """Any payoff of a statistic whose law is known at the top of the band."""
    mean = float(values @ chances)
    payoff = drawn_payoff(rng, mean, math.sqrt(np.log(values / mean) ** 2 @ chances), farthest=2)
    terms |= {"fixings": "continuous", "payoff": payoff.formula.format(S=statistic)}
    asset["volatility"] = asset["volatility"][1]
    return dict.fromkeys(SIDES, _mean(terms, payoff.function(values), chances))


def _law_of_extreme(
    terms: dict[str, Any], asset: dict[str, Any], sigma: float, way: int
) -> tuple[Array, Array]:
    """Values with their chances, by the reflection principle."""
    maturity = terms["maturity"]
    drift, deviation = (
        way * (terms["rate"] - asset["dividend"] - sigma**2 / 2),
        sigma * maturity**0.5,
    )
    edges = np.linspace(0, _REACH * deviation + abs(drift) * maturity, _POINTS)
    reflected = 2 * drift * edges / sigma**2 + norm.logcdf((-edges - drift * maturity) / deviation)
    below = norm.cdf((edges - drift * maturity) / deviation) - np.exp(reflected)
    return asset["spot"] * np.exp(way * (edges[1:] + edges[:-1]) / 2), np.diff(below)


def _mean(terms: dict[str, Any], paid: Array, chances: Array) -> Truth:
    discount = math.exp(-terms["rate"] * terms["maturity"])
    largest_cell = float(np.abs(paid * chances).max())
    return Truth(discount * float(paid @ chances), discount * largest_cell)
