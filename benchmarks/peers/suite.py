"""Times each method at several sizes, on one thread of this process."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby
from statistics import fmean, median
from typing import Any, NamedTuple

import numpy as np
from cases import HEADLINE
from common import Benchmark, table
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import nnbsde
from nnbsde.plots.canvas import drawing, panels
from nnbsde.runtime.presets import read_bundled
from nnbsde.runtime.startup import reuse_freed_memory
from peers import basket
from peers.two_asset_grid import ask_on_grid

_SPREAD, _BASKET = "Two assets, volatilities in bands", "Five assets, known volatilities"
_PRESETS = "fast", "default", "accurate"
_QUANTLIB_SEEDS = range(10)  # its runs are cheap, and their errors are all noise


class Point(NamedTuple):
    problem: str
    method: str
    size: str
    seconds: float  # the median
    error: float  # the root mean square, as a share of the true value


def peers(bench: Benchmark) -> str:
    lines = [
        [point.problem, point.method, point.size, f"{point.seconds:.3g}", f"{point.error:.4%}"]
        for point in points(bench.seeds)
    ]
    return table("problem | method | size | seconds | error", lines)


def points(seeds: Sequence[int]) -> list[Point]:
    reuse_freed_memory()  # as the command does
    with threadpool_limits(1):
        nnbsde.solve(basket.contract(), solver="fast", n_steps=2)  # start-up counts for no method
        return [*_on_spread(seeds), *_on_basket(seeds)]


def _on_spread(seeds: Sequence[int]) -> Iterator[Point]:
    problem = nnbsde.experiment(HEADLINE.experiment)
    point = partial(_measured, _SPREAD, HEADLINE.true)
    for preset in _PRESETS:
        yield point("nnbsde", preset, partial(_solved, problem, solver=preset), seeds)
    basis = read_bundled("experiment", HEADLINE.experiment)["paper"]
    scheme = partial(_solved, problem, solver="paper", bracket=False, **basis)
    for power, n_steps in ((13, 8), (15, 16), (17, 32), (19, 64)):
        price = partial(scheme, n_paths=2**power, n_steps=n_steps)
        yield point("the paper's scheme", f"{2**power:,} paths, {n_steps} steps", price, seeds)
    for n_cells in (24, 50, 100, 200):
        size = f"{n_cells} cells a side, and steps"
        yield point("implicit grid", size, lambda _, n=n_cells: spread_on_grid(n), [0])


def _on_basket(seeds: Sequence[int]) -> Iterator[Point]:
    problem, point = basket.contract(), partial(_measured, _BASKET, basket.by_quadrature())
    for preset in _PRESETS:
        yield point("nnbsde", preset, partial(_solved, problem, solver=preset), seeds)
    for name, draws, powers, own_seeds in (
        ("QuantLib, pseudorandom", "pseudorandom", (13, 16, 19, 22), _QUANTLIB_SEEDS),
        ("QuantLib, Sobol", "lowdiscrepancy", (11, 14, 17, 20), [0]),
    ):
        for power in powers:
            price = partial(basket.by_monte_carlo, draws, 2**power - 1)
            yield point(name, f"{2**power - 1:,} draws", price, own_seeds)


def spread_on_grid(n_cells: int) -> float:
    def payoff(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.clip(second - 0.9 * first, 0, 0.2 * first)

    return ask_on_grid(payoff, 100.0, (0.1, 0.2), -0.5, 1.0, n_cells)


def _solved(problem: nnbsde.ControlProblem, seed: int, **options: Any) -> float:
    return nnbsde.solve(problem, side="upper", seed=seed, **options).result.value


def _measured(
    problem: str,
    true: float,
    method: str,
    size: str,
    price: Callable[[int], float],
    seeds: Sequence[int],
) -> Point:
    times, squares = [], []
    for seed in seeds:
        started = time.process_time()
        squares.append((price(seed) / true - 1) ** 2)
        times.append(time.process_time() - started)
    print(point := Point(problem, method, size, median(times), fmean(squares) ** 0.5), flush=True)
    return point


@drawing
def time_against_error(found: Sequence[Point]) -> Figure:
    figure, axes = panels(1, 2)
    figure.set_figheight(4)
    for axis, (problem, own) in zip(axes[0], groupby(found, lambda p: p.problem), strict=True):
        for method, line in groupby(own, lambda p: p.method):
            seconds, errors = zip(*((p.seconds, 100 * p.error) for p in line), strict=True)
            axis.plot(seconds, errors, marker="o", label=method)
        axis.set(title=problem, xscale="log", yscale="log", xlabel="CPU seconds", ylabel="error, %")
        axis.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2))
        for ruler in (axis.xaxis, axis.yaxis):
            ruler.set_major_formatter("{x:g}")
    return figure
