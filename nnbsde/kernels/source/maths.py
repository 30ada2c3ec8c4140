"""Elementary functions to float32's precision. The C library's would take one lane at a time."""

import math
from collections.abc import Sequence

from nnbsde.kernels.compiler.values import Value, clamp, where

_LN2, _LN2_HEAD = math.log(2), 355 / 512  # a whole number times the head is exact
ROUNDER = 1.5 * 2**23  # adding it rounds to a whole number, which the low bits then hold
_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127
_ROOT_HALF_BITS = 0x3F3504F3  # of sqrt(1 / 2)


def exp(x: Value) -> Value:
    power, excess = _exponential(x)
    return power * (1 + excess)


def expm1(x: Value) -> Value:
    """For x below 88."""
    power, excess = _exponential(x)
    return power * excess + (power - 1)


def tanh(x: Value) -> Value:
    """Its error is absolute, not relative."""
    power, excess = _exponential(x + x)
    return 1 - 2 / (power * (1 + excess) + 1)


def sinh_and_cosh(x: Value) -> tuple[Value, Value]:
    rise = expm1(abs(x))
    fall = 1 / (rise + 1)
    size = (rise + rise * fall) * 0.5
    return where(x < 0, -size, size), (rise + 1 + fall) * 0.5


def log(x: Value) -> Value:
    beyond = where(x.equals(0), -math.inf, where(x < 0, math.nan, x))
    return where((x > 0) & (x < math.inf), finite_log(x), beyond)


def finite_log(x: Value) -> Value:
    """For a positive, finite x. With x = 2^k m and m near 1, log m = 2 atanh((m - 1) / (m + 1))."""
    bits = x.recast()
    k = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    m = (bits - (k << _MANTISSA_BITS)).recast()
    s = (m - 1) / (m + 1)
    return k.to_float() * _LN2 + s * _polynomial(s * s, [2 / (2 * i + 1) for i in range(5)])


def asin(x: Value) -> Value:
    """Four times the arctangent of the quarter angle's tangent."""
    half = x / (1 + ((1 - x) * (1 + x)).sqrt())
    quarter = half / (1 + (1 + half * half).sqrt())
    return quarter * _polynomial(-quarter * quarter, [4 / (2 * i + 1) for i in range(8)])


def _exponential(x: Value) -> tuple[Value, Value]:
    """2^k and exp(r) - 1, where x = k log 2 + r. The power is 0 or infinite out of range."""
    x = clamp(x, -_EXPONENT_BIAS * _LN2, (_EXPONENT_BIAS + 1) * _LN2)
    shifted = x * (1 / _LN2) + (ROUNDER + _EXPONENT_BIAS)
    k = shifted - (ROUNDER + _EXPONENT_BIAS)
    r = x - k * _LN2_HEAD - k * (_LN2 - _LN2_HEAD)
    series = _polynomial(r, [1 / math.factorial(i) for i in range(1, 8)])
    return (shifted.recast() << _MANTISSA_BITS).recast(), r * series


def _polynomial(x: Value, rising: Sequence[float]) -> Value:
    found = x * rising[-1] + rising[-2]
    for coefficient in reversed(rising[:-2]):
        found = found * x + coefficient
    return found
