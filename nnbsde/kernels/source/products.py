"""Matrix products, a few rows at a time so that their sums stay in registers."""

from collections.abc import Callable, Iterator
from operator import mul

from nnbsde.kernels.compiler.arrays import Array, working
from nnbsde.kernels.compiler.control import span, total, when
from nnbsde.kernels.compiler.values import DOUBLES, FUNCTION, Number, Value, Variable, at_most

PANEL_BYTES = 2**14  # of a vector that many rows multiply; half of the nearest cache
Entries = Callable[[Value, Value], Value]
"""Of a matrix that all lanes share, by row and column."""


def product(
    matrix: Entries, n_rows: Value, vector: Array, start: Callable[[Value], Number] = lambda _: 0.0
) -> Array:
    """`start` plus the `matrix` times each lane's `vector`."""
    found = working(n_rows)
    for row, value in rows_of_product(matrix, 0, n_rows, vector, most_at_once=4):
        found[row] = value + start(row)
    return found


def rows_of_product(
    matrix: Entries,
    first: Number,
    end: Value,
    vector: Array,
    most_at_once: int = 8,
    times: Callable[[Value, Value], Value] = mul,
) -> Iterator[tuple[Value, Value]]:
    """A loop over each row's index and value."""
    at_once = min(FUNCTION.get().n_sums // (2 if vector.kind == DOUBLES else 1), most_at_once)
    for top in span(first, end, at_once):
        rows = [at_most(top + offset, end - 1) for offset in range(at_once)]
        sums = [Variable(0, vector.kind) for _ in rows]
        for column in span(vector.shape[0]):
            entry = vector[column]
            for row, found in zip(rows, sums, strict=True):
                found += times(matrix(row, column), entry)
        for offset, (row, found) in enumerate(zip(rows, sums, strict=True)):
            with when(top + offset < end):
                yield row, found


def dot(one: Array, other: Array) -> Value:
    return total(one.shape[0], lambda i: one[i] * other[i])
