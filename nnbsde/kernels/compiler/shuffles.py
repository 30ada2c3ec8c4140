"""The few operations that mix a value's lanes, or the halves of a lane."""

from collections.abc import Callable

from llvmlite import ir

from nnbsde.kernels.compiler.arrays import Array, working
from nnbsde.kernels.compiler.control import span
from nnbsde.kernels.compiler.values import BITS, LANES, WHOLES, Value, alike, builder


def sum_of_lanes(x: Value) -> Value:
    code, width = x.code, LANES
    while width := width // 2:
        order = ir.Constant(WHOLES, [i ^ width for i in range(LANES)])
        code = builder().fadd(code, builder().shuffle_vector(code, code, order))
    return Value(builder().extract_element(code, BITS(0)))


def pair_product(one: Value, other: Value) -> Value:
    """The dot product of two pairs of 16-bit whole numbers, in each lane of 32 bits.

    LLVM knows this pattern. On x86 it is one instruction, which does the work of two on floats.
    """
    code = builder()
    halves, widened = (ir.VectorType(ir.IntType(bits), 2 * LANES) for bits in (16, 32))
    left, right = (code.sext(code.bitcast(x, halves), widened) for x in alike(one, other))
    terms = code.mul(left, right)
    picks = (ir.Constant(WHOLES, list(range(start, 2 * LANES, 2))) for start in (0, 1))
    return Value(code.add(*(code.shuffle_vector(terms, terms, pick) for pick in picks)))


def transpose(row: Callable[[Value], Value], to: Array) -> None:
    """Lane j of `row(i)` goes to lane i of `to[j]`, in as many perfect shuffles as j has bits."""
    spare, n_shuffles = working(LANES, kind=to.kind), LANES.bit_length() - 1
    for left in reversed(range(n_shuffles)):
        target = spare if left % 2 else to
        for i in span(LANES // 2):
            target[2 * i], target[2 * i + 1] = _interleaved(row(i), row(i + LANES // 2))
        row = target.entry


def _interleaved(one: Value, other: Value) -> list[Value]:
    """Their lanes in turn, which fill two values."""
    order = [lane + offset for lane in range(LANES) for offset in (0, LANES)]
    masks = (ir.Constant(WHOLES, order[i : i + LANES]) for i in (0, LANES))
    return [Value(builder().shuffle_vector(one.code, other.code, mask)) for mask in masks]
