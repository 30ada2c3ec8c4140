"""A contract's price by way of another market: solved there, and marked in its own."""

from typing import Any

import numpy as np

import nnbsde
from nnbsde.finance.desk.marking import moved_to
from nnbsde.finance.model.contract import terms_of
from nnbsde.finance.terms.market import MarketData
from nnbsde.finance.terms.scenarios import shocked

_MOST_DRAWS = 20


def marked(contract: nnbsde.Contract, seed: int, **options: Any) -> nnbsde.Solution:
    """The spots move by up to half a deviation, and the bands by up to a fifth of their top."""
    terms, rng = terms_of(contract), np.random.default_rng(seed)
    market, deviation = MarketData.of(terms), terms.assets[0].variance(0, terms.maturity, 1) ** 0.5
    for _ in range(_MOST_DRAWS):
        spots, volatility, rate = rng.uniform(-1, 1, 3) * rng.uniform() * deviation
        shocks = {"spots": np.expm1(spots / 2), "volatility": volatility / 5 / terms.maturity**0.5}
        shocks["rate"] = np.clip(rate / 10 / terms.maturity, -0.01, 0.01)
        try:
            earlier = moved_to(contract, shocked(market, shocks, terms.last_date))
        except nnbsde.InputError:  # as when a spot has passed a barrier
            continue
        return nnbsde.reprice(nnbsde.solve(earlier, seed=seed, **options), market.stated())
    raise nnbsde.InputError("no nearby market holds the trade")
