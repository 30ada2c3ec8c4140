"""`finance/model/barrier.py`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

from nnbsde.kernels.compiler.arrays import Array, Block, working
from nnbsde.kernels.compiler.control import require, span, when
from nnbsde.kernels.compiler.values import Value, Variable, at_least, at_most, where
from nnbsde.kernels.constants import LEAST_VARIANCE
from nnbsde.kernels.source.correlation import Correlation
from nnbsde.kernels.source.market import Amounts, Controls, States, paths
from nnbsde.kernels.source.maths import asin, expm1, log


@dataclass
class Barriers:
    assets: Annotated[Array, "levels"]
    levels: Annotated[Array, "levels"]
    ways: Annotated[Array, "levels"]  # 1 for upward, or else -1

    def asset(self, i: Value) -> Value:
        return self.assets[i].to_whole()

    def clearance(self, i: Value, x: Array) -> Value:
        return at_least(log(x[self.asset(i)] / self.levels[i]) * -self.ways[i], 0.0)


def barrier_survivals(
    correlation: Correlation,
    barriers: Barriers,
    dt: Value,
    x: States,
    a: Controls,
    to: States,
    found: Annotated[Array, "n levels"],
) -> None:
    for block, chances in _survivals(correlation, barriers, dt, x, a, to):
        for i in span(chances.shape[0]):
            block.write(found, chances[i], i)


def barrier_touches(
    correlation: Correlation,
    barriers: Barriers,
    dt: Value,
    x: States,
    a: Controls,
    to: States,
    uniform: Amounts,
    before: Amounts,
    after: Amounts,
) -> None:
    """A flag of `Contract.transition`."""
    for block, chances in _survivals(correlation, barriers, dt, x, a, to):
        clear = chances[chances.shape[0] - 1]
        has_touched = (block.read(uniform)[()] > clear) | (clear <= 0)
        block.write(after, where(has_touched, 1.0, block.read(before)[()]))


def _survivals(
    correlation: Correlation, barriers: Barriers, dt: Value, x: Array, a: Array, to: Array
) -> Iterator[tuple[Block, Array]]:
    """The loop over blocks, with the chances (levels,) of each."""
    (n_levels,) = barriers.levels.shape
    require(n_levels > 0)
    for i in span(n_levels):
        require((barriers.asset(i) >= 0) & (barriers.asset(i) < correlation.size))
    for block, states, controls in paths(correlation, x, a):
        arrival, matrix, chances = block.read(to), correlation.chosen(controls), working(n_levels)
        chance, least, nearest = Variable(1.0), Variable(math.inf), Variable(0.0)
        for i in span(n_levels):
            sigma, rho = controls[barriers.asset(i)], Variable(0.0)
            clearances = barriers.clearance(i, states) * barriers.clearance(i, arrival)
            own = -expm1(-2 * clearances / at_least(sigma * sigma * dt, LEAST_VARIANCE))
            for j in span(i):
                ways = barriers.ways[i] * barriers.ways[j]
                between = matrix[barriers.asset(j), barriers.asset(i)] * ways
                rho.set(where(nearest.equals(j.to_float()), between, rho))
            extreme = where(rho > 0, at_most(chance, own), at_least(chance + own - 1, 0.0))
            chance.set(chance * own)
            with when(i > 0):
                tau = asin(at_most(abs(rho), 1.0)) * (2 / math.pi)
                chance += at_most(tau, 1.0) * (extreme - chance)
            chances[i] = chance
            nearest.set(where(own < least, i.to_float(), nearest))
            least.set(at_most(least, own))
        yield block, chances
