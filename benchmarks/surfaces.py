"""Bands around a surface: known trades, the quotes' own options, and a worst-of on three."""

import math
import tempfile
import warnings
from pathlib import Path

import numpy as np
import yaml
from common import Benchmark, table
from made_up_surfaces import SHAPES, local_volatility, ssvi
from made_up_surfaces import table as quoted
from measure import EXAMPLES
from proving_ground.implicit_grid import Array, Index, Trade, price
from scipy.optimize import brentq
from scipy.special import ndtr

import nnbsde
from nnbsde.finance.model.contract import terms_of

_RATE, _DIVIDEND, _BAND = 0.03, 0.01, 0.03
_CARRY = _RATE - _DIVIDEND
_WORST_OF = EXAMPLES / "worst_of_on_surfaces.yaml"
# The example's tables are these, rounded.
EXAMPLE_SHAPES = (
    ssvi(0.2, 0.24, -0.65, 1.0),
    ssvi(0.32, 0.27, -0.45, 0.9),
    ssvi(0.17, 0.21, -0.75, 1.1),
)
_QUARTERS = [0.25 * i for i in range(1, 9)]


def _note_on_a_date(s: Array, later: Array) -> Array:
    return 2 * (s >= 80) + np.where(s >= 100, 100, later)


_TRADES = {
    "put at 80": ({"payoff": "max(80 - S, 0)"}, Trade(1, lambda s: (80 - s).clip(0), [80])),
    "digital at 85": ({"payoff": "100 * (S >= 85)"}, Trade(1, lambda s: 100.0 * (s >= 85), [85])),
    "up-and-out call": (
        {"payoff": "max(S - 100, 0)", "knock_out": {"above": 125}},
        Trade(1, lambda s: (s - 100).clip(0), [100, 125], barrier=125),
    ),
    "down-and-in put": (
        {"payoff": "max(100 - S, 0)", "knock_in": {"below": 70}},
        Trade(1, lambda s: (100 - s).clip(0), [100, 70], barrier=70, knocks_in=True),
    ),
    "American put": (
        {"payoff": "max(100 - S, 0)", "exercise": "american"},
        Trade(1, lambda s: (100 - s).clip(0), [100], is_american=True),
    ),
    "autocallable": (
        {
            "events": [
                {"dates": _QUARTERS, "when": "S >= 80", "pay": 2},
                {"dates": _QUARTERS[:-1], "when": "S >= 100", "pay": 100, "end": True},
            ],
            "payoff": "if(S < 70, S, 100)",
        },
        Trade(
            2,
            lambda s: 2 * (s >= 80) + np.where(s < 70, s, 100),
            [70, 80, 100],
            dict.fromkeys(_QUARTERS[:-1], _note_on_a_date),
        ),
    ),
}


def surface_trades(bench: Benchmark) -> str:
    """The true values use each shape's own local volatility, so the errors include the fit's."""
    lines = []
    for name in ("equity skew", "call skew, falling with time"):
        for label, (terms, trade) in _TRADES.items():
            run = _run(bench, _terms(name, _BAND, trade.maturity) | terms)
            bid, centre, ask = (
                _true(name, trade, *each)
                for each in (("lower", _BAND), ("upper", 0), ("upper", _BAND))
            )
            found = run["lower"]["value"], run["reference"], run["upper"]["value"]
            errors = [
                (a - b.value) / (ask.value - bid.value)
                for a, b in zip(found, (bid, centre, ask), strict=True)
            ]
            holds = all(
                run[side]["bracket"][0] - true.error
                <= true.value
                <= run[side]["bracket"][1] + true.error
                for side, true in (("lower", bid), ("upper", ask))
            )
            met = bench.verdict(
                f"{name}, {label}", error=max(map(abs, errors)) <= 0.02, bracket=holds
            )
            true = " / ".join(f"{each.value:.3f}" for each in (bid, centre, ask))
            lines.append([name, label, true, *(f"{error:+.2%}" for error in errors), met])
    return table(
        "surface | trade | true bid / reference / ask | bid | reference | ask | met", lines
    )


