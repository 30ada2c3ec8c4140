"""A kernel's loops and branches. Python runs each body once, to write its instructions."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from nnbsde.kernels.compiler.values import (
    FLOATS,
    FUNCTION,
    WHOLE,
    Number,
    Value,
    Variable,
    builder,
    converted,
)

DONE, UNSUITED = 0, -1  # what a kernel returns, or else the size of the buffer that it needs


def span(first: Number, end: Number | None = None, step: Number = 1) -> Iterator[Value]:
    """Like `range`, for a `for` loop that the kernel runs."""
    first, end = (0, first) if end is None else (first, end)
    code, counter = builder(), Variable(first, WHOLE)
    test, body, after = (code.append_basic_block() for _ in range(3))
    code.branch(test)
    code.position_at_end(test)
    code.cbranch((counter < end).code, body, after)
    code.position_at_end(body)
    with _releasing_arrays():
        yield Value(counter.code)
    counter += step
    code.branch(test)
    code.position_at_end(after)


def own_part() -> tuple[Value, Value]:
    """Which part of the work this thread does, and how many parts there are."""
    FUNCTION.get().is_shared = True
    part, n_parts = builder().function.args[-2:]
    return Value(part), Value(n_parts)


@contextmanager
def when(condition: Value) -> Iterator[None]:
    """A branch, on a condition that all lanes share."""
    with builder().if_then(condition.code), _releasing_arrays():
        yield


def total(
    size: Number, term: Callable[[Value], Value], start: Number = 0.0, kind: Any = FLOATS
) -> Value:
    """`start` plus each `term` from 0 up to `size`."""
    found = Variable(start, kind)
    for i in span(size):
        found += term(i)
    return Value(found.code)


def require(condition: Value, otherwise: Number = UNSUITED) -> None:
    """End the kernel, unless the `condition` holds."""
    with builder().if_then((~condition).code, likely=False):
        builder().ret(converted(otherwise, WHOLE))


@contextmanager
def _releasing_arrays() -> Iterator[None]:
    function = FUNCTION.get()
    used = function.used
    yield
    function.used = used
