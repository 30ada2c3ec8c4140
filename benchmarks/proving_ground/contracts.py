"""Contracts on one asset, and on many whose value follows from one-asset values."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from proving_ground.case import Case, Truth, count_between, log_uniform, rounded
from proving_ground.implicit_grid import Array, Index, Trade, price, sum_of

SIDES = ("upper", "lower")
_UNLIKE_LEGS = 3  # among many assets, since each needs a grid of its own


class Payoff(NamedTuple):
    formula: str  # of {S}
    function: Callable[[Array], Array]
    levels: list[float]


def drawn_payoff(rng: Generator, spot: float, deviation: float, farthest: float = 5) -> Payoff:
    """Never negative, and about as large as the spot times the deviation at most."""
    distance = rng.choice([-1, 1]) * farthest * rng.uniform() ** 2
    low = rounded(spot * math.exp(distance * deviation))
    width = spot * log_uniform(rng, 0.001, 0.3)
    middle, high, step = rounded(low + width / 2), rounded(low + width), rounded(spot * deviation)
    kinds = [
        Payoff(f"max({{S}} - {low}, 0)", lambda s: (s - low).clip(0), [low]),
        Payoff(f"max({low} - {{S}}, 0)", lambda s: (low - s).clip(0), [low]),
        Payoff(f"{step} * ({{S}} > {low})", lambda s: step * (s > low), [low]),
        Payoff(f"{step} * ({{S}} < {low})", lambda s: step * (s < low), [low]),
        Payoff(
            f"(min(max({{S}}, {low}), {high}) - {low})",
            lambda s: s.clip(low, high) - low,
            [low, high],
        ),
        Payoff(
            f"max(min({{S}} - {low}, {high} - {{S}}), 0)",
            lambda s: np.minimum(s - low, high - s).clip(0),
            [low, middle, high],
        ),
        Payoff(
            f"{step} * ({low} < {{S}} < {high})",
            lambda s: step * ((low < s) & (s < high)),
            [low, high],
        ),
    ]
    return kinds[rng.integers(len(kinds))]


def one_asset(rng: Generator) -> Case:
    maturity, rate = rounded(log_uniform(rng, 1 / 365, 10)), drawn_rate(rng)
    asset = drawn_asset(rng, rounded(log_uniform(rng, 1, 5000)))
    index = index_of([asset], rate, [1.0], asset["spot"])
    payoff = drawn_payoff(rng, index.spot, index.deviation(maturity))
    notional = rounded(10 ** rng.uniform(-3, 7))
    terms = {"maturity": maturity, "rate": rate, "assets": {"S": asset}}
    trade = Trade(maturity, payoff.function, list(payoff.levels))
    feature = FEATURES[rng.integers(len(FEATURES))]
    terms |= feature(rng, index, trade, notional)
    terms["payoff"] = f"{notional} * {payoff.formula.format(S='S')}"
    prices = {side: Truth(*(notional * x for x in price(index, trade, side))) for side in SIDES}
    principal = 0.0
    if feature in (_plain, _coupons) and rng.uniform() < 0.5:
        principal = rounded(notional * index.spot)
        terms["payoff"] = f"{principal} + {terms['payoff']}"
    return contract_case(rng, terms, prices, principal * math.exp(-rate * maturity))


def many_assets(rng: Generator) -> Case:
    maturity, rate = rounded(log_uniform(rng, 1 / 12, 5)), drawn_rate(rng)
    reduction = (_on_an_index, _sum_of_legs, _product_of_digitals)[rng.integers(3)]
    assets, formula, prices = reduction(rng, count_between(rng, 2, 30), maturity, rate)
    named = {f"S{i}": asset for i, asset in enumerate(assets)}
    terms = {"maturity": maturity, "rate": rate, "assets": named, "payoff": formula}
    if reduction is _sum_of_legs:  # a sum has no cross gamma
        terms["correlation"] = rounded(rng.uniform(0, 0.8))
    return contract_case(rng, terms, prices, 0.0)


def contract_case(
    rng: Generator, terms: dict[str, Any], prices: dict[str, Truth], principal: float
) -> Case:
    """A bid may be nearly zero, so a tenth of the ask less the bid is always at risk."""
    side = SIDES[rng.integers(2)]
    value, error = prices[side]
    at_risk = max(value, (prices["upper"].value - prices["lower"].value) / 10)
    if not at_risk > 10 * error:  # worthless, as is a call that knocks out below its strike
        raise WorthlessError
    return Case("nnbsde.Contract", terms, side, Truth(value + principal, error), at_risk)


class WorthlessError(Exception):
    """The grid cannot tell this draw's value from zero, so another is drawn."""