def own_options(bench: Benchmark) -> str:
    """With no band. The solver prices the options that are farthest out, and one at the money."""
    lines = []
    for name in SHAPES:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", nnbsde.InputWarning)
            smiles = nnbsde.Contract(**_terms(name, 0, 1), payoff="S").assets[0].surface.smiles
        near = [[p for p in zip(*s[1:], strict=True) if _is_near(s.expiry, *p[:2])] for s in smiles]
        of_fit = max(abs(fitted - bid) for own in near for _, bid, _, fitted in own)
        errors = [
            _solved_volatility(name, smiles[i].expiry, strike) - bid
            for i, place in ((0, 0), (1, len(near[1]) // 2), (3, -1), (7, 0))
            for strike, bid, *_ in [near[i][place]]
        ]
        worst = max(map(abs, errors))
        met = bench.verdict(name, error=max(of_fit, worst) <= 0.001)
        lines.append([name, f"{100 * of_fit:.3f}", f"{100 * worst:.3f}", met])
    return table("surface | the fit's largest error | the solver's, on four options | met", lines)


def worst_of_on_surfaces(bench: Benchmark) -> str:
    terms = yaml.safe_load(_WORST_OF.read_text())
    for asset, usual in zip(terms["assets"].values(), (0.22, 0.29, 0.19), strict=True):
        asset["volatility"] = [usual - _BAND, usual + _BAND]
    flat, run = _run(bench, terms), bench.run(f"contract={_WORST_OF}")
    ratio = run["cost"].cpu_seconds / flat["cost"].cpu_seconds
    paid = local_volatility_monte_carlo(nnbsde.Contract.from_file(_WORST_OF), 400_000, 0)
    stderr = paid.std() / len(paid) ** 0.5
    agrees = abs(run["reference"] - paid.mean()) <= 3 * math.hypot(stderr, run["reference_stderr"])
    brackets = [
        "{:.2f} in [{:.2f}, {:.2f}]".format(run[s]["value"], *run[s]["bracket"])
        for s in ("lower", "upper")
    ]
    cells = (
        f"{run['reference']:.3f} ± {run['reference_stderr']:.3f}",
        f"{paid.mean():.3f} ± {stderr:.3f}",
    )
    met = bench.verdict("worst-of on surfaces", time=ratio <= 1.5, reference=agrees)
    header = "bid | ask | reference | plain Monte Carlo | time, against flat bands | met"
    return table(header, [[*brackets, *cells, f"{ratio:.2f}", met]])


def local_volatility_monte_carlo(contract: nnbsde.Contract, n_paths: int, seed: int) -> Array:
    """What the example pays on each path, discounted, by daily steps under the true shapes."""
    rng, terms = np.random.default_rng(seed), terms_of(contract)
    coupons, calls = ({round(365 * t) for t in event.dates} for event in terms.script.events)
    carries = np.array([[_RATE - asset.yields.at(0)] for asset in terms.assets])
    root = np.linalg.cholesky((terms.correlation.low + terms.correlation.high) / 2)
    logs, grid, dt = np.zeros((3, n_paths)), np.linspace(-3, 2, 2001), 1 / 365
    paid, alive, is_clear = np.zeros(n_paths), np.ones(n_paths), np.ones(n_paths, bool)
    for day in range(1, round(365 * terms.maturity) + 1):
        t, moneyness = (day - 0.5) * dt, logs - carries * (day - 1) * dt
        pairs = zip(EXAMPLE_SHAPES, moneyness, strict=True)
        sigma = np.array([np.interp(k, grid, local_volatility(s, grid, t)) for s, k in pairs])
        noise = root @ rng.standard_normal(logs.shape)
        later = logs + (carries - sigma**2 / 2) * dt + sigma * dt**0.5 * noise
        heights = (logs - math.log(0.6)).clip(0) * (later - math.log(0.6)).clip(0)
        is_clear &= (rng.random(logs.shape) > np.exp(-2 * heights / (sigma**2 * dt))).all(0)
        logs, worst, discount = later, np.exp(later.min(0)), math.exp(-_RATE * day * dt)
        paid += alive * discount * 2.5 * (day in coupons) * (worst >= 0.75)
        called = (day in calls) & (worst >= 1)
        paid, alive = paid + alive * discount * 100 * called, alive * ~called
    return paid + alive * discount * 100 * np.where(is_clear, 1, worst.clip(max=1))


def _terms(name: str, band: float, maturity: float) -> dict:
    usual = float(SHAPES[name](np.zeros(1), 1.0)[0]) ** 0.5
    strikes = 100 * np.exp(usual * np.sinh(np.linspace(-2.3, 2.3, 25)) * 0.8)
    surface = quoted(SHAPES[name], _CARRY, strikes.round(1).tolist())
    asset = {"spot": 100, "dividend": _DIVIDEND, "volatility": {"surface": surface, "band": band}}
    return {"maturity": maturity, "rate": _RATE, "assets": {"S": asset}}


def _run(bench: Benchmark, terms: dict) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "trade.yaml").write_text(yaml.safe_dump(terms, sort_keys=False))
        return bench.run(f"contract={path}")


def _true(name: str, trade: Trade, side: str, width: float):
    def band(start: float, end: float, spots: Array) -> Array:
        t = (start + end) / 2
        local = local_volatility(SHAPES[name], np.log(spots / 100) - _CARRY * t, t)
        return local + np.array([[-width], [width]])

    top = 2 * SHAPES[name](np.zeros((1, 2)), 1.0) ** 0.5
    return price(Index(100.0, _RATE, np.ones(1), np.array([_DIVIDEND]), top, band), trade, side)


def _is_near(expiry: float, strike: float, volatility: float) -> bool:
    return abs(math.log(strike / 100) - _CARRY * expiry) <= 2.5 * volatility * expiry**0.5


def _solved_volatility(name: str, expiry: float, strike: float) -> float:
    forward = 100 * math.exp(_CARRY * expiry)
    way = 1 if strike > forward else -1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nnbsde.InputWarning)
        contract = nnbsde.Contract(
            **_terms(name, 0, expiry), payoff=f"max({way} * (S - {strike}), 0)"
        )
    value = nnbsde.solve(contract).result.value * math.exp(_RATE * expiry)

    def excess(deviation: float) -> float:
        d1 = math.log(forward / strike) / deviation + deviation / 2
        return way * (forward * ndtr(way * d1) - strike * ndtr(way * (d1 - deviation))) - value

    return brentq(excess, 1e-4, 9) / expiry**0.5
