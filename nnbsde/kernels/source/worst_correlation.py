"""`_worst_correlation` of `finance/model/market_head.py`.

It finds by halving how far to shrink a matrix, which the torch code reads from an eigenvalue.
"""

from nnbsde.kernels.compiler.arrays import Array, indices, tabulated, working
from nnbsde.kernels.compiler.control import span, total, when
from nnbsde.kernels.compiler.values import Value, Variable, at_least, at_most, clamp, where
from nnbsde.kernels.constants import POWER_ITERATIONS
from nnbsde.kernels.source.correlation import Uncertain
from nnbsde.kernels.source.products import dot

_HALVINGS = 12
_LIFT = 2e-7  # of the diagonal, so that a singular matrix passes in 32 bits


def worst_correlation(correlation: Uncertain, cash: Array, low: Array, high: Array) -> Array:
    """`low` and `high` are the ends of all controls."""
    d, lows, highs = correlation.size, correlation.chosen(low), correlation.chosen(high)
    best = tabulated(
        lambda i, j: where(cash[i, j] + cash[j, i] >= 0, highs[i, j], lows[i, j]), d, d
    )
    with when(d > 2):
        middle = tabulated(lambda i: (low[i] + high[i]) * 0.5, d)
        weights = tabulated(
            lambda i, j: where(i.equals(j), 0.0, cash[i, j] * (middle[i] * middle[j])), d, d
        )
        free = _unbounded(weights)
        for i, j in indices((d, d)):
            free[i, j] = clamp(free[i, j], lows[i, j], highs[i, j])
        was_invalid = _shrink(best, correlation.anchor, lows, highs) < 1
        _shrink(free, correlation.anchor, lows, highs)
        gain = total(d, lambda i: total(d, lambda j: (free[i, j] - best[i, j]) * weights[i, j]))
        for i, j in indices((d, d)):
            best[i, j] = where(was_invalid & (gain > 0), free[i, j], best[i, j])
    return best


def _unbounded(weights: Array) -> Array:
    d = weights.shape[0]
    sizes = tabulated(lambda i: at_least(total(d, lambda j: abs(weights[i, j])), 1e-30), d)
    pull = tabulated(lambda i, j: where(i.equals(j), 1.0, weights[i, j] / sizes[i]), d, d)
    vectors = tabulated(pull.entry, d, d)
    for _ in span(POWER_ITERATIONS):
        turned = tabulated(lambda i, j: total(d, lambda k: pull[i, k] * vectors[k, j]), d, d)
        for i in span(d):
            scale = 1 / at_least(dot(turned.at(i), turned.at(i)), 1e-30).sqrt()
            for j in span(d):
                vectors[i, j] = turned[i, j] * scale
    return tabulated(lambda i, j: dot(vectors.at(i), vectors.at(j)), d, d)


def _shrink(matrix: Array, anchor: Array, lows: Array, highs: Array) -> Value:
    """In place. It gives the share of the way from the anchor that is left."""
    kept, share, step = Variable(0.0), Variable(1.0), Variable(1.0)
    for _ in span(_HALVINGS + 1):
        kept.set(where(_least_pivot(matrix, anchor, share) > 0, share, kept))
        step.set(step * 0.5)
        share.set(at_most(kept + step, 1.0))
    for i, j in indices(matrix.shape):
        shrunk = clamp(anchor[i, j] + kept * (matrix[i, j] - anchor[i, j]), lows[i, j], highs[i, j])
        matrix[i, j] = where(kept < 1, shrunk, matrix[i, j])
    return Value(kept.code)


def _least_pivot(matrix: Array, anchor: Array, share: Value) -> Value:
    """Of Cholesky's factorisation, for the matrix that lies that `share` of the way there."""
    d, least = matrix.shape[0], Variable(1.0)
    root = working(d, d)  # with the reciprocals on its diagonal
    for i in span(d):
        for j in span(i + 1):
            entry = anchor[i, j] + share * (matrix[i, j] - anchor[i, j])
            rest = Variable(where(j.equals(i), 1 + _LIFT, entry))
            for k in span(j):
                rest += -root[i, k] * root[j, k]
            with when(j < i):
                root[i, j] = rest * root[j, j]
            with when(j.equals(i)):
                least.set(where(least > 0, at_most(rest, least), least))
                root[i, i] = 1 / at_least(rest, 1e-12).sqrt()
    return Value(least.code)
