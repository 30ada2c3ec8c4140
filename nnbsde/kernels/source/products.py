"""Matrix products, a few rows at a time so that their sums stay in registers."""

from collections.abc import Callable, Iterator
from typing import Annotated

from nnbsde.kernels.compiler.arrays import Array, Block, indices, working
from nnbsde.kernels.compiler.control import span, when
from nnbsde.kernels.compiler.values import LANES, Number, Value, Variable, at_most

_PANEL_PATHS = 128  # a panel of this many, by LANES rows, fills half of the nearest cache


def product(
    matrix: Callable[[Value, Value], Value],
    n_rows: Value,
    vector: Array,
    start: Callable[[Value], Number] = lambda row: 0.0,
) -> Array:
    """`start` plus a `matrix`, which all paths share, times each path's `vector`."""
    found = working(n_rows)
    for row, value in _rows_of(matrix, 0, n_rows, vector, start, at_once=2):
        found[row] = value
    return found


def gram(rows: Annotated[Array, "p m"], found: Annotated[Array, "p p"]) -> None:
    """`regression/gauss_newton.py`: rows @ rows.T. Here the lanes hold LANES of the rows."""
    p, m = rows.shape
    sums = working(p // LANES + 1, p)
    for index in indices(sums.shape):
        sums[index] = 0.0
    for first_path in span(0, m, _PANEL_PATHS):
        paths = rows.after(first_path).leading(at_most(m - first_path, _PANEL_PATHS))
        for first in span(0, p, LANES):
            panel = Block(first, at_most(p - first, LANES)).read(paths)
            for row, value in _rows_of(paths.entry, first, p, panel, lambda row: 0.0, at_once=3):
                sums[first // LANES, row] += value
    for i in span(p):
        for j in span(i + 1):
            found[i, j] = found[j, i] = sums.each_lane()[j // LANES, i, j & (LANES - 1)]


def _rows_of(
    matrix: Callable[[Value, Value], Value],
    first: Number,
    end: Value,
    vector: Array,
    start: Callable[[Value], Number],
    at_once: int,
) -> Iterator[tuple[Value, Value]]:
    for top in span(first, end, at_once):
        rows = [at_most(top + offset, end - 1) for offset in range(at_once)]
        sums = [Variable(start(row)) for row in rows]
        for column in span(vector.shape[0]):
            entry = vector[column]
            for row, found in zip(rows, sums, strict=True):
                found += matrix(row, column) * entry
        for offset, (row, found) in enumerate(zip(rows, sums, strict=True)):
            with when(top + offset < end):
                yield row, found