def drawn_rate(rng: Generator) -> float:
    return round(rng.uniform(-0.01, 0.08), 4)


def drawn_asset(rng: Generator, spot: float) -> dict[str, Any]:
    low = round(log_uniform(rng, 0.08, 0.35), 3)
    band = [low, round(low * rng.uniform(1.1, 2.2), 3)]
    return {"spot": spot, "volatility": band, "dividend": round(rng.uniform(0, 0.04), 4)}


def index_of(assets: list[dict[str, Any]], rate: float, weights: list[float], spot: float) -> Index:
    columns = (np.array([asset[key] for asset in assets]) for key in ("dividend", "volatility"))
    return Index(spot, rate, np.array(weights), *columns)


# Each feature changes the grid's trade, and returns the keys that say the same in a contract.


def _plain(rng: Generator, index: Index, trade: Trade, notional: float) -> dict[str, Any]:
    return {}


def _barrier(rng: Generator, index: Index, trade: Trade, notional: float) -> dict[str, Any]:
    way, trade.barrier = drawn_level(rng, index, trade)
    trade.knocks_in = bool(rng.uniform() < 0.4)
    return {"knock_in" if trade.knocks_in else "knock_out": {way: trade.barrier}}


def _dated_barrier(rng: Generator, index: Index, trade: Trade, notional: float) -> dict[str, Any]:
    (way, level), dates = drawn_level(rng, index, trade), drawn_dates(rng, trade)
    trade.events = dict.fromkeys(dates, lambda s, v: v * ((s < level) == (way == "above")))
    return {"knock_out": {way: level, "watch": dates}}


def _exercise(rng: Generator, index: Index, trade: Trade, notional: float) -> dict[str, Any]:
    if rng.uniform() < 0.6:
        trade.is_american = True
        return {"exercise": "american"}
    dates = drawn_dates(rng, trade)
    trade.events = dict.fromkeys(dates, lambda s, v: np.maximum(v, trade.payoff(s)))
    return {"exercise": dates}


def _coupons(
    rng: Generator, index: Index, trade: Trade, notional: float, ends: bool = False
) -> dict[str, Any]:
    (way, level), dates = drawn_level(rng, index, trade), drawn_dates(rng, trade)
    amount = rounded(index.spot * index.deviation(trade.maturity) * log_uniform(rng, 0.02, 1))

    def event(s: Array, v: Array) -> Array:
        return np.where((s > level) == (way == "above"), amount + v * (not ends), v)

    trade.events = dict.fromkeys(dates, event)
    when = f"S {'>' if way == 'above' else '<'} {level}"
    stated = {"dates": dates, "when": when, "pay": f"{notional} * {amount}"}
    return {"events": [stated | ({"end": True} if ends else {})]}


def _autocall(rng: Generator, index: Index, trade: Trade, notional: float) -> dict[str, Any]:
    return _coupons(rng, index, trade, notional, ends=True)


FEATURES = (_plain, _plain, _plain, _barrier, _barrier, _dated_barrier, _exercise, _exercise)
FEATURES += (_coupons, _autocall)


