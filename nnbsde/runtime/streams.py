"""Seeded random numbers, in a separate stream for each use."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor


class Purpose(IntEnum):
    """Each use of randomness has its own streams, so evaluation never sees a training path."""

    PROBE = 0
    START = 1
    PATHS = 2
    MARKS = 3
    TARGETS = 4
    WEIGHTS = 5
    FORWARD = 6
    RACE = 7
    BASELINE = 8
    DISPLAY = 9
    BATCHES = 10
    DUAL = 11
    TIME_STEP = 12
    STEEP_LAYER = 13
    PILOT = 14
    PERTURBATION = 15
    REWARD_RANGE = 16
    RISK = 17
    SURVEY = 18
    SPIKE = 19
    LEVELS = 20
    COMMON = 21
    PARTS = 22
    VISITS = 23
    BOUNDS = 24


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
