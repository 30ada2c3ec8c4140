"""One trade for each term of a term sheet, against values that were found apart from the solver."""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from common import Benchmark, table
from structured import QUOTES


class Known(NamedTuple):
    terms: dict[str, Any]
    ask: float
    bid: float
    error: float = 0.002  # of those two


def _on(spot: float, volatility: Any, names: str = "S", **keys: Any) -> dict[str, Any]:
    return {"assets": {name: {"spot": spot, "volatility": volatility, **keys} for name in names}}


_QUANTO = {"rate": 0.005, "volatility": 0.1, "correlation": [-0.4, 0]}
TRADES = {
    "a put that is American in its last quarter": Known(
        _on(80, 0.25)
        | {"maturity": 1, "rate": 0.05, "payoff": "max(100 - S, 0)"}
        | {"exercise": "american from 273d"},
        *(18.999, 18.999),
    ),
    "a barrier that is watched from the sixth month": Known(
        _on(105, 0.25)
        | {"maturity": 1, "rate": 0.1, "payoff": "max(S - 90, 0)"}
        | {"knock_out": {"below": 100, "watch": "continuous from 6M"}},
        *(19.237, 19.237),
    ),
    "a continuous lookback": Known(
        _on(100, 0.3)
        | {"maturity": 1, "rate": 0.05, "fixings": "continuous", "payoff": "S - running_min(S)"},
        *(23.788, 23.788),
    ),
    "a quanto call": Known(
        _on(100, [0.15, 0.25], quanto=_QUANTO)
        | {"maturity": 1, "rate": 0.03, "payoff": "max(S - 100, 0)"},
        *(10.477, 6.063),
    ),
    "a callable note": Known(
        _on(100, [0.2, 0.32], dividend=0.01)
        | {"maturity": "18M", "rate": 0.03, "payoff": "if(S < 65, S, 100)"}
        | {"events": [{"dates": "quarterly", "when": "S >= 75", "pay": 3}]}
        | {"callable": {"dates": "quarterly to 15M", "pay": 100}},
        *(102.125, 98.0, 0.01),
    ),
    # Becker, Cheridito and Jentzen (2019). A continuous 69.49 stands in for their daily 70.
    "a callable reverse convertible on two": Known(
        _on(100, 0.2, "AB", cash_dividends=[{"date": "6M", "amount": "5%"}])
        | {"maturity": 1, "correlation": 0.6, "events": [{"dates": 12, "pay": "7 / 12"}]}
        | {"callable": {"dates": 12, "pay": 100}}
        | {"payoff": "if(touched(each <= 69.49), min(min(each), 100), 100)"},
        *(98.24, 98.24, 0.02),
    ),
}


def term_sheets(bench: Benchmark) -> str:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for number, (name, (terms, ask, bid, error)) in enumerate(TRADES.items()):
            (path := Path(folder) / f"{number}.yaml").write_text(yaml.safe_dump(terms))
            runs = [bench.run(f"contract={path}", f"seed={seed}") for seed in bench.seeds]
            scale, allowed = (ask - bid, 0.015) if ask > bid else (ask, 0.003)
            for side, true in zip(QUOTES, (ask, bid), strict=True):
                sides = [run[side] for run in runs]
                share = max(abs(each["value"] - true) for each in sides) / scale
                brackets = [each["bracket"] for each in sides]
                holds = all(low - error <= true <= high + error for low, high in brackets)
                met = bench.verdict(f"{name} {side}", price=share <= allowed, bracket=holds)
                figures = f"{sides[0]['value']:.3f}", "[{:.3f}, {:.3f}]".format(*brackets[0])
                rows.append([f"{name}, {QUOTES[side]}", true, *figures, f"{share:.2%}", met])
    return table("trade | true | value | bracket | error | met", rows)
