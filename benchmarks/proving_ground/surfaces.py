"""Contracts on one asset whose volatility lies in a band around a smile's local volatility."""

from dataclasses import replace
from typing import Any

import numpy as np
from made_up_surfaces import local_volatility, ssvi, table
from numpy.random import Generator

from proving_ground.case import Case, log_uniform, rounded
from proving_ground.contracts import FEATURES, SIDES, contract_case, drawn_payoff, drawn_rate
from proving_ground.implicit_grid import Array, Index, Trade, price

_WINGS = 1.5  # times the volatility at the money, by which the grid and the levels are spread


def surfaces(rng: Generator) -> Case:
    """The true value is under the smile's own local volatility, of which nnbsde sees a table."""
    maturity, rate = rounded(log_uniform(rng, 1 / 26, 5)), drawn_rate(rng)
    usual, dividend = log_uniform(rng, 0.08, 0.6), round(rng.uniform(0, 0.04), 4)
    rho = rng.uniform(-0.85, 0.5)
    eta = rng.uniform(0.4, 1.9 / (1 + abs(rho)))  # which leaves it free of arbitrage
    shape = ssvi(usual * log_uniform(rng, 0.7, 1.4), usual, rho, eta, rng.uniform(0.3, 0.5))
    strikes = 100 * np.exp(usual * maturity**0.5 * np.sinh(np.linspace(-2.7, 2.7, 23)))
    expiries = [rounded(maturity * share) for share in (0.05, 0.12, 0.25, 0.5, 0.8, 1.2)]
    quoted = table(shape, rate - dividend, list(map(rounded, strikes)), expiries)
    is_relative, ends = bool(rng.uniform() < 0.3), rng.uniform(0.03, 0.25, 2) * [-1, 1]
    ends = (ends * (1 if is_relative else usual) * (rng.uniform() < 0.85)).round(4)
    volatility = {"surface": quoted, "relative_band" if is_relative else "band": ends.tolist()}
    asset = {"spot": 100, "dividend": dividend, "volatility": volatility}
    terms: dict[str, Any] = {"maturity": maturity, "rate": rate, "assets": {"S": asset}}

    index = Index(100.0, rate, np.ones(1), np.array([dividend]), np.array([[usual, usual]]))
    payoff = drawn_payoff(rng, 100.0, index.deviation(maturity), farthest=2.5)
    trade = Trade(maturity, payoff.function, list(payoff.levels))
    terms |= FEATURES[rng.integers(len(FEATURES))](rng, index, trade, 1.0)
    terms["payoff"] = payoff.formula.format(S="S")

    def band(start: float, end: float, spots: Array) -> Array:
        t = (start + end) / 2
        local = local_volatility(shape, np.log(spots / 100) - (rate - dividend) * t, t)
        return (local + ends[:, None] * (local if is_relative else 1)).clip(0)

    index = replace(index, bands=_WINGS * index.bands, local_band=band)
    return contract_case(rng, terms, {side: price(index, trade, side) for side in SIDES}, 0.0)
