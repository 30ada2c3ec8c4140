"""Contracts whose value lies where plain paths seldom go, or in what happens between two dates."""

import math
from typing import Any

from numpy.random import Generator

from proving_ground.case import Case, Truth, log_uniform, rounded
from proving_ground.contracts import SIDES, contract_case, drawn_asset, drawn_rate, index_of
from proving_ground.implicit_grid import Index, Trade, price

Drawn = tuple[dict[str, Any], dict[str, Truth]]


def hard_contracts(rng: Generator) -> Case:
    maturity, rate = rounded(log_uniform(rng, 1 / 52, 5)), drawn_rate(rng)
    asset = drawn_asset(rng, 100.0)
    kind = (_far_options, _power, _exercise_at_a_barrier, _twin_barriers)[rng.integers(4)]
    terms, prices = kind(rng, index_of([asset], rate, [1.0], 100.0), maturity, asset)
    terms = {"maturity": maturity, "rate": rate, "assets": {"S": asset}} | terms
    return contract_case(rng, terms, prices, 0.0)


def _on_the_grid(index: Index, trade: Trade) -> dict[str, Truth]:
    return {side: price(index, trade, side) for side in SIDES}


def _far_options(rng: Generator, index: Index, maturity: float, asset: dict[str, Any]) -> Drawn:
    """Beside a call, so many that they are worth about as much."""
    way, deviation = rng.choice([-1, 1]), index.deviation(maturity)
    strike = rounded(100 * math.exp(way * rng.uniform(3, 4.5) * deviation))
    one = price(index, Trade(maturity, lambda s: (way * (s - strike)).clip(0), [strike]), "upper")
    count = rounded(40 * deviation * log_uniform(rng, 0.3, 3) / one.value)
    trade = Trade(
        maturity, lambda s: (s - 100).clip(0) + count * (way * (s - strike)).clip(0), [100, strike]
    )
    payoff = f"max(S - 100, 0) + {count} * max({way} * (S - {strike}), 0)"
    return {"payoff": payoff}, _on_the_grid(index, trade)


def _power(rng: Generator, index: Index, maturity: float, asset: dict[str, Any]) -> Drawn:
    """It is convex, so each side has one end of the band."""
    power = round(rng.choice([-1, 1]) * (1 + rng.uniform(1, 3) / index.deviation(maturity)), 2)
    growth = power * (index.rate - asset["dividend"]) - index.rate
    prices = (
        Truth(math.exp((growth + power * (power - 1) * sigma**2 / 2) * maturity))
        for sigma in asset["volatility"][::-1]
    )
    return {"payoff": f"(S / 100) ** ({power})"}, dict(zip(SIDES, prices, strict=True))


def _exercise_at_a_barrier(
    rng: Generator, index: Index, maturity: float, asset: dict[str, Any]
) -> Drawn:
    way, deviation = rng.choice([-1, 1]), index.deviation(maturity)
    level, strike = (
        rounded(100 * math.exp(way * distance * deviation))
        for distance in (rng.uniform(0.1, 1), rng.uniform(-1, 0))
    )
    trade = Trade(maturity, lambda s: (way * (s - strike)).clip(0), [strike, level])
    trade.is_american, trade.barrier = True, level
    terms = {"payoff": f"max({way} * (S - {strike}), 0)", "exercise": "american"}
    terms["knock_out"] = {"above" if way > 0 else "below": level}
    return terms, _on_the_grid(index, trade)


def _twin_barriers(rng: Generator, index: Index, maturity: float, asset: dict[str, Any]) -> Drawn:
    """Two copies of one asset touch a level together."""
    asset["volatility"][0] = index.bands[0, 0] = asset["volatility"][1]
    level = rounded(100 * math.exp(-rng.uniform(0.3, 1.5) * index.deviation(maturity)))
    trade = Trade(maturity, lambda s: 100 + 0 * s, [level], barrier=level)
    terms = {"assets": {"A": asset, "B": dict(asset)}, "correlation": 1}
    return terms | {"payoff": f"100 * (1 - touched(each <= {level}))"}, _on_the_grid(index, trade)
