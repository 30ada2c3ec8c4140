"""The one way into the kernels. Whenever they decline a call, the caller runs its torch code."""

import math
import os
import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.overrides import has_torch_function

from nnbsde.errors import InputError
from nnbsde.kernels.encoding import NUMBER, OTHER, TENSORS, variant_name
from nnbsde.runtime.side_by_side import torch_threads

_TAGS = {getattr(torch, dtype): tag for dtype, tag in TENSORS.items()}
_CACHE_LINE = 16  # floats
_SHARED_WORK = 2**16  # numbers, at a few operations each; fewer are not worth waking a thread for


class _Buffer(threading.local):
    """For the kernels' working arrays."""

    address = size = 0

    def resize(self, size: int) -> None:
        self._floats = torch.empty(size, dtype=torch.float32, device="cpu")
        self.address, self.size = self._floats.data_ptr(), size

    def shared_by(self, n_parts: int) -> tuple[int, int]:
        """Its address, and the length of each part."""
        return self.address, self.size // n_parts // _CACHE_LINE * _CACHE_LINE


_BUFFER = _Buffer()
_OWN_THREADS = ContextVar("kernels_threads", default=0)


class Group(NamedTuple):
    """The fields of one of a kernel's dataclasses. A group may be kept for many calls."""

    kind: str
    words: bytes
    fields: tuple["Argument", ...]  # which keeps their memory alive


Argument = Tensor | float | Group


def suit(x: Tensor) -> bool:
    """Whether kernels are worth trying on states like `x`."""
    is_plain = x.dtype is torch.float32 and x.is_cpu and not x.requires_grad
    return is_plain and not has_torch_function((x,)) and _are_on()  # a tape must see every step


def group(kind: str, *fields: Argument) -> Group:
    return Group(kind, b"".join(map(packed, fields)), fields)


def run(kernel: str, *arguments: Argument, work: int = 0) -> bool:
    """Have a kernel fill its results, which are among the `arguments`.

    False if a tensor has another shape, type or device than it takes, or needs a gradient. Its
    `work` is as many numbers as its largest tensor has, unless more are given.
    """
    call = _variant(kernel, *[each.kind for each in arguments if isinstance(each, Group)])
    words = b"".join(map(packed, arguments))
    if (n_parts := _OWN_THREADS.get() or torch.get_num_threads()) > 1:
        work = max(work, *(each.numel() for each in arguments if isinstance(each, Tensor)))
        n_parts = n_parts if work >= _SHARED_WORK else 1
    while (needed := call(words, *_BUFFER.shared_by(n_parts), n_parts)) > 0:
        _BUFFER.resize(2 * needed * n_parts)
    return needed == 0


@contextmanager
def taking_torchs_threads() -> Iterator[None]:
    """Torch is left with one. It wakes them for every logarithm, and they then wait by spinning."""
    token = _OWN_THREADS.set(torch.get_num_threads())
    try:
        with torch_threads(1):
            yield
    finally:
        _OWN_THREADS.reset(token)


def paths_last(x: Tensor, *shape: int) -> Tensor:
    """An empty result (n, *shape) for states `x` (n, d), laid out as kernels write it fastest."""
    # Rows whose distance is a power of two would evict each other from the cache.
    stride = (len(x) // _CACHE_LINE | 1) * _CACHE_LINE + 2 * _CACHE_LINE
    strides = [stride * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    return x.new_empty_strided((len(x), *shape), (1, *strides))


def packed(argument: Argument) -> bytes:
    if isinstance(argument, Group):
        return argument.words
    if not isinstance(argument, Tensor):
        return struct.pack("qff", NUMBER, argument, 0)
    if not argument.is_cpu or argument.requires_grad:
        return struct.pack("q", OTHER)
    tag, pack = _layout(argument.dtype, len(shape := argument.shape))
    return pack(tag, argument.data_ptr(), *shape, *argument.stride())


@cache
def _layout(dtype: torch.dtype, n_axes: int) -> tuple[int, Callable[..., bytes]]:
    return _TAGS.get(dtype, OTHER) + n_axes, struct.Struct(f"{2 + 2 * n_axes}q").pack


@cache
def _variant(kernel: str, *kinds: str) -> Callable[..., int]:
    from nnbsde.kernels.library import function

    return function(variant_name(kernel, kinds))


def _are_on() -> bool:
    if (setting := os.environ.get("NNBSDE_KERNELS") or "on") not in ("on", "off"):
        raise InputError(f"the environment's NNBSDE_KERNELS must be on or off, not {setting!r}")
    return setting == "on"
