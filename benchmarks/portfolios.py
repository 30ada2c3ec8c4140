"""Netted portfolios: their accuracy on one asset, and their cost as the trades grow in number."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from common import Benchmark, table
from structured import QUOTES

_EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
_MARKET = {
    "rate": 0.03,
    "assets": {"S": {"spot": 100, "volatility": [0.2, 0.32], "dividend": 0.01}},
}
_NOTE = {
    "maturity": "18M",
    "parameters": {"coupon": 2.5},
    "events": [
        {"dates": "quarterly", "when": "S >= 75% * start(S)", "pay": "coupon"},
        {"dates": "quarterly to 15M", "when": "S >= start(S)", "pay": 100, "end": True},
    ],
    "payoff": "if(S < 65% * start(S), 100 * S / start(S), 100)",
}
_QUANTITIES, _COUPONS = (1, 2, -1, 1, 1, -2, 1, 2, -1, 1), (2, 2.5, 2, 3, 2.5, 2, 3, 2.5, 2, 3)
_TRUE = {"upper": (525.37, 569.21), "lower": (494.65, 454.37)}  # netted, and trade by trade


def _run(bench: Benchmark, key: str, terms: dict[str, Any], seed: int = 0) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "terms.yaml").write_text(yaml.safe_dump(terms))
        return bench.run(f"{key}={path}", f"seed={seed}", "report=true")


def ten_notes(bench: Benchmark) -> str:
    trades = [
        {"contract": _NOTE, "quantity": n, "start": {"S": 88 + 4 * i}, "parameters": {"coupon": c}}
        for i, (n, c) in enumerate(zip(_QUANTITIES, _COUPONS, strict=True))
    ]
    book = [{"asset": "S", "type": "put", "strike": 80, "maturity": "18M", "quantity": 3}]
    terms, runs, times = _MARKET | {"trades": trades, "book": book}, [], []
    for seed in bench.seeds:  # in turn, since the machine's speed drifts
        one = _run(bench, "contract", _MARKET | _NOTE, seed)
        runs.append(_run(bench, "portfolio", terms, seed))
        times.append(runs[-1]["cost"].seconds / one["cost"].seconds)
    time, gap = np.median(times), _TRUE["upper"][0] - _TRUE["lower"][0]
    rows = []
    for side, (true, alone) in _TRUE.items():
        sides, first = [run[side] for run in runs], runs[0][side]
        error = max(abs(each["value"] - true) for each in sides) / gap
        holds = all(each["bracket"][0] <= true <= each["bracket"][1] for each in sides)
        met = bench.verdict(f"ten notes {side}", price=error <= 0.02, bracket=holds, time=time <= 4)
        figures = f"{first['value']:.2f}", "[{:.2f}, {:.2f}]".format(*first["bracket"])
        apart = f"{first['standalone_value']:.2f} ({alone})"
        rows.append([QUOTES[side], true, *figures, f"{error:.1%}", apart, f"{time:.1f}", met])
    header = "side | true | value | bracket | error | trade by trade (true) | time, in notes | met"
    return table(header, rows)


def worst_of_notes(n_trades: int) -> dict[str, Any]:
    """Each on three of ten names, with its own dates."""
    rng, names = np.random.default_rng(n_trades), [f"S{i}" for i in range(10)]
    lows = rng.uniform(0.16, 0.3, len(names)).round(2).tolist()
    assets = {
        n: {"spot": 100, "volatility": [v, v + 0.1]} for n, v in zip(names, lows, strict=True)
    }
    trades = [
        {
            "contract": str(_EXAMPLES / "portfolio" / "autocall.yaml"),
            "quantity": int(rng.choice([1, 1, 2, -1])),
            "assets": (own := rng.choice(names, 3, replace=False).tolist()),
            "start": {name: int(rng.integers(90, 115)) for name in own},
            "maturity": str(np.datetime64("2027-10-01") + int(rng.integers(280))),
        }
        for _ in range(n_trades)
    ]
    market = {"valuation_date": "2027-01-04", "rate": 0.03, "correlation": [0.3, 0.6]}
    return market | {"assets": assets, "trades": trades}


def many_notes(bench: Benchmark) -> str:
    rows = []
    for n_trades in (25, 100):
        run = _run(bench, "portfolio", worst_of_notes(n_trades))
        bid, ask, cost = run["lower"], run["upper"], run["cost"]
        widest = max(side["bracket"][1] - side["bracket"][0] for side in (bid, ask))
        quotes = (f"{bid[key]:,.0f} / {ask[key]:,.0f}" for key in ("value", "standalone_value"))
        width = f"{widest / (ask['value'] - bid['value']):.0%}"
        rows.append([n_trades, *quotes, width, f"{cost.seconds:.0f}", f"{cost.peak_gb:.1f}"])
    return table(
        "notes | netted | trade by trade | wider bracket | seconds | GB, for each side", rows
    )
