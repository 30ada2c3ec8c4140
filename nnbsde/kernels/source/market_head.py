"""`finance/model/market_head.py`. Uncertain correlations are served on two assets only."""

from nnbsde.kernels.compiler.arrays import Array, blocks, indices, tabulated, working
from nnbsde.kernels.compiler.control import require, span, when
from nnbsde.kernels.compiler.values import Value, where
from nnbsde.kernels.constants import MOST_ASSETS_BY_CORNERS
from nnbsde.kernels.source.box_quadratic import best_in_box, best_in_rectangle, climb_in_box
from nnbsde.kernels.source.correlation import Correlation, Fixed, Independent, Uncertain
from nnbsde.kernels.source.curvature import Dense, Factored, Gamma
from nnbsde.kernels.source.market import Controls, States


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
            require(d.equals(2))
            cash = _cash_gamma(gamma, spots, sign)
            a[2] = where(cash[0, 1] + cash[1, 0] >= 0, high[2], low[2])
            cash[0, 1] = cash[1, 0] = cash[0, 1] * a[2]
            best_in_rectangle(cash, low, high, a.leading(2))
        else:
            _under_fixed_correlation(correlation, gamma, spots, sign, low, high, a)
        for i in span(k):
            block.write(best, a[i], i)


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
        with when(d.equals(2)):
            best_in_rectangle(curvature, low, high, a)
        with when(~d.equals(2)):
            best_in_box(curvature, low, high, a)


def _cash_gamma(gamma: Gamma, spots: Array, sign: Value) -> Array:
    matrix = gamma.dense()
    return tabulated(lambda i, j: matrix[i, j] * (sign * spots[j]) * spots[i], *matrix.shape)
