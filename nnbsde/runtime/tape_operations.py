"""The operations that a tape may hold, and how much each may allocate.

The list is fixed, so that a file means the same under every version of torch. It holds every name
that format 1 admitted. Names can be added to it, and never taken away.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import torch
from torch import Tensor

from nnbsde.errors import StorageError


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# The result has the shape of the arguments, broadcast together.
_ELEMENTWISE = _names("""
    __ilshift__ __ixor__ __lshift__ __rshift__ __xor__ _conj_physical _to_copy abs acos acosh add
    addcdiv addcmul angle asin asinh atan atan2 atanh bitwise_and bitwise_left_shift bitwise_not
    bitwise_or bitwise_right_shift bitwise_xor ceil celu clamp clamp_max clamp_min clip clone
    conj_physical copy copysign cos cosh deg2rad digamma div elu eq erf erfc erfinv exp exp2 expm1
    fill float_power floor floor_divide fmax fmin fmod frac frexp gcd ge gelu gelu_backward gt
    hardshrink hardsigmoid hardtanh heaviside hypot i0 igamma igammac isfinite isinf isnan isneginf
    isposinf lcm ldexp le leaky_relu lerp lgamma log log10 log1p log2 log_sigmoid_forward logaddexp
    logaddexp2 logical_and logical_not logical_or logical_xor logit logit_backward lt masked_fill
    max maximum min minimum mish mul nan_to_num native_dropout_backward ne neg nextafter polygamma
    positive pow rad2deg reciprocal relu relu6 remainder round rrelu rsqrt rsub selu sgn sigmoid
    sigmoid_backward sign signbit silu silu_backward sin sinc sinh softplus softshrink
    special_airy_ai special_bessel_j0 special_bessel_j1 special_bessel_y0 special_bessel_y1
    special_chebyshev_polynomial_t special_chebyshev_polynomial_u special_chebyshev_polynomial_v
    special_chebyshev_polynomial_w special_entr special_erfcx special_hermite_polynomial_h
    special_hermite_polynomial_he special_i0e special_i1 special_i1e special_laguerre_polynomial_l
    special_legendre_polynomial_p special_log_ndtr special_modified_bessel_i0
    special_modified_bessel_i1 special_modified_bessel_k0 special_modified_bessel_k1 special_ndtri
    special_scaled_modified_bessel_k0 special_scaled_modified_bessel_k1
    special_shifted_chebyshev_polynomial_t special_shifted_chebyshev_polynomial_u
    special_shifted_chebyshev_polynomial_v special_shifted_chebyshev_polynomial_w
    special_spherical_bessel_j0 special_xlog1py special_zeta sqrt square sub tan tanh tanh_backward
    threshold threshold_backward true_divide trunc where xlogy
""")
# The result is no larger than the largest argument.
_NO_LARGER = _names("""
    _log_softmax _softmax all amax amin any argmax argmin bucketize cumprod cumsum dot empty_like
    equal flip full_like gather linalg_vector_norm logsumexp mean ones_like prod roll scalar_tensor
    searchsorted sort std sum topk tril triu var zero zeros_like
""")
# The result shares its argument's memory.
_VIEWS = _names("""
    _unsafe_view alias detach diagonal expand lift_fresh permute select slice squeeze t transpose
    unsqueeze view
