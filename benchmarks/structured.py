"""Suites for structured trades, and for a desk's Greeks. Each returns Markdown."""

from pathlib import Path

import numpy as np
import yaml
from cases import STRUCTURED, STRUCTURED_ALLOWED
from common import Benchmark, estimate, table
from measure import EXAMPLES

import nnbsde

QUOTES = {"upper": "ask", "lower": "bid"}
_BUMP, _DAY, _NODES = 0.01, 1 / 365, 801
_ON_A_GRID = "phoenix", "knock_in_put", "dividend_spread", "butterfly", "up_and_out_call"
_ON_A_GRID += ("american_put",)


def _runs(bench: Benchmark, name: str) -> list[dict]:
    return [bench.run(f"contract={EXAMPLES / name}.yaml", f"seed={seed}") for seed in bench.seeds]


def structured(bench: Benchmark) -> str:
    lines, paper = [], bench.paper_seconds()
    for name, truths in STRUCTURED.items():
        for side, true in zip(QUOTES, truths, strict=True):
            sides, error = [run[side] for run in _runs(bench, name)], ""
            time = max(s["seconds"]["backward"] + s["seconds"]["forward"] for s in sides) / paper
            checks = {"time": time <= 3}
            if true is not None:
                misses = (abs(s[key] - true) for s in sides for key in ("value", "policy_value"))
                share = max(misses) / (truths[0] - truths[1])
                checks["price"], error = share <= STRUCTURED_ALLOWED, f"{share:.2%}"
                checks["bracket"] = all(s["bracket"][0] <= true <= s["bracket"][1] for s in sides)
            first, met = sides[0], bench.verdict(f"{name} {side}", **checks)
            bracket = "[{:.5g}, {:.5g}]".format(*first["bracket"])
            figures = f"{first['value']:.5g}", estimate(first), bracket, error, f"{time:.2f}"
            lines.append([f"`{name}`, {QUOTES[side]}", true or "", *figures, met])
    header = "trade | true | value | policy value | bracket | error | relative time | met"
    return table(header, lines)


def on_the_grid(path: Path, side: str) -> dict[str, float]:
    """Each figure as a difference of the grid's prices."""
    terms = yaml.safe_load(path.read_text())
    contract = nnbsde.Contract(**terms)
    (asset,), (name,) = contract.assets, terms["assets"]
    spot, band = asset.spot, np.array(asset.band(0))

    def price(bump) -> float:
        assets = {name: terms["assets"][name] | {"volatility": (band + bump).tolist()}}
        bumped = nnbsde.Contract(**terms | {"assets": assets})
        return nnbsde.finite_difference(bumped, side, n_nodes=_NODES).value(spot)

    today, later = (nnbsde.finite_difference(contract, side, t, _NODES) for t in (0, _DAY))
    low, high = ((price(bump) - price(-bump)) / 2 for bump in _BUMP * np.eye(2))
    return {
        "cash delta": today.delta(spot) * spot,
        "cash gamma": float(np.interp(spot, today.spots, today.gammas)) * spot**2 / 100,
        "theta": later.value(spot) - today.value(spot),
        "low end": low,
        "high end": high,
    }


def greeks(bench: Benchmark) -> str:
    lines = []
    for name in _ON_A_GRID:
        run = _runs(bench, name)[0]
        for side in QUOTES:
            hedge, (band,) = run[side]["hedge"], run[side]["risk"].bands
            found = *hedge.cash_delta.values(), *hedge.cash_gamma.values(), hedge.theta
            cells = [f"{x:z.3g}" for x in found]
            cells += [f"{end.value:z.3f} ± {end.stderr:.3f}" for end in (band.low, band.high)]
            grid = on_the_grid(EXAMPLES / f"{name}.yaml", side).values()
            digits = ["z.3g"] * 3 + ["z.3f"] * 2
            pairs = (f"{c} / {g:{d}}" for c, g, d in zip(cells, grid, digits, strict=True))
            lines.append([f"`{name}`, {QUOTES[side]}", *pairs])
    return table("trade | cash delta | cash gamma | theta | low end | high end", lines)
