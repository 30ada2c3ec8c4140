"""`finance/model/market_head.py`."""

from nnbsde.kernels.compiler.arrays import Array, blocks, indices, tabulated, working
from nnbsde.kernels.compiler.control import require, span, when
from nnbsde.kernels.compiler.values import WHOLE, Value, Variable, where
from nnbsde.kernels.constants import MOST_ASSETS_BY_CORNERS
from nnbsde.kernels.source.box_quadratic import best_in_box, best_in_rectangle, climb_in_box
from nnbsde.kernels.source.correlation import Correlation, Fixed, Independent, Uncertain
from nnbsde.kernels.source.curvature import Dense, Factored, Gamma
from nnbsde.kernels.source.market import Controls, States
from nnbsde.kernels.source.products import product
from nnbsde.kernels.source.worst_correlation import worst_correlation


def market_head(
    correlation: Correlation,
    hessians: Dense | Factored,
    sign: Value,
    x: States,
    lows: Controls,
    highs: Controls,
    best: Controls,
) -> None:
    d, k = correlation.size, best.shape[1]
    require((d <= x.shape[1]) & correlation.n_controls.equals(k))
    for block in blocks(x.shape[0]):
        gamma, spots, a = hessians.read(block, d), block.read(x.leading(d)), working(k)
        low, high = block.read(lows), block.read(highs)
        if isinstance(correlation, Independent):
            diagonal = gamma.diagonal()
            for i in span(d):
                a[i] = where(sign * diagonal[i] >= 0, high[i], low[i])
        elif isinstance(correlation, Uncertain):
            cash = _cash_gamma(gamma, spots, sign)
            _under_uncertain_correlation(correlation, cash, low, high, a)
        else:
            _under_fixed_correlation(correlation, gamma, spots, sign, low, high, a)
        for i in span(k):
            block.write(best, a[i], i)


def _under_uncertain_correlation(
    correlation: Uncertain, cash: Array, low: Array, high: Array, a: Array
) -> None:
    d, pair = correlation.size, Variable(correlation.size, WHOLE)
    rho = worst_correlation(correlation, cash, low, high)
    for i in span(d):
        for j in span(i + 1, d):
            a[pair] = rho[i, j]
            pair += 1
    curvature, sigma = tabulated(lambda i, j: cash[i, j] * rho[i, j], d, d), a.leading(d)
    with when(d > MOST_ASSETS_BY_CORNERS):
        diagonal = tabulated(lambda i: curvature[i, i], d)
        climb_in_box(lambda v: product(curvature.entry, d, v), diagonal, low, high, sigma)
    with when(d <= MOST_ASSETS_BY_CORNERS):
        _best_of_few(curvature, low, high, sigma)


def _best_of_few(curvature: Array, low: Array, high: Array, a: Array) -> None:
    with when(a.shape[0].equals(2)):
        best_in_rectangle(curvature, low, high, a)
    with when(~a.shape[0].equals(2)):
        best_in_box(curvature, low, high, a)


def _under_fixed_correlation(
    correlation: Fixed, gamma: Gamma, spots: Array, sign: Value, low: Array, high: Array, a: Array
) -> None:
    d, rho = correlation.size, correlation.anchor

    def times_curvature(sigma: Array) -> Array:
        found = gamma.weighted_product(rho, tabulated(lambda i: sigma[i] * spots[i], d))
        for i in span(d):
            found[i] *= spots[i] * sign
        return found

    with when(d > MOST_ASSETS_BY_CORNERS):
        diagonal = gamma.diagonal()
        for i in span(d):
            diagonal[i] *= sign * spots[i] * spots[i]
        climb_in_box(times_curvature, diagonal, low, high, a)
    with when(d <= MOST_ASSETS_BY_CORNERS):
        curvature = _cash_gamma(gamma, spots, sign)
        for i, j in indices((d, d)):
            curvature[i, j] *= rho[i, j]
        _best_of_few(curvature, low, high, a)


def _cash_gamma(gamma: Gamma, spots: Array, sign: Value) -> Array:
    matrix = gamma.dense()
    return tabulated(lambda i, j: matrix[i, j] * (sign * spots[j]) * spots[i], *matrix.shape)
