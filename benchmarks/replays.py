"""Estimated bands and replayed hedges, on made-up histories whose volatility is known."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
from common import Benchmark, table
from histories import call_hedge, simulated, wandering
from measure import EXAMPLES, NNBSDE, cost_of

import nnbsde

_HISTORIES = 400
_BAND = 0.15, 0.3


def _on_a(payoff: str, days: int, **terms) -> nnbsde.Solution:
    assets = {"A": {"spot": 100, "volatility": _BAND}}
    return nnbsde.solve(nnbsde.Contract(assets=assets, maturity=f"{days}d", payoff=payoff, **terms))


def band_coverage(bench: Benchmark) -> str:
    """Each history gives one trial, its last, so that they are independent."""
    rows = []
    for years, coverage in (2, 0.9), (10, 0.8), (10, 0.9), (10, 0.99):
        row = [years, f"{coverage:.0%}"]
        for wanders in False, True:
            held = np.zeros(2)
            for seed in range(100, 100 + _HISTORIES):
                sigma = wandering(seed, years + 0.25, 2) if wanders else [0.2, 0.3]
                with warnings.catch_warnings(action="ignore"):
                    found = nnbsde.bands(
                        simulated(seed, years + 0.25, sigma, 0.5), coverage=coverage
                    )
                for i, band in enumerate([found.volatility["A"], found.correlation["A", "B"]]):
                    low, high = band.earlier.bands[-1]
                    held[i] += low <= band.realised[-1] <= high
            shares = held / _HISTORIES
            bench.verdict(f"coverage {row}", near=abs(shares - coverage).max() < 0.05)
            row += [f"{p:.1%} ± {(p * (1 - p) / _HISTORIES) ** 0.5:.1%}" for p in shares]
        rows.append(row)
    header = (
        "years | stated | constant: volatility | correlation | wandering: volatility | correlation"
    )
    return table(header, rows)


def replay_accuracy(bench: Benchmark) -> str:
    ask, rows = _on_a("max(A - 100, 0)", 365, rate=0.03), []
    for sigma in 0.1, 0.22, 0.45:
        prices = simulated(0, 26, [sigma]).A
        found, errors = nnbsde.replay(ask, prices, every="1M"), []
        for trader, own in (found.band, _BAND[1]), (found.reference, sum(_BAND) / 2):
            premiums, profits = np.transpose(
                [call_hedge(prices, d, 365, own, 0.03) for d in found.starts]
            )
            errors += np.quantile(abs(trader.pnl - profits) / premiums, [0.5, 1]).tolist()
        met = bench.verdict(f"a call at {sigma}", error=errors[1] < 0.01)
        rows.append([f"{sigma:.0%}", *(f"{each:.2%}" for each in errors), met])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        prices = simulated(0, 26.5, [0.25, 0.3, 0.2], 0.5).set_axis(
            ["ACME", "BOLT", "CRUX"], axis=1
        )
        prices.round(4).to_csv(folder / "prices.csv")
        solve = [f"contract={EXAMPLES / 'worst_of_autocallable.yaml'}", "hydra.run.dir=run"]
        replay = ["replay", "run", "--prices", "prices.csv", "--every", "1M", "--cost", "5bp"]
        solved, replayed = (cost_of([*NNBSDE, *each], folder).seconds for each in (solve, replay))
    bench.verdict("300 starts", time=replayed < 30)
    header = (
        "history's volatility | ask: median error | worst | reference: median error | worst | met"
    )
    return (
        f"{table(header, rows)}\n\n300 monthly starts of the worst-of example take "
        f"{replayed:.0f} s for both sides, which is {replayed / solved:.2f} of its solve."
    )


def replay_rebalancing(_: Benchmark) -> str:
    rows, spread = [], "max(A - 95, 0) - max(A - 105, 0)"
    for name, payoff in ("call", "max(A - 100, 0)"), ("call spread", spread):
        ask = _on_a(payoff, 30)
        width = ask.result.bracket[1] - ask.result.bracket[0]
        for sigma in 0.17, 0.28, 0.3:
            histories = (simulated(0, 4, [sigma], rows_a_day=n) for n in (1, 8, 64, 320))
            losses = [-nnbsde.replay(ask, each, every="1M").pnl.min() for each in histories]
            figures = (f"{each:.3f}" for each in (ask.result.value, width, *losses))
            rows.append([name, f"{sigma:.0%}", *figures])
    return table("sold | volatility | ask | bracket's width | 1 a day | 8 | 64 | 320", rows)
