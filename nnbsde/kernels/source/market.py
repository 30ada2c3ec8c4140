"""A step of `finance/model/market.py`, and its gamma term in `simulation/expectation.py`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

from nnbsde.kernels.compiler.arrays import Array, Block, blocks, working
from nnbsde.kernels.compiler.control import require, span
from nnbsde.kernels.compiler.values import Value, Variable, at_least, clamp
from nnbsde.kernels.constants import MOST_SKEW
from nnbsde.kernels.source.correlation import Correlation
from nnbsde.kernels.source.curvature import Dense, Factored
from nnbsde.kernels.source.maths import exp, log

States = Annotated[Array, "n d"]
Controls = Annotated[Array, "n k"]
Amounts = Annotated[Array, "n"]


@dataclass
class Flat:
    def log_return(self, block: Block, i: Value, sigma: Value, noise: Value, dt: Value) -> Value:
        return (noise - sigma * (dt * 0.5)) * sigma


@dataclass
class Skewed:
    skews: Annotated[Array, "n assets"]

    def log_return(self, block: Block, i: Value, sigma: Value, noise: Value, dt: Value) -> Value:
        most = MOST_SKEW / at_least(dt, 1e-30)
        bend = clamp(sigma * block.read(self.skews.at(i, 1))[()], -most, most)
        rest = 1 - bend * dt
        return (sigma + bend * 0.5 * noise) * noise + (log(rest) - sigma * sigma * dt / rest) * 0.5


def market_step(
    correlation: Correlation,
    volatility: Flat | Skewed,
    growth: Annotated[Array, "assets"],
    dt: Value,
    x: States,
    a: Controls,
    dw: Annotated[Array, "n q"],
    moved: States,
) -> None:
    n_assets = correlation.size
    require(n_assets <= dw.shape[1])
    for block, states, controls in paths(correlation, x, a):
        root = correlation.root(correlation.chosen(controls))
        noise = correlation.correlate(root, block.read(dw.leading(n_assets)))
        for i in span(n_assets):
            log_return = volatility.log_return(block, i, controls[i], noise[i], dt)
            states[i] *= exp(growth[i] * dt + log_return)
        for i in span(x.shape[1]):
            block.write(moved, states[i], i)


def market_surprise(
    growth: Annotated[Array, "assets"], x: States, x_next: States, found: States
) -> None:
    (n, d), (n_assets,) = x.shape, growth.shape
    require(n_assets <= d)
    for path in span(n):
        for i in span(n_assets):
            found[path, i] = x_next[path, i] - x[path, i] - x[path, i] * growth[i]
        for i in span(n_assets, d):
            found[path, i] = 0.0


def market_gamma_terms(
    correlation: Correlation,
    hessians: Dense | Factored,
    x: States,
    a: Controls,
    dw: Annotated[Array, "m n q"],
    mean_squares: Amounts,
    rates: Amounts,
) -> None:
    n_assets, n_draws = correlation.size, dw.shape[0]
    require(n_assets <= dw.shape[2])
    for block, states, controls in paths(correlation, x, a):
        gamma, matrix = hessians.read(block, n_assets), correlation.chosen(controls)
        root, moves, squares = correlation.root(matrix), working(n_assets), Variable(0.0)
        for i in span(n_assets):
            moves[i] = states[i] * controls[i]
        for draw in span(n_draws):
            shock = correlation.correlate(root, block.read(dw.at(draw).leading(n_assets)))
            for i in span(n_assets):
                shock[i] *= moves[i]
            squares += gamma.along(shock)
        block.write(mean_squares, squares / n_draws.to_float())
        block.write(rates, correlation.curvature_rate(matrix, moves, gamma))


def paths(correlation: Correlation, x: Array, a: Array) -> Iterator[tuple[Block, Array, Array]]:
    """The loop over blocks, with their states and controls."""
    require((correlation.size <= x.shape[1]) & (correlation.n_controls <= a.shape[1]))
    for block in blocks(x.shape[0]):
        yield block, block.read(x), block.read(a)
