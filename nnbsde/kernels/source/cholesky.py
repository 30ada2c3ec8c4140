"""The damped step of `regression/gauss_newton.py`. The lanes hold rows of a matrix, not paths."""

from typing import Annotated

from nnbsde.kernels.compiler.arrays import Array, Block, tabulated, working
from nnbsde.kernels.compiler.control import span, total, when
from nnbsde.kernels.compiler.values import DOUBLE, DOUBLES, LANES, Value, at_most
from nnbsde.kernels.source.products import PANEL_BYTES, rows_of_product

_COLUMNS_A_PANEL = PANEL_BYTES // (8 * LANES)
Vector = Annotated[Array, "p", "float64"]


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
    for j in span(start, end):
        panel[j] -= _weighted(panel.leading(j).after(start), root.at(j).after(start))
        with when(j >= rows.first):
            root[j, j] = panel.each_lane()[j, j - rows.first].sqrt()
        panel[j] *= 1 / root[j, j]
        for lane in span(rows.count):
            root[rows.first + lane, j] = panel.each_lane()[j, lane]
    done = panel.leading(end).after(start)
    for j, value in rows_of_product(root.after(start).entry, end, n_columns, done):
        panel[j] -= value


def _weighted(panel: Array, weights: Array) -> Value:
    return total(panel.shape[0], lambda k: weights[k] * panel[k], kind=panel.kind)
