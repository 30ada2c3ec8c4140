"""The normal equations of `regression/gauss_newton.py`, as a symmetric update.

The paths are cut into a few *shares*. Threads take whole shares, so their number changes no digit.

Each batch of a weight's derivatives is rounded to 16 bits, relative to its length, and the products
are then exact. The result belongs to a Jacobian with errors of about 1e-4. Where the Gram matrix is
nearly singular they count only by their squares, which is less than the rounding of 32-bit sums.
"""

from collections.abc import Iterator
from functools import partial, reduce
from operator import add, mul
from typing import Annotated

from nnbsde.kernels.compiler.arrays import Array, Block, tabulated, working
from nnbsde.kernels.compiler.control import own_part, span, total
from nnbsde.kernels.compiler.shuffles import pair_product, sum_of_lanes, transpose
from nnbsde.kernels.compiler.values import (
    FLOAT,
    LANES,
    WHOLE,
    WHOLES,
    Number,
    Value,
    Variable,
    at_most,
)
from nnbsde.kernels.source.maths import ROUNDER
from nnbsde.kernels.source.mlp import Emit
from nnbsde.kernels.source.products import PANEL_BYTES, rows_of_product

_PAIRS_A_BATCH = PANEL_BYTES // (4 * LANES)
_PATHS_A_BATCH = 2 * _PAIRS_A_BATCH
_LENGTH = 32700  # so that no entry passes 2^15, and by Cauchy and Schwarz no sum passes 2^31
_LEAST_SQUARE = 1e-34  # above all that underflow can hide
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
    p, panel = rows.shape[0] - 1, working(_PAIRS_A_BATCH, kind=WHOLES)
    for path in span(n_paths, _PATHS_A_BATCH):
        for row in span(p + 1):
            _by_lane(rows)[row, path] = 0.0
    pairs, units = _rounded(rows)
    for first in span(0, p, LANES):
        for block in span(pairs.shape[1]):
            square = partial(_row_or_last, pairs.at(block, 1).after(first))
            transpose(square, panel.after(block * LANES))
        own = lower.at(first // LANES)
        own_units = Block(first, at_most(p - first, LANES)).read(units)[()]
        sums = rows_of_product(_by_lane(pairs).entry, first, p + 1, panel, times=pair_product)
        for row, value in sums:
            own[row] += value.to_float() * units[row] * own_units


def _rounded(rows: Array) -> tuple[Array, Array]:
    """Each row as whole numbers, two to a lane, and the unit (rows,) in which they count."""
    n_rows, n_blocks = rows.shape[0], _PATHS_A_BATCH // LANES
    pairs, units = working(n_rows, n_blocks // 2, kind=WHOLES), working(n_rows, kind=FLOAT)
    for row in span(n_rows):
        entries = [rows[row, block] for block in range(n_blocks)]
        square = sum_of_lanes(reduce(add, map(mul, entries, entries)))
        units[row] = unit = (square + _LEAST_SQUARE).sqrt() * (1 / _LENGTH)
        inverse = 1 / unit
        counts = [(entry * inverse + ROUNDER).recast() for entry in entries]
        for block, (low, high) in enumerate(zip(counts[::2], counts[1::2], strict=True)):
            pairs[row, block] = (low & 0xFFFF) | (high << 16)
    return pairs, units


def _by_lane(rows: Array) -> Array:
    """With the lanes of all of a row's blocks along one axis."""
    lanes = rows.each_lane()
    return Array(lanes.address, lanes.kind, [], [lanes.strides[0], 1])


def _row_or_last(rows: Array, index: Value) -> Value:
    return rows[at_most(index, rows.shape[0] - 1)]