""")
_NUMBERS_A_VIEW = 128  # what one more tensor object costs, in numbers


def extent(shape: Any) -> int:
    """The numbers in a shape. An empty dimension counts as one, since a sum can remove it."""
    return math.prod(max(int(size), 1) for size in shape)


def _of_range(*ends: Any) -> float:
    start, end, step = map(float, (0, *ends, 1) if len(ends) == 1 else (*ends, 1)[:3])
    return abs((end - start) / step) + 1


def _of_product(*arguments: Any) -> int:
    left, right = list(tensors_in(arguments))[-2:]
    return extent(left.shape[:-1]) * extent(right.shape[1:][-1:])


def _of_padding(x: Tensor, ends: list[int], *_: Any) -> int:
    added = [
        max(left, 0) + max(right, 0) for left, right in zip(ends[::2], ends[1::2], strict=True)
    ]
    return extent(map(sum, zip(x.shape[::-1], [*added, *[0] * x.dim()], strict=False)))


def _of_indexing(x: Tensor, indices: list[Tensor | None], *_: Any) -> int:
    kept, picks, sizes = [], [], list(x.shape)
    for index in indices:
        is_mask = index is not None and index.dtype in (torch.bool, torch.uint8)
        if index is None:
            kept.append(sizes[0])
        else:
            picks.append((index.numel(),) if is_mask else index.shape)
        del sizes[: index.dim() if index is not None and is_mask else 1]
    return extent(kept + sizes) * _of_broadcast(picks)


def _of_broadcast(shapes: list[Any]) -> int:
    rank = max(map(len, shapes), default=0)
    return extent(map(max, zip(*([1] * (rank - len(s)) + list(s) for s in shapes), strict=True)))


def _each(names: str, size: Callable[..., float]) -> dict[str, Callable[..., float]]:
    return dict.fromkeys(names.split(), size)


# The result's size, from the positional arguments.
_GROWING: dict[str, Callable[..., float]] = {
    **_each("empty full ones zeros", lambda shape, *_: extent(shape)),
    **_each("new_empty new_full new_ones new_zeros", lambda x, shape, *_: extent(shape)),
    **_each("addmm addmv bmm mm mv", _of_product),
    **_each("cat stack", lambda parts, *_: sum(extent(part.shape) for part in parts)),
    "index": _of_indexing,
    "index_put": lambda x, *rest: extent(x.shape) + _of_indexing(x, *rest),
    **_each("split split_with_sizes unbind", lambda x, *_: max(x.shape) * _NUMBERS_A_VIEW),
    "arange": _of_range,
    "constant_pad_nd": _of_padding,
    "diag_embed": lambda x, by=0, *_: extent(x.shape[:-1]) * (x.shape[-1] + abs(int(by))) ** 2,
    "eye": lambda n, m=None: extent([n, n if m is None else m]),
    "index_select": lambda x, dim, at: extent(x.shape) // extent([x.shape[dim]]) * extent(at.shape),
    "linspace": lambda start, end, steps: int(steps),
    "mvlgamma": lambda x, p: extent([*x.shape, p]),
    "repeat": lambda x, times: extent([*x.shape, *times]),
}
# Other overloads of the same names work on lists and strings.
_OVERLOADS = _names("""
    default Scalar ScalarOther ScalarSelf Scalar_Other Scalar_Self Scalar_Tensor Scalar_mode Tensor
    Tensor_Scalar Tensor_Tensor Tensor_mode decimals correction dim dim_IntList dim_int dims dtype
    int m memory_format n_scalar other other_scalar self self_scalar stable start start_step
    x_scalar out out_mode Scalar_out Tensor_out Tensor_Scalar_out Tensor_Tensor_out IntList_out
    self_out
""")
# None of these can change a result's size.
_KEYWORDS = _names("""
    alpha approximate beta correction decimals descending device dim dtype implicit keepdim layout
    memory_format non_blocking out out_int32 pin_memory right rounding_mode side sorter sparse_grad
    stable value
""")


@cache
def operation(name: str) -> Callable[..., Any]:
    """The torch operation of a name such as `add.Tensor`, if a tape may hold it."""
    packet, _, overload = name.partition(".")
    is_listed = _family(name) in {*_ELEMENTWISE, *_NO_LARGER, *_VIEWS, *_GROWING}
    if is_listed and overload in _OVERLOADS:
        with contextlib.suppress(AttributeError):
            return getattr(getattr(torch.ops.aten, packet), overload)
    raise StorageError(f"the operation {name!r} is not plain tensor arithmetic")


def allocation(name: str, args: list[Any], kwargs: dict[str, Any]) -> float:
    """At most how many numbers the operation's result takes, found without running it."""
    if not kwargs.keys() <= _KEYWORDS:
        raise StorageError(f"the operation {name!r} has options that are not plain arithmetic")
    family, shapes = _family(name), [t.shape for t in tensors_in([args, list(kwargs.values())])]
    if family in _VIEWS:
        return _NUMBERS_A_VIEW
    if family in _ELEMENTWISE:
        return _of_broadcast(shapes)
    return _GROWING[family](*args) if family in _GROWING else max(map(extent, shapes), default=1)


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from tensors_in(item)


def _family(name: str) -> str:
    """The name without its overload, and without the underscore of an operation in place."""
    packet = name.partition(".")[0]
    return packet if packet.endswith("__") else packet.removesuffix("_")
