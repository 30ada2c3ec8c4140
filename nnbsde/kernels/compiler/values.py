"""Numbers that write LLVM instructions when Python does arithmetic on them.

A `Value` is one number, or `LANES` of them, one for each path of a block. The two mix freely, and
with Python's numbers. Floats have 32 bits, doubles and whole numbers 64.
"""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

LANES = 32  # two to eight vector registers, whose work overlaps
FLOAT, WHOLE, BITS, POINTER = ir.FloatType(), ir.IntType(64), ir.IntType(32), ir.PointerType()
DOUBLE = ir.DoubleType()
FLOATS, DOUBLES, WHOLES = (ir.VectorType(kind, LANES) for kind in (FLOAT, DOUBLE, BITS))


@dataclass
class Function:
    """The one being written. Its working arrays are stacked in a buffer that the caller owns."""

    builder: ir.IRBuilder
    prologue: ir.IRBuilder  # of its first block, where LLVM looks for variables
    buffer: Any
    capacity: Value  # in floats
    used: Value
    n_sums: int  # of LANES floats each, that a loop can keep in the processor's registers
    is_shared: bool = False  # among threads; otherwise the first part of a call does it all


FUNCTION: ContextVar[Function] = ContextVar("function")


def builder() -> ir.IRBuilder:
    return FUNCTION.get().builder


def _arithmetic(on_floats: str, on_wholes: str, is_reflected: bool = False) -> Callable[..., Value]:
    def operator(self: Value, other: Number) -> Value:
        left, right = alike(other, self) if is_reflected else alike(self, other)
        if not _is_real(left.type):
            return Value(getattr(builder(), on_wholes)(left, right))
        return Value(_real_arithmetic(on_floats, left, right))

    return operator


def _real_arithmetic(name: str, left: Any, right: Any) -> Any:
    """A sum fuses with a product in it. Nothing is reordered, and NaN and infinity are kept."""
    code = builder()
    if name in ("fadd", "fsub"):
        signed = code.fneg if name == "fsub" else lambda same: same
        if getattr(right, "opname", "") == "fmul":
            return _intrinsic("fmuladd", signed(right.operands[0]), right.operands[1], left)
        if getattr(left, "opname", "") == "fmul":
            return _intrinsic("fmuladd", *left.operands, signed(right))
    return getattr(code, name)(left, right)


def _intrinsic(name: str, *arguments: Any) -> Any:
    """Calls one of LLVM's own functions."""
    kind, module = arguments[0].type, builder().module
    lanes = f"v{LANES}" if isinstance(kind, ir.VectorType) else ""
    name = f"llvm.{name}.{lanes}{element(kind).intrinsic_name}"
    signature = ir.FunctionType(kind, [kind] * len(arguments))
    function = module.globals.get(name) or ir.Function(module, signature, name)
    return builder().call(function, arguments)


def _comparison(sign: str) -> Callable[..., Value]:
    def operator(self: Value, other: Number) -> Value:
        left, right = alike(self, other)
        compare = builder().fcmp_ordered if _is_real(left.type) else builder().icmp_signed
        return Value(compare(sign, left, right))

    return operator


class Value:
    def __init__(self, code: Any) -> None:
        self._code = code

    @property
    def code(self) -> Any:
        return self._code

    __add__ = __radd__ = _arithmetic("fadd", "add")
    __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", True)
    __floordiv__ = _arithmetic("", "sdiv")
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "ashr")
    __and__, __or__ = _arithmetic("", "and_"), _arithmetic("", "or_")
    __lt__, __le__, __gt__, __ge__, equals = map(_comparison, ("<", "<=", ">", ">=", "=="))

    def __neg__(self) -> Value:
        return Value(builder().fneg(self.code))

    def __invert__(self) -> Value:
        return Value(builder().not_(self.code))

    def __abs__(self) -> Value:
        return Value(_intrinsic("fabs", self.code))

    def __bool__(self) -> bool:
        raise TypeError("a kernel's value is not known while it is written; use when or where")

    def sqrt(self) -> Value:
        return Value(_intrinsic("sqrt", self.code))

    def to_float(self) -> Value:
        return Value(builder().sitofp(self.code, self._shaped(FLOAT)))

    def to_whole(self) -> Value:
        """Rounded towards zero. Lanes get 32 bits."""
        whole = self._shaped(BITS) if self.code.type == FLOATS else WHOLE
        return Value(builder().fptosi(self.code, whole))

    def recast(self) -> Value:
        """A float's bits as a whole number, or the other way round."""
        code = self.code
        other = self._shaped(BITS if element(code.type) == FLOAT else FLOAT)
        return Value(builder().bitcast(code, other))

    def _shaped(self, kind: Any) -> Any:
        return ir.VectorType(kind, LANES) if isinstance(self.code.type, ir.VectorType) else kind


Number = Value | float


class Variable(Value):
    """What a loop or a branch may change, by `set` or `+=`. Assigning to a name does not."""

    def __init__(self, first: Number, kind: Any = FLOATS) -> None:
        self._kind, self._place = kind, FUNCTION.get().prologue.alloca(kind)
        self.set(first)

    @property
    def code(self) -> Any:
        return builder().load(self._place)

    def set(self, value: Number) -> None:
        builder().store(converted(value, self._kind), self._place)

    def __iadd__(self, other: Number) -> Variable:  # type: ignore[misc]
        self.set(self + other)
        return self


def element(kind: Any) -> Any:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def _is_real(kind: Any) -> bool:
    return element(kind) in (FLOAT, DOUBLE)


def converted(number: Number, kind: Any) -> Any:
    """The code of `number`, copied to every lane if `kind` has lanes."""
    if isinstance(number, Value):
        code = number.code
    else:
        code = ir.Constant(element(kind), float(number) if _is_real(kind) else number)
    if code.type == FLOAT and element(kind) == DOUBLE:
        code = builder().fpext(code, DOUBLE)
    if code.type == kind:
        return code
    first = builder().insert_element(ir.Constant(kind, None), code, BITS(0))
    return builder().shuffle_vector(first, first, ir.Constant(WHOLES, None))


def alike(*numbers: Number) -> list[Any]:
    """Their code, all of one type."""
    kinds = [each.code.type for each in numbers if isinstance(each, Value)] or [FLOAT]
    kind = max(kinds, key=lambda each: (isinstance(each, ir.VectorType), each == DOUBLE))
    return [converted(each, kind) for each in numbers]


def where(condition: Value, there: Number, elsewhere: Number) -> Value:
    mask, options = condition.code, alike(there, elsewhere)
    if isinstance(mask.type, ir.VectorType):
        options = [converted(Value(each), FLOATS) for each in options]
    return Value(builder().select(mask, *options))


def at_least(x: Value, low: Number) -> Value:
    """A NaN in `x` is kept, as it is by `at_most` and `clamp`."""
    return where(x < low, low, x)


def at_most(x: Value, high: Number) -> Value:
    return where(x > high, high, x)


def clamp(x: Value, low: Number, high: Number) -> Value:
    return at_most(at_least(x, low), high)
