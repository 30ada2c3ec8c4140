"""The suite for trades that are hedged with quoted options. It returns Markdown."""

import math
from concurrent.futures import ProcessPoolExecutor
from statistics import NormalDist

import numpy as np
from common import Benchmark, table
from hedged_grid import Trade, hedged_price
from measure import EXAMPLES
from one_thread import Case, solved

import nnbsde
from nnbsde.finance.model.contract import terms_of

ALLOWED, MOST_TIME = 0.02, 6
SIDES = {"upper": "ask", "lower": "bid"}
FILES = {
    "hedged_digital": (5.70, 3.74),
    "hedged_barrier": (1.850, 0.663),
    "hedged_worst_of": (None, None),
}


def chain(kind, strikes, maturities, rate, sigma, skew, half_spread):
    """Quotes around Black and Scholes' prices, with a volatility that falls with the strike."""
    quotes = []
    for maturity in maturities:
        for strike in strikes:
            deviation = (sigma - skew * math.log(strike / 100)) * maturity**0.5
            d1 = (math.log(100 / strike) + rate * maturity) / deviation + deviation / 2
            owed = strike * math.exp(-rate * maturity)
            call = 100 * NormalDist().cdf(d1) - owed * NormalDist().cdf(d1 - deviation)
            mid = call if kind == "call" else call - 100 + owed
            prices = {"bid": max(mid - half_spread, 0), "ask": mid + half_spread}
            quotes.append({"type": kind, "strike": strike, "maturity": maturity} | prices)
    return quotes


def _autocall(number):
    return lambda s: ((100 + 4 * number) * (s >= 100), s >= 100)


# Each is stated twice: as a contract's terms, and for the grid.
TRADES = {
    "digital, 20 calls with a skew": (
        {"maturity": 1, "payoff": "10 * (S >= 103)"},
        Trade(
            (0.12, 0.28),
            0.02,
            {1: lambda s: (10 * (s >= 103), 1)},
            chain("call", np.arange(77.5, 126, 2.5).tolist(), [1], 0.02, 0.19, 0.06, 0.04),
            spacing=0.0018,
        ),
    ),
    "butterfly, 12 calls that expire before and after it": (
        {"maturity": 0.75, "payoff": "max(10 - abs(S - 100), 0)"},
        Trade(
            (0.15, 0.3),
            0.03,
            {0.75: lambda s: ((10 - abs(s - 100)).clip(0), 1)},
            chain("call", [85, 95, 100, 105, 115, 125], [0.5, 1], 0.03, 0.21, 0.04, 0.03),
        ),
    ),
    "autocallable, 8 puts": (
        {
            "maturity": 1.5,
            "payoff": "if(S < 75, S, 100) + 12 * (S >= 100)",
            "events": [
                {"dates": [i / 2], "when": "S >= 100", "pay": 100 + 4 * i, "end": True}
                for i in (1, 2)
            ],
        },
        Trade(
            (0.16, 0.3),
            0.03,
            {0.5: _autocall(1), 1: _autocall(2)}
            | {1.5: lambda s: (np.where(s < 75, s, 100) + 12 * (s >= 100), 1)},
            chain("put", [70, 80, 90, 100], [1, 1.5], 0.03, 0.22, 0.03, 0.05),
        ),
    ),
    "American put, 3 puts": (
        {"maturity": 1, "payoff": "max(100 - S, 0)", "exercise": "american"},
        Trade(
            (0.15, 0.3),
            0.05,
            {1: lambda s: ((100 - s).clip(0), 1)},
            chain("put", [90, 100, 110], [1], 0.05, 0.22, 0, 0.05),
            exercise=lambda s: (100 - s).clip(0),
        ),
    ),
}

# Ask and bid, good to about 0.01. `python benchmarks/hedged.py` finds them again.
TRUE_VALUES = dict(
    zip(TRADES, [(5.04, 4.098), (3.393, 0.922), (99.774, 94.748), (7.675, 6.455)], strict=True)
)


def contract(row: tuple[str, bool]) -> nnbsde.Contract:
    name, is_hedged = row
    if name in FILES:
        terms = terms_of(nnbsde.Contract.from_file(EXAMPLES / f"{name}.yaml")).stated
    else:
        own, trade = TRADES[name]
        market = {"assets": {"S": {"spot": 100, "volatility": trade.band}}, "rate": trade.rate}
        terms = own | market | {"quotes": trade.quotes}
    return nnbsde.Contract(**terms | ({} if is_hedged else {"quotes": None}))


def hedged(bench: Benchmark) -> str:
    names, lines = [*FILES, *TRADES], []
    cases = [
        Case((name, is_hedged), side, seed)
        for name in names
        for is_hedged in (False, True)
        for seed in bench.seeds
        for side in SIDES
    ]
    runs = solved(contract, cases)
    for name in names:
        truths = (FILES | TRUE_VALUES)[name]
        for side, true in zip(SIDES, truths, strict=True):
            plain, results = (
                [runs[Case((name, is_hedged), side, seed)].result for seed in bench.seeds]
                for is_hedged in (False, True)
            )
            pairs = zip(results, plain, strict=True)
            time = max(sum(r.seconds.values()) / sum(p.seconds.values()) for r, p in pairs)
            checks, error, first = {"time": time <= MOST_TIME}, "", results[0]
            if true is not None:
                share = max(abs(r.value - true) for r in results) / (truths[0] - truths[1])
                checks["price"], error = share <= ALLOWED, f"{share:.2%}"
                checks["bracket"] = all(r.bracket[0] <= true <= r.bracket[1] for r in results)
            label = f"{f'`{name}`' if name in FILES else name}, {SIDES[side]}"
            figures = f"{first.value:.3f}", "[{:.3f}, {:.3f}]".format(*first.bracket), error
            known = f"{first.unhedged_value:.3f}", "" if true is None else f"{true:.3f}"
            lines.append([label, *known, *figures, f"{time:.1f}", bench.verdict(label, **checks)])
    return table(
        "trade | unhedged | true | value | bracket | error | time over unhedged | met", lines
    )


def _true_value(name: str, side: str) -> float:
    return round(float(hedged_price(TRADES[name][1], side)), 3)


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        for name in reversed(TRADES):
            print(name, *pool.map(_true_value, [name] * 2, SIDES), flush=True)
