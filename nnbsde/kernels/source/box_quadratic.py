"""`heads/box_quadratic.py`, for objectives a'Ca / 2 with no slope."""

import math
from collections.abc import Callable

from nnbsde.kernels.compiler.arrays import Array, tabulated, whole, working
from nnbsde.kernels.compiler.control import span, when
from nnbsde.kernels.compiler.values import Number, Value, Variable, clamp, where
from nnbsde.kernels.constants import SWEEPS
from nnbsde.kernels.source.curvature import Hessian
from nnbsde.kernels.source.products import dot


def best_on_interval(slope: Value, curvature: Value, low: Number, high: Number) -> Value:
    end = where(slope + curvature * ((low + high) * 0.5) >= 0, high, low)
    return where(curvature < 0, clamp(-slope / curvature, low, high), end)


def best_in_rectangle(curvature: Array, low: Array, high: Array, a: Array) -> None:
    """Sets `a` (2,). Volatilities are not negative, so the best lies on an edge."""
    best = Variable(-math.inf)
    for i in span(2):
        a[i] = low[i]
    for free in span(2):
        held, trial = 1 - free, working(2)
        for end in span(2):
            trial[held] = where(end.equals(0), low[held], high[held])
            slope = curvature[0, 1] * trial[held]
            trial[free] = best_on_interval(slope, curvature[free, free], low[free], high[free])
            _keep_if_better(curvature, trial, best, a)


def best_in_box(curvature: Array, low: Array, high: Array, a: Array) -> None:
    """Sets `a` (k,), by coordinate ascent from the best corner."""
    (k,), best = a.shape, Variable(-math.inf)
    for i in span(k):
        a[i] = low[i]
    for corner in span(whole(1) << k):
        trial = working(k)
        for i in span(k):
            trial[i] = where(((corner >> (k - 1 - i)) & 1).equals(0), low[i], high[i])
        _keep_if_better(curvature, trial, best, a)
    for _ in span(SWEEPS):
        for i in span(k):
            others = Variable(0.0)
            for j in span(k):
                with when(~j.equals(i)):
                    others += curvature[i, j] * a[j]
            a[i] = best_on_interval(others, curvature[i, i], low[i], high[i])


def climb_in_box(
    times_curvature: Callable[[Array], Array], diagonal: Array, low: Array, high: Array, a: Array
) -> None:
    """Sets `a` (k,)."""
    (k,) = a.shape
    for i in span(k):
        a[i] = (low[i] + high[i]) * 0.5
    slope = times_curvature(a)

    def move_of(i: Value) -> Value:
        return best_on_interval(slope[i] - diagonal[i] * a[i], diagonal[i], low[i], high[i]) - a[i]

    for _ in span(SWEEPS):
        move = tabulated(move_of, k)
        change = times_curvature(move)
        length = best_on_interval(dot(slope, move), dot(change, move), 0.0, 1.0)
        for i in span(k):
            a[i] += length * move[i]
            slope[i] += length * change[i]
    for i in span(k):
        a[i] = clamp(a[i], low[i], high[i])


def _keep_if_better(curvature: Array, trial: Array, best: Variable, a: Array) -> None:
    score = Hessian(curvature).along(trial)
    is_better = score > best
    best.set(where(is_better, score, best))
    for i in span(a.shape[0]):
        a[i] = where(is_better, trial[i], a[i])
