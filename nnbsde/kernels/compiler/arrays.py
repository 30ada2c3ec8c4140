"""A kernel's tensors and working arrays, and the blocks of paths that it copies between them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from llvmlite import ir

from nnbsde.kernels.compiler.control import own_part, require, span, when
from nnbsde.kernels.compiler.values import (
    BITS,
    DOUBLE,
    FLOAT,
    FLOATS,
    FUNCTION,
    LANES,
    POINTER,
    WHOLE,
    Number,
    Value,
    at_most,
    builder,
    converted,
    element,
    where,
)

Index = Number | tuple[Number, ...]


@dataclass(frozen=True)
class Array:
    """Indices are not checked. A kernel's annotations check its tensors' shapes before it runs."""

    address: Any
    kind: Any  # of its entries
    shape: Sequence[Value]
    strides: Sequence[Number]

    def __getitem__(self, index: Index) -> Value:
        return Value(builder().load(self._address_of(index), typ=self.kind, align=self._alignment))

    def __setitem__(self, index: Index, value: Number) -> None:
        builder().store(converted(value, self.kind), self._address_of(index), self._alignment)

    def at(self, index: Number, axis: int = 0) -> Array:
        """The slice with one axis fewer."""
        shape, strides = list(self.shape), list(self.strides)
        del shape[axis]
        offset = whole(index) * strides.pop(axis)
        address = builder().gep(self.address, [offset.code], source_etype=self.kind)
        return Array(address, self.kind, shape, strides)

    def leading(self, *sizes: Number) -> Array:
        """With only the first `sizes` entries of its last axes."""
        shape = [*self.shape[: -len(sizes)], *map(whole, sizes)]
        return Array(self.address, self.kind, shape, self.strides)

    def after(self, first: Number) -> Array:
        """Without the first entries of its last axis."""
        shape = [*self.shape[:-1], self.shape[-1] - first]
        return Array(self.at(first, -1).address, self.kind, shape, self.strides)

    def entry(self, *index: Number) -> Value:
        return self[index]

    def each_lane(self) -> Array:
        """A working array's memory as single numbers, with the lanes for a last axis."""
        strides = [*(stride * LANES for stride in self.strides), 1]
        return Array(self.address, element(self.kind), [*self.shape, whole(LANES)], strides)

    @property
    def _alignment(self) -> int:
        return 4 if element(self.kind) in (FLOAT, DOUBLE, BITS) else 1

    def _address_of(self, index: Index) -> Any:
        indices = index if isinstance(index, tuple) else (index,)
        steps = (whole(i) * stride for i, stride in zip(indices, self.strides, strict=True))
        return builder().gep(self.address, [sum(steps, whole(0)).code], source_etype=self.kind)


def whole(number: Number) -> Value:
    return Value(converted(number, WHOLE))


def working(*shape: Number, kind: Any = FLOATS) -> Array:
    """An array that lasts until the end of the enclosing loop body or branch."""
    function, sizes = FUNCTION.get(), list(map(whole, shape))
    count, *strides = reversed([*accumulate(reversed(sizes), Value.__mul__, initial=whole(1))])
    address = builder().gep(function.buffer, [function.used.code], source_etype=FLOAT)
    rows = count if isinstance(kind, ir.VectorType) else count // LANES + 1
    function.used += rows * (2 * LANES if element(kind) == DOUBLE else LANES)
    require(function.used <= function.capacity, otherwise=function.used)
    return Array(address, kind, sizes, strides)


def indices(shape: Sequence[Number]) -> Iterator[tuple[Value, ...]]:
    """Nested loops over a `shape`."""
    if not shape:
        yield ()
        return
    for first in span(shape[0]):
        for others in indices(shape[1:]):
            yield first, *others


def tabulated(entry: Callable[..., Number], *shape: Number, kind: Any = FLOATS) -> Array:
    """A working array of `entry` at each index."""
    table = working(*shape, kind=kind)
    for index in indices(shape):
        table[index] = entry(*index)
    return table


@dataclass(frozen=True)
class Block:
    """Up to `LANES` paths, which are the first axis of the tensors that it reads and writes."""

    first: Value
    count: Value

    def read(self, tensor: Array) -> Array:
        """Spare lanes repeat the first path."""
        lanes = working(*tensor.shape[1:])
        for index in indices(lanes.shape):
            self._copy(_gather, lanes._address_of(index), tensor, index)
        return lanes

    def write(self, tensor: Array, value: Number, *index: Number) -> None:
        """Set `tensor[paths, *index]`."""
        lanes = working()
        lanes[()] = value
        self._copy(_scatter, lanes.address, tensor, index)

    def _copy(
        self, copy: Callable[..., None], lanes: Any, tensor: Array, index: tuple[Number, ...]
    ) -> None:
        start = tensor._address_of((self.first, *index))
        arguments = [lanes, start, whole(tensor.strides[0]).code, self.count.code]
        builder().call(builder().module.globals[copy.__name__], arguments)


def blocks(n: Value) -> Iterator[Block]:
    """Those of this thread, among `n` paths."""
    (part, n_parts), n_blocks = own_part(), (n + LANES - 1) // LANES
    start, end = (n_blocks * each // n_parts * LANES for each in (part, part + 1))
    for first in span(start, end, LANES):
        yield Block(first, at_most(n - first, LANES))


def _gather(lanes: Any, start: Any, stride: Value, count: Value) -> None:
    target, source = Array(lanes, FLOATS, [], []), Array(start, FLOAT, [count], [stride])
    is_whole = stride.equals(1) & count.equals(LANES)
    with when(is_whole):
        target[()] = Array(start, FLOATS, [], [])[()]
    with when(~is_whole):
        target[()] = source[0]
        for lane in span(where(stride.equals(0), 0, count)):
            target.each_lane()[lane] = source[lane]


def _scatter(lanes: Any, start: Any, stride: Value, count: Value) -> None:
    source, is_whole = Array(lanes, FLOATS, [], []), stride.equals(1) & count.equals(LANES)
    with when(is_whole):
        Array(start, FLOATS, [], [])[()] = source[()]
    with when(~is_whole):
        for lane in span(count):
            Array(start, FLOAT, [count], [stride])[lane] = source.each_lane()[lane]


# Written once and called, since a copy in each place would double the time to compile.
COPIES = _gather, _scatter
COPY_SIGNATURE = ir.FunctionType(WHOLE, [POINTER, POINTER, WHOLE, WHOLE])