def drawn_level(rng: Generator, index: Index, trade: Trade) -> tuple[str, float]:
    distance = rng.choice([-1, 1]) * rng.uniform(0.2, 2) * index.deviation(trade.maturity)
    trade.levels.append(rounded(index.spot * math.exp(distance)))
    return "above" if distance > 0 else "below", trade.levels[-1]


def drawn_dates(rng: Generator, trade: Trade) -> list[float]:
    n = count_between(rng, 2, 12)
    return [rounded(trade.maturity * i / n) for i in range(1, n)]


# Each reduction returns the assets, the payoff, and its price on each side.


def _on_an_index(rng: Generator, d: int, maturity: float, rate: float) -> tuple:
    assets = [drawn_asset(rng, rounded(log_uniform(rng, 10, 500))) for _ in range(d)]
    weights = np.round(rng.uniform(0.5, 1.5, d) * rng.choice([-1, 1], d, p=[0.3, 0.7]) / d**0.5, 3)
    index = index_of(assets, rate, weights.tolist(), 100.0)
    payoff = drawn_payoff(rng, index.spot, index.deviation(maturity), farthest=2)
    logs = (f"{w} * log(S{i} / {assets[i]['spot']})" for i, w in enumerate(weights))
    trade = Trade(maturity, payoff.function, payoff.levels)
    formula = payoff.formula.format(S=f"(100 * exp({' + '.join(logs)}))")
    return assets, formula, {side: price(index, trade, side) for side in SIDES}


def _sum_of_legs(rng: Generator, d: int, maturity: float, rate: float) -> tuple:
    """No leg is negative, so `abs` changes nothing, except that the sum cannot be split."""

    def payoff(index: Index) -> Payoff:
        return drawn_payoff(rng, index.spot, index.deviation(maturity), farthest=2)

    assets, formulas, prices = _legs(rng, d, maturity, rate, payoff)
    return assets, f"abs({' + '.join(formulas)})", {side: sum_of(prices[side]) for side in SIDES}


def _product_of_digitals(rng: Generator, d: int, maturity: float, rate: float) -> tuple:
    """Each volatility moves only its own asset's chance, and so the product of the chances."""

    def digital(index: Index) -> Payoff:
        distance = rng.uniform(0.5, 1.2) * math.sqrt(math.log(d)) * index.deviation(maturity)
        level = rounded(index.spot * math.exp(-distance))
        return Payoff(f"({{S}} > {level})", lambda s: 1.0 * (s > level), [level])

    def product(legs: list[Truth]) -> Truth:
        value = 100 * math.prod(leg.value for leg in legs) * math.exp((d - 1) * rate * maturity)
        return Truth(value, value * sum(leg.error / leg.value for leg in legs))

    assets, formulas, prices = _legs(rng, d, maturity, rate, digital)
    return assets, f"100 * {' * '.join(formulas)}", {side: product(prices[side]) for side in SIDES}


def _legs(
    rng: Generator, d: int, maturity: float, rate: float, payoff_on: Callable[[Index], Payoff]
) -> tuple[list[dict[str, Any]], list[str], dict[str, list[Truth]]]:
    """Legs that are alike differ in their spots, so that the solver cannot tell."""
    kinds = []
    for _ in range(min(d, _UNLIKE_LEGS)):
        index = index_of([asset := drawn_asset(rng, 100.0)], rate, [1.0], 100.0)
        payoff = payoff_on(index)
        trade = Trade(maturity, payoff.function, payoff.levels)
        kinds.append((asset, payoff, {side: price(index, trade, side) for side in SIDES}))
    legs = [(*kinds[i % len(kinds)], round(log_uniform(rng, 0.2, 5), 2)) for i in range(d)]
    assets = [asset | {"spot": rounded(100 * unit)} for asset, _, _, unit in legs]
    formulas = [leg[1].formula.format(S=f"(S{i} / {leg[3]})") for i, leg in enumerate(legs)]
    return assets, formulas, {side: [leg[2][side] for leg in legs] for side in SIDES}
