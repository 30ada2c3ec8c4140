"""Reads a kernel's arguments as its annotations describe them, and checks their shapes.

`Annotated[Array, "n d+1"]` is a tensor, of float32 unless another dtype follows. A size's name
stands for the same number in all of a kernel's arguments. A `Value` is a float, and a dataclass is
its fields. A union of dataclasses makes one kernel for each. `calls.packed` writes what this reads.
"""

from collections.abc import Callable, Iterator
from dataclasses import is_dataclass
from itertools import count, product
from types import UnionType
from typing import Any, get_args, get_type_hints

from llvmlite import ir

from nnbsde.kernels.compiler.arrays import Array, whole
from nnbsde.kernels.compiler.control import require
from nnbsde.kernels.compiler.values import DOUBLE, FLOAT, POINTER, WHOLE, Value, builder
from nnbsde.kernels.encoding import NUMBER, TENSORS, variant_name

_ENTRIES = {"float32": FLOAT, "float64": DOUBLE, "bool": ir.IntType(8)}


def variants(kernel: Callable[..., None]) -> Iterator[tuple[str, list[Any]]]:
    """The name of each, and its arguments' types."""
    options = [get_args(each) if isinstance(each, UnionType) else [each] for each in _hints(kernel)]
    for kinds in product(*options):
        classes = [kind.__name__ for kind in kinds if isinstance(kind, type) and is_dataclass(kind)]
        yield variant_name(kernel.__name__, classes), list(kinds)


class Arguments:
    def __init__(self, address: Any) -> None:
        self._address, self._places = address, count()
        self._sizes: dict[str, Value] = {}

    def read(self, kind: Any) -> Any:
        if isinstance(kind, type) and is_dataclass(kind):
            return kind(*map(self.read, _hints(kind)))
        if kind is Value:
            require(self._next(WHOLE).equals(NUMBER))
            return self._next(FLOAT)
        _, shape, dtype, *_ = *get_args(kind), "float32"
        names = shape.split()
        require(self._next(WHOLE).equals(TENSORS[dtype] + len(names)))
        address, sizes = self._next(POINTER).code, list(map(self._size, names))
        strides = [self._next(WHOLE) for _ in names]
        return Array(address, _ENTRIES[dtype], sizes, strides)

    def _size(self, text: str) -> Value:
        size, (name, _, more) = self._next(WHOLE), text.partition("+")
        extra = int(more or 0)
        known = whole(int(name)) if name.isdigit() else self._sizes.setdefault(name, size - extra)
        require(size.equals(known + extra) & (known >= 0))
        return known + extra

    def _next(self, kind: Any) -> Value:
        place = builder().gep(self._address, [WHOLE(next(self._places))], source_etype=WHOLE)
        return Value(builder().load(place, typ=kind, align=1))


def _hints(owner: Any) -> list[Any]:
    hints = get_type_hints(owner, include_extras=True)
    return [hint for name, hint in hints.items() if name != "return"]
