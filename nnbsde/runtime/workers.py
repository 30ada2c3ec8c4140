"""Where the paths live: device, precision, random streams and sums across processes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from functools import wraps
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from nnbsde.errors import InputError, unknown

if TYPE_CHECKING:
    from lightning.fabric import Fabric


_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


def plain_tensors(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Run without gradients, yet outside inference mode, which `enable_grad` cannot undo."""

    @wraps(function)
    def wrapped(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Returned:
        with torch.inference_mode(False), torch.no_grad():
            return function(*arguments, **options)

    return wrapped


def precision_dtype(precision: Any) -> torch.dtype:
    if str(precision) not in ("32", "64", "float32", "float64"):
        raise InputError(f"precision must be 32 or 64, not {precision!r}")
    return torch.float32 if str(precision).endswith("32") else torch.float64


def check_device(device: Any, n_needed: int = 1) -> None:
    if device not in ("cpu", "cuda"):
        raise InputError(unknown("device", device, ("cpu", "cuda")))
    if device == "cuda" and torch.cuda.device_count() < n_needed:
        raise InputError(f"device cuda: found {torch.cuda.device_count()} GPUs; use the cpu")


class Purpose(IntEnum):
    """Each use of randomness has its own streams, so evaluation never sees a training path."""

    PROBE = 0
    START = 1
    PATHS = 2
    MARKS = 3
    TARGETS = 4
    WEIGHTS = 5
    FORWARD = 6
    BASELINE_SEARCH = 7
    BASELINE = 8
    DISPLAY = 9


@dataclass(frozen=True)
class Stream:
    """A seeded source of random tensors on one device."""

    generator: torch.Generator
    dtype: torch.dtype

    @property
    def _where(self) -> dict[str, Any]:
        return {"generator": self.generator, "device": self.generator.device}

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, dtype=self.dtype, **self._where)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, dtype=self.dtype, **self._where)

    def integers(self, below: int, count: int) -> Tensor:
        return torch.randint(below, (count,), **self._where)


@dataclass(frozen=True)
class Workers:
    """The processes that share a run's paths; one CPU process unless given a Fabric."""

    seed: int = 0
    dtype: torch.dtype = torch.float32
    device: torch.device = field(default=torch.device("cpu"))
    fabric: Fabric | None = field(default=None, compare=False)
    round: int = 0  # separates the streams of pilot solves from those of the final one

    @property
    def rank(self) -> int:
        return self.fabric.global_rank if self.fabric else 0

    @property
    def size(self) -> int:
        return self.fabric.world_size if self.fabric else 1

    def share(self, n_paths: int) -> int:
        """Paths for each process. Shares are equal, so a mean of means is the mean."""
        return -(-n_paths // self.size)

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=self.dtype, device=self.device)

    def stream(self, purpose: Purpose, index: int = 0, *, shared: bool = False) -> Stream:
        """Random numbers of this process alone or, if `shared`, the same on all."""
        key = [self.seed, self.round, purpose, index, 0 if shared else self.rank + 1]
        seed = int(np.random.SeedSequence(key).generate_state(1, np.uint64)[0] >> 1)
        return Stream(torch.Generator(self.device).manual_seed(seed), self.dtype)

    def reduce(self, values: Tensor, operation: str) -> Tensor:
        """The "sum", "min" or "max" of `values` across processes, element by element."""
        if self.fabric is None or self.size == 1:
            return values
        pooled = self.fabric.all_reduce(values.contiguous().clone(), reduce_op=operation)
        assert isinstance(pooled, Tensor)
        return pooled

    def mean(self, values: Tensor) -> Tensor:
        return values if self.size == 1 else self.reduce(values, "sum") / self.size
