"""The normal equations of `regression/gauss_newton.py`, as a symmetric update.

The paths are cut into a few *shares*. Threads take whole shares, so their number changes no digit.
"""

from collections.abc import Iterator
from functools import partial
from typing import Annotated

from nnbsde.kernels.compiler.arrays import Array, Block, tabulated, transpose, working
from nnbsde.kernels.compiler.control import own_part, span, total
from nnbsde.kernels.compiler.values import LANES, WHOLE, Number, Value, Variable, at_most
from nnbsde.kernels.source.mlp import Emit
from nnbsde.kernels.source.products import PANEL_BYTES, rows_of_product

_PATHS_A_BATCH = PANEL_BYTES // (4 * LANES)
Shares = Annotated[Array, "p p+1 shares"]
"""Each one's J'J from the diagonal rightwards, with J'r for a last column."""


def jacobian_products(
    jacobian: Annotated[Array, "n p"], residual: Annotated[Array, "n"], found: Shares
) -> None:
    for block, emit in multiplied(jacobian.shape[0], found):
        rates = block.read(jacobian)
        for weight in span(rates.shape[0]):
            emit(rates[weight])
        emit(block.read(residual)[()])


def sum_of_shares(shares: Shares, sums: Annotated[Array, "p+1 p", "float64"]) -> None:
    """The lower triangle of J'J goes to the first rows of `sums`, and J'r to the last."""
    p, _, n_shares = shares.shape
    entries = working()
    for i in span(p + 1):
        end = at_most(i + 1, p)
        for first in span(0, end, LANES):
            columns = Block(first, at_most(p - first, LANES))
            entries[()] = total(n_shares, columns.read(shares.at(i, 1)).entry)
            for lane in span(at_most(end - first, LANES)):
                sums[i, first + lane] = entries.each_lane()[lane]


def multiplied(n: Value, found: Shares) -> Iterator[tuple[Block, Emit]]:
    """A loop over this thread's blocks, whose body emits each one's Jacobian and then its residual.

    They are multiplied a batch at a time, while they are still in the cache.
    """
    (p, _, n_shares), (part, n_parts) = found.shape, own_part()
    n_batches = (n + _PATHS_A_BATCH - 1) // _PATHS_A_BATCH
    for share in span(part, n_shares, n_parts):
        lower = tabulated(lambda panel, row: 0.0, (p + LANES - 1) // LANES, p + 1)
        rows = working(p + 1, _PATHS_A_BATCH // LANES)
        for batch in span(n_batches * share // n_shares, n_batches * (share + 1) // n_shares):
            start = batch * _PATHS_A_BATCH
            count = at_most(n - start, _PATHS_A_BATCH)
            for offset in span(0, count, LANES):
                block = Block(start + offset, at_most(count - offset, LANES))
                yield block, partial(_emit, rows.at(offset // LANES, 1), Variable(0, WHOLE))
            _add_batch(rows, count, lower)
        for first in span(0, p, LANES):
            for row in span(first, p + 1):
                columns = Block(first, at_most(p - first, LANES))
                columns.write(found, lower[first // LANES, row], row, share)


def _emit(rows: Array, row: Variable, entry: Number) -> None:
    rows[row] = entry
    row += 1


def _add_batch(rows: Array, n_paths: Value, lower: Array) -> None:
    """The lanes of a panel hold columns of the Gram matrix, and not paths."""
    p, panel = rows.shape[0] - 1, working(_PATHS_A_BATCH)
    entries = rows.each_lane()
    by_path = Array(entries.address, entries.kind, [], [_PATHS_A_BATCH, 1])
    for first in span(0, p, LANES):
        for offset in span(0, n_paths, LANES):
            square = partial(_row_or_last, rows.at(offset // LANES, 1).after(first))
            transpose(square, panel.after(offset))
        own = lower.at(first // LANES)
        for row, value in rows_of_product(by_path.entry, first, p + 1, panel.leading(n_paths)):
            own[row] += value


def _row_or_last(rows: Array, index: Value) -> Value:
    return rows[at_most(index, rows.shape[0] - 1)]
