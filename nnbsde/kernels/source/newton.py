"""The steps that `heads/newton.py` proposes."""

from typing import Annotated

from nnbsde.kernels.compiler.arrays import Array, blocks, tabulated
from nnbsde.kernels.compiler.control import span, total
from nnbsde.kernels.compiler.values import Variable, at_least, clamp, where

Controls = Annotated[Array, "n k"]
Each = Annotated[Array, "k"]
Amounts = Annotated[Array, "n"]


def newton_proposal(
    a: Controls,
    slope: Controls,
    curvature: Annotated[Array, "n k k"],
    trust: Amounts,
    low: Each,
    high: Each,
    size: Each,
    trial: Controls,
    length: Amounts,
) -> None:
    n, k = a.shape
    for block in blocks(n):
        here, share, longest = block.read(a), block.read(trust)[()], Variable(0.0)
        top = _peak(here, block.read(slope), block.read(curvature), low, high)
        for i in span(k):
            moved = top[i] + (share - 1) * (top[i] - here[i])  # a whole step lands on a bound
            block.write(trial, moved, i)
            longest.set(at_least(abs(moved - here[i]) / (size[i] + abs(here[i])), longest))
        block.write(length, longest)


def _peak(a: Array, slope: Array, curvature: Array, low: Array, high: Array) -> Array:
    (k,) = a.shape
    top = tabulated(lambda i: where(slope[i] > 0, high[i], where(slope[i] < 0, low[i], a[i])), k)
    stiffness = tabulated(lambda i: where(top[i].equals(a[i]), 0.0, -curvature[i, i]), k)
    unit = tabulated(lambda i: where(stiffness[i] > 0, 1 / stiffness[i].sqrt(), 0.0), k)
    system = tabulated(lambda i, j: -curvature[i, j] * unit[i] * unit[j], k, k)
    for i in span(k):
        system[i, i] = 1.0
    alone, coupled = (tabulated(lambda i: unit[i] * slope[i], k) for _ in range(2))
    _solve(system, coupled)
    is_uphill = total(k, lambda i: coupled[i] * alone[i]) > 0
    for i in span(k):
        free = a[i] + unit[i] * where(is_uphill, coupled[i], alone[i])
        best = where(stiffness[i] > 0, free, top[i])
        top[i] = clamp(where(best.equals(best), best, 0.0), low[i], high[i])
    return top


def _solve(system: Array, right: Array) -> None:
    """Gaussian elimination, in place."""
    (k,) = right.shape
    for i in span(k):
        for row in span(i + 1, k):
            factor = system[row, i] / system[i, i]
            right[row] -= factor * right[i]
            for j in span(i + 1, k):
                system[row, j] -= factor * system[i, j]
    for counted in span(k):
        i = k - 1 - counted
        for j in span(i + 1, k):
            right[i] -= system[i, j] * right[j]
        right[i] /= system[i, i]
