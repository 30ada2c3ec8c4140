"""The processes that share a run's paths: their random streams, and sums across them."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from nnbsde.errors import NnbsdeError, NumericalError
from nnbsde.runtime.side_by_side import CAN_FORK
from nnbsde.runtime.streams import Purpose, Stream

if TYPE_CHECKING:
    from lightning.fabric import Fabric

# A process that sleeps until a sum arrives takes longer to wake than the sum takes, so it keeps its
# core busy at first. A wait longer than this is for a straggler, and waking is a small part of it.
_BUSY_WAIT_SECONDS = 0.05


@dataclass(frozen=True)
class Workers:
    """The processes that share a run's paths; one CPU process unless given a Fabric."""

    seed: int = 0
    dtype: torch.dtype = torch.float32
    device: torch.device = field(default=torch.device("cpu"))
    fabric: Fabric | None = field(default=None, compare=False)
    round: int = 0  # gives pilot solves and later evaluations random streams of their own
    group: int = 0  # likewise for each group of a problem that is split, counted from 1
    part: int = 0  # and for each part of a sum

    @property
    def rank(self) -> int:
        return self.fabric.global_rank if self.fabric else 0

    @property
    def size(self) -> int:
        return self.fabric.world_size if self.fabric else 1

    @property
    def can_fork(self) -> bool:
        """Neither a GPU nor a connection to other processes survives a fork."""
        return self.size == 1 and self.device.type == "cpu" and CAN_FORK

    def share(self, n_paths: int) -> int:
        """Paths for each process. Shares are equal, so a mean of means is the mean."""
        return -(-n_paths // self.size)

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=self.dtype, device=self.device)

    def stream(self, purpose: Purpose, index: int = 0, *, shared: bool = False) -> Stream:
        """Random numbers of this process alone or, if `shared`, the same on all."""
        key = [self.seed, self.round, purpose, index, 0 if shared else self.rank + 1]
        key += [self.group, self.part] if self.part else [self.group] if self.group else []
        seed = int(np.random.SeedSequence(key).generate_state(1, np.uint64)[0]) >> 1
        return Stream(torch.Generator(self.device).manual_seed(seed), self.dtype)

    def reduce(self, values: Tensor, operation: str) -> Tensor:
        """The "sum", "min" or "max" of `values` across processes, element by element."""
        if self.size == 1:
            return values
        # Fabric's own all_reduce adds a barrier, which doubles the round trips of every sum.
        pooled = values.contiguous().clone()
        kind = getattr(torch.distributed.ReduceOp, operation.upper())
        with _exchanging():
            exchange = torch.distributed.all_reduce(pooled, kind, async_op=True)
            if self.device.type == "cpu" and hasattr(os, "sched_yield"):
                deadline = time.perf_counter() + _BUSY_WAIT_SECONDS
                while not exchange.is_completed() and time.perf_counter() < deadline:
                    os.sched_yield()  # to the threads that do the exchange
            exchange.wait()
        return pooled

    def mean(self, values: Tensor) -> Tensor:
        return values if self.size == 1 else self.reduce(values, "sum") / self.size

    def anywhere(self, holds: Any) -> bool:
        """Whether something `holds` in any process, so that all take the same branch."""
        return bool(self.reduce(self.tensor(float(holds)), "max"))

    def extremes(self, values: Tensor) -> Tensor:
        """The least and the most (2,) of `values` in all processes."""
        least, most = self.reduce(torch.stack([-values.min(), values.max()]), "max")
        return torch.stack([-least, most])

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """A numerical error in any process is raised in all. The block must wait for no other."""
        error = None
        try:
            yield
        except NumericalError as raised:
            error = raised
        if self.anywhere(error is not None):
            raise next(each for each in self.gathered(error) if each)

    def gathered(self, item: Any) -> list[Any]:
        """Every process's `item`, in order of rank."""
        items = [item] * self.size
        if self.size > 1:
            with _exchanging():
                torch.distributed.all_gather_object(items, item)
        return items


@contextmanager
def _exchanging() -> Iterator[None]:
    try:
        yield
    except RuntimeError:  # gloo has no class of its own for a broken connection
        raise NnbsdeError("another process of this run has stopped") from None
