"""Suites for payoffs that depend on many assets separately. Each returns Markdown."""

import math
from typing import NamedTuple

import torch
from common import Benchmark, table
from known_values import NO_SINGLE_INDEX, Known
from one_thread import Case, Run, solved

import nnbsde

_MOST_TIME, _MOST_GB, _DELTA_ERROR, _GRADIENT_ERROR = 3, 3, 0.02, 0.03
_WIDEST, _MOST_ASSETS_WITH_A_WIDTH = 0.03, 10


class Row(NamedTuple):
    name: str
    n_assets: int
    allowed: float
    is_smallest: bool = True

    @property
    def label(self) -> str:
        return f"{self.name} of {self.n_assets}"


SPREADS, DIGITAL, BARENBLATT = (
    "sum of call spreads",
    "digital on the worst",
    "Barenblatt's equation",
)
MAX_SPREAD, LEAST_MAX_SPREAD = "120/140 spread on the maximum", 15.30
ROWS = [
    *(Row(SPREADS, d, 0.002, d == 10) for d in (10, 40)),
    *(Row(DIGITAL, d, 0.006, d == 5) for d in (5, 10)),
    *(
        Row(name, d, 0.002, d == 5)
        for name in ("call on the maximum", "put on the minimum")
        for d in (5, 10, 30)
    ),
    Row(MAX_SPREAD, 10, 0.002),
    Row(BARENBLATT, 100, 0.003),
]


class Barenblatt(nnbsde.ControlProblem):
    """The 100-dimensional example of Beck, E and Jentzen (2019)."""

    initial_state, horizon = (1.0, 0.5) * 50, 1.0
    controls = nnbsde.Box([0.1] * 100, [0.4] * 100)
    positive_states, discount_rate = True, 0.05

    def drift(self, t, x, a):
        return self.discount_rate * x

    def diffusion(self, t, x, a):
        return x * a

    def transition(self, t, x, a, dt, dw):
        return x * (self.discount_rate * dt + a * (dw - a * dt / 2)).exp()

    def terminal_reward(self, x):
        return (x * x).sum(1)


def _market(d: int, band: tuple[float, float], payoff) -> nnbsde.Contract:
    assets = {f"S{i}": {"spot": 100, "volatility": band} for i in range(d)}
    return nnbsde.Contract(assets=assets, payoff=payoff, maturity=1)


def _known(row: Row) -> Known:
    return next(known for known in NO_SINGLE_INDEX if known.name == row.label)


def _problem(row: Row) -> nnbsde.ControlProblem:
    if row.name == SPREADS:  # a function, so that it is not split by its terms
        return _market(row.n_assets, (0.1, 0.2), lambda x: (x - 90).clamp(0, 20).sum(1))
    if row.name == MAX_SPREAD:
        return _market(row.n_assets, (0.15, 0.25), lambda x: (x.amax(1) - 120).clamp(0, 20))
    return Barenblatt() if row.name == BARENBLATT else _known(row).problem()


def _truth(row: Row, side: str) -> tuple[float, torch.Tensor] | None:
    """The value and its gradient today."""
    d, is_upper = row.n_assets, side == "upper"
    if row.name == MAX_SPREAD:
        return None
    if row.name == BARENBLATT:
        growth, x = math.exp(0.21 if is_upper else 0.06), torch.tensor(Barenblatt.initial_state)
        return growth * float(x @ x), 2 * growth * x
    if row.name == SPREADS:
        one = nnbsde.finite_difference(nnbsde.experiment("call_spread"), side)
        return d * (11.2046 if is_upper else 7.8159), torch.tensor(one.delta(100))
    value = float(_known(row).sides[side])
    if row.name == DIGITAL:  # the product of one asset's chances
        payoff = f"S0 >= {85 if d == 5 else 75}"
        one = nnbsde.finite_difference(_market(1, (0.15, 0.25), payoff), side)
        return value, torch.tensor(value * one.delta(100) / one.value(100))
    # The payoff is convex, so one end of the band is worst. All the assets share the delta.
    way, sigma = 1 if "maximum" in row.name else -1, 0.25 if is_upper else 0.15
    spot = torch.tensor(100.0, dtype=torch.float64, requires_grad=True)
    levels = 100 * torch.linspace(0, 3 * way, 30001, dtype=torch.float64).exp()
    inside = torch.special.ndtr(way * ((levels / spot).log() / sigma + sigma / 2)) ** d
    return value, torch.autograd.grad(way * torch.trapezoid(1 - inside, levels), spot)[0] / d


def no_single_index(bench: Benchmark) -> str:
    """The two sides run at once on one thread each, as the command runs them."""
    paper, sides = bench.paper_seconds(), ("upper", "lower")
    cases = [
        Case(row, side, seed)
        for row in ROWS
        for seed in (bench.seeds if row.is_smallest else bench.seeds[:1])
        for side in sides
    ]
    runs = solved(_problem, cases)
    lines = []
    for row in ROWS:
        by_side = {s: [run for case, run in runs.items() if case[:2] == (row, s)] for s in sides}
        upper = by_side["upper"][0].result.value
        lines += [_line(bench, row, side, by_side[side], upper, paper) for side in sides]
    header = "payoff | true | policy value | error | allowed | standard error | bracket's width"
    return table(f"{header} | error of delta | relative time | GB | met", lines)


def _line(
    bench: Benchmark, row: Row, side: str, runs: list[Run], upper: float, paper: float
) -> list[str]:
    results, truth, label = [run.result for run in runs], _truth(row, side), f"{row.label}, {side}"
    worst = (min if side == "upper" else max)(results, key=lambda result: result.policy_value)
    size = upper if row.name == DIGITAL else worst.value
    stderr = max(result.policy_stderr for result in results) / size
    width = max(result.bracket[1] - result.bracket[0] for result in results) / upper
    time = max(sum(result.seconds.values()) for result in results) / paper
    peak = max(run.peak_gb for run in runs)
    checks = {"time": time <= _MOST_TIME, "memory": peak < _MOST_GB}
    checks["width"] = width <= _WIDEST or row.n_assets > _MOST_ASSETS_WITH_A_WIDTH
    shown = ["", "", "", ""]
    if truth is None:
        checks["policy_value"] = side == "lower" or worst.policy_value >= LEAST_MAX_SPREAD
    else:
        true, gradient = truth
        error = max(abs(v - true) for r in results for v in (r.value, r.policy_value)) / size
        misses = (torch.tensor([run.gradient for run in runs]) - gradient).abs()
        is_relative = row.name == BARENBLATT
        miss = float((misses / gradient if is_relative else misses).max())
        checks |= {
            "error": error <= row.allowed,
            "standard_error": stderr <= row.allowed / 3,
            "coverage": all(r.bracket[0] <= true <= r.bracket[1] for r in results),
            "delta": miss <= (_GRADIENT_ERROR if is_relative else _DELTA_ERROR),
        }
        delta = f"{miss:.1%}" if is_relative else f"{miss:.4f}"
        shown = [f"{true:.3f}", f"{error:.2%}", f"{row.allowed:.1%}", delta]
    figures = f"{worst.policy_value:.3f} ± {worst.policy_stderr:.3f}", *shown[1:3], f"{stderr:.3%}"
    costs = f"{time:.1f}", f"{peak:.1f}", bench.verdict(label, **checks)
    return [label, shown[0], *figures, f"{width:.2%}", shown[3], *costs]
