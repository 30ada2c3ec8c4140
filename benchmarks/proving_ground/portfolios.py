"""Long and short trades on one asset. The grid has a value for each set of them that is alive."""

from collections.abc import Callable
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.interpolate import PchipInterpolator

from proving_ground.case import Case, Truth, count_between, log_uniform, rounded
from proving_ground.contracts import (
    SIDES,
    WorthlessError,
    drawn_asset,
    drawn_dates,
    drawn_level,
    drawn_payoff,
    drawn_rate,
    index_of,
)
from proving_ground.implicit_grid import Array, ImplicitStep, Index, Trade, stretched_nodes

_MOST_ENDING = 3  # each doubles the grid's work
_NODES, _STEPS = 500, 100


class _Held(NamedTuple):
    quantity: float
    maturity: float
    payoff: Callable[[Array], Array]
    dates: list[float]  # on which it pays `amount` and ends, where it `is_called`
    is_called: Callable[[Array], Array]
    amount: float


def portfolios(rng: Generator) -> Case:
    horizon, rate = rounded(log_uniform(rng, 1 / 4, 3)), drawn_rate(rng)
    asset = drawn_asset(rng, rounded(log_uniform(rng, 1, 5000)))
    index, whole = index_of([asset], rate, [1.0], asset["spot"]), Trade(horizon, np.zeros_like, [])
    n_trades, n_ending = count_between(rng, 2, 12), rng.integers(_MOST_ENDING + 1)
    held, trades = zip(
        *(_drawn(rng, index, whole, i < n_ending) for i in range(n_trades)), strict=True
    )
    prices = {}
    for side, sign in zip(SIDES, (1, -1), strict=True):
        coarse, fine = (_solved(index, whole, held, sign, n) for n in (1, 2))
        prices[side] = Truth(fine + (fine - coarse) / 3, abs(fine - coarse) / 2)
    side, gap = SIDES[rng.integers(2)], prices["upper"].value - prices["lower"].value
    if not gap > 50 * prices[side].error:
        raise WorthlessError
    terms = {"rate": rate, "assets": {"S": asset}, "trades": list(trades)}
    return Case("nnbsde.Portfolio", terms, side, prices[side], gap)


def _drawn(rng: Generator, index: Index, whole: Trade, ends: bool) -> tuple[_Held, dict[str, Any]]:
    """Its levels are added to the `whole`."""
    maturity = rounded(whole.maturity * rng.choice([1, 1, 0.75, rng.uniform(0.3, 1)]))
    quantity = rounded(rng.choice([-1, 1]) * log_uniform(rng, 0.3, 3))
    payoff = drawn_payoff(rng, index.spot, index.deviation(maturity), farthest=1.5)
    own = Trade(maturity, payoff.function, list(payoff.levels))
    terms: dict[str, Any] = {"maturity": maturity, "payoff": payoff.formula.format(S="S")}
    way, level = drawn_level(rng, index, own) if ends else ("above", np.inf)
    dates = drawn_dates(rng, own) if ends else []
    amount = rounded(index.spot * index.deviation(maturity) * rng.uniform(0, 1))
    if ends:
        when = f"S {'>' if way == 'above' else '<'} {level}"
        terms["events"] = [{"dates": dates, "when": when, "pay": amount, "end": True}]
    whole.levels += own.levels
    held = _Held(
        quantity, maturity, own.payoff, dates, lambda s: (s > level) == (way == "above"), amount
    )
    return held, {"contract": terms, "quantity": quantity}


def _solved(
    index: Index, whole: Trade, held: tuple[_Held, ...], sign: int, refinement: int
) -> float:
    nodes = stretched_nodes(index, whole, refinement * _NODES * (1 + len(held) // 4))
    step, nowhere = ImplicitStep(index, nodes, sign), np.zeros(len(nodes), bool)
    layers = product(*((False, True) if each.dates else (True,) for each in held))
    values = {alive: np.zeros(len(nodes)) for alive in layers}
    dates = {0.0, *(t for each in held for t in (*each.dates, each.maturity))}
    for start, end in reversed(list(pairwise(sorted(dates)))):
        for i, each in enumerate(held):
            for alive in (layer for layer in values if layer[i]):
                if end == each.maturity:
                    values[alive] = values[alive] + each.quantity * each.payoff(nodes)
                elif end in each.dates:
                    ended = values[*alive[:i], False, *alive[i + 1 :]] + each.quantity * each.amount
                    values[alive] = np.where(each.is_called(nodes), ended, values[alive])
        n_steps = refinement**2 * int(_STEPS * ((end - start) / whole.maturity) ** 0.5 + 1)
        for dt in np.diff(np.linspace(0, 1, n_steps + 1) ** 2) * (end - start):
            values = {alive: step(own, dt, nowhere, own, None) for alive, own in values.items()}
    return float(PchipInterpolator(nodes, values[(True,) * len(held)])(index.spot))
