"""`regression/gauss_newton.py`. Here the lanes hold rows of a matrix, and not paths."""

from typing import Annotated

from nnbsde.kernels.compiler.arrays import Array, Block, tabulated, working
from nnbsde.kernels.compiler.control import own_part, span, total, when
from nnbsde.kernels.compiler.values import DOUBLE, DOUBLES, LANES, Value, at_most
from nnbsde.kernels.source.products import rows_of_product

_PANEL_BYTES = 2**14  # half of the nearest cache
_PATHS_A_PANEL, _COLUMNS_A_PANEL = _PANEL_BYTES // (4 * LANES), _PANEL_BYTES // (8 * LANES)
Vector = Annotated[Array, "p", "float64"]


def add_normal_equations(
    jacobian: Annotated[Array, "p m"],
    residual: Annotated[Array, "m"],
    sums: Annotated[Array, "p+1 p", "float64"],
) -> None:
    """Adds J'J to the first rows of `sums`, and J'r to the last."""
    (p, m), (part, n_parts) = jacobian.shape, own_part()
    # Threads share the columns, and not the paths, so that their number changes no digit.
    own_panels = part * LANES, p, n_parts * LANES
    lower = tabulated(lambda panel, row: 0.0, p // LANES + 1, p + 1)
    for start in span(0, m, _PATHS_A_PANEL):
        paths = jacobian.after(start).leading(at_most(m - start, _PATHS_A_PANEL))
        for first in span(*own_panels):
            panel = Block(first, at_most(p - first, LANES)).read(paths)
            own = lower.at(first // LANES)
            for row, value in rows_of_product(paths.entry, first, p, panel):
                own[row] += value
            own[p] += _weighted(panel, residual.after(start))
    for first in span(*own_panels):
        entries = lower.at(first // LANES).each_lane()
        for i in span(first, p + 1):
            for j in span(first, at_most(at_most(i + 1, p), first + LANES)):
                sums[i, j] += entries[i, j - first]
                with when(i < p):
                    sums[j, i] = sums[i, j]


def damped_move(
    gram: Annotated[Array, "p p", "float64"], slope: Vector, damping: Vector, move: Vector
) -> None:
    """Solves (gram + diag(damping)) move = slope by Cholesky, or gives NaN if that has no factor.

    The slope is factored as one more row, which does the forward substitution.
    """
    (p,) = slope.shape
    root = working(p + 1, p | 1, kind=DOUBLE)
    for first in span(0, p + 1, LANES):
        count = at_most(p + 1 - first, LANES)
        panel = tabulated(lambda column: 0.0, at_most(first + LANES, p), kind=DOUBLES)
        for lane in span(count):
            _copy_row(gram, slope, damping, first + lane, panel.each_lane().at(lane, 1))
        for start in span(0, panel.shape[0], _COLUMNS_A_PANEL):
            _factor_columns(panel, start, Block(first, count), root)
    rest = root.at(p)
    for counted in span(p):
        row = p - 1 - counted
        move[row] = found = rest[row] / root[row, row]
        for j in span(row):
            rest[j] -= found * root[row, j]


def _copy_row(gram: Array, slope: Array, damping: Array, row: Value, to: Array) -> None:
    (p,) = slope.shape
    with when(row < p):
        for j in span(row):
            to[j] = gram[row, j]
        to[row] = gram[row, row] + damping[row]
    with when(row.equals(p)):
        for j in span(p):
            to[j] = slope[j]


def _factor_columns(panel: Array, start: Value, rows: Block, root: Array) -> None:
    """Finish a few columns of a `panel` of rows, and take them out of all its later ones."""
    (n_columns,) = panel.shape
    end = at_most(start + _COLUMNS_A_PANEL, n_columns)
    for j in span(start, n_columns):
        done = panel.leading(at_most(j, end)).after(start)
        panel[j] -= _weighted(done, root.at(j).after(start))
        with when(j < end):
            with when(j >= rows.first):
                root[j, j] = panel.each_lane()[j, j - rows.first].sqrt()
            pivot = root[j, j]
            panel[j] *= 1 / pivot
            for lane in span(rows.count):
                root[rows.first + lane, j] = panel.each_lane()[j, lane]


def _weighted(panel: Array, weights: Array) -> Value:
    return total(panel.shape[0], lambda k: weights[k] * panel[k], kind=panel.kind)
