"""Control sets."""

import math
from abc import ABC, abstractmethod
from itertools import product
from typing import Any

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.runtime.streams import Stream


def finite_tensor(values: Any, field: str, or_else: float = 0.0) -> Tensor:
    """`values` as a float64 CPU tensor, or an error that names `field`.

    `or_else` may name an infinity that is allowed too.
    """
    try:
        tensor = torch.as_tensor(values, dtype=torch.float64, device="cpu").detach().clone()
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{field} must be numbers, not {values!r}") from None
    if tensor.numel() == 0 or not (tensor.isfinite() | (tensor == or_else)).all():
        raise InputError(f"{field} must hold one or more finite numbers, not {values!r}")
    return tensor


class ControlSet(ABC):
    """The admissible controls, each a vector of `dim` numbers between `low` and `high`."""

    low: Tensor
    high: Tensor

    @property
    def dim(self) -> int:
        return len(self.low)

    @property
    def is_bounded(self) -> bool:
        return bool((self.high - self.low).isfinite().all())

    @property
    def free(self) -> Tensor:
        """The indices of the controls that can move."""
        return (self.high > self.low).nonzero()[:, 0]

    @property
    def usual(self) -> Tensor:
        """A control (k,) from which a local search may start."""
        return (self.low + self.high) / 2

    def near(self, a: Tensor, stream: Stream, nearest: float = 0.03) -> Tensor:
        """Controls (n, k) part of the way from `a` to random ones, from `nearest` of it to all."""
        far = self.sample(len(a), stream, 0.5, 0.0)
        return self.project(torch.lerp(a, far, nearest ** stream.uniform(len(a), 1)))

    @abstractmethod
    def project(self, a: Tensor) -> Tensor:
        """Admissible controls (n, k) near `a` (n, k); admissible ones are left alone."""

    @abstractmethod
    def sample(self, n: int, stream: Stream, corner_share: float, correlation: float) -> Tensor:
        """Random admissible controls (n, k): the marks of the randomized control."""

    @abstractmethod
    def landmarks(self) -> Tensor:
        """A few admissible controls (m, k) that span the set."""


class Box(ControlSet):
    """Controls between `low` and `high`, each a number or a vector (k,). Either may be infinite."""

    _usual: Tensor | None = None

    def __init__(self, low: Any, high: Any) -> None:
        ends = finite_tensor(low, "Box low", -math.inf), finite_tensor(high, "Box high", math.inf)
        lengths = {end.numel() for end in ends} - {1}
        if len(lengths) > 1 or any(end.dim() > 1 for end in ends):
            raise InputError("Box low and high must be numbers or vectors of the same length")
        self.low, self.high = torch.broadcast_tensors(*(end.reshape(-1) for end in ends))
        if (self.low > self.high).any():
            raise InputError(f"Box low {low!r} is above high {high!r}; swap them")

    @property
    def usual(self) -> Tensor:
        return super().usual if self._usual is None else self._usual

    def part(self, low: Tensor, high: Tensor, usual: Tensor) -> "Box":
        """The controls from `low` to `high` (k,), which lie within this box."""
        part = Box.__new__(Box)  # the checks would take longer than a step that asks for it
        part.low, part.high, part._usual = low, high, usual.clamp(low, high)
        return part

    def project(self, a: Tensor) -> Tensor:
        return a.clamp(self.low.to(a), self.high.to(a))

    def sample(self, n: int, stream: Stream, corner_share: float, correlation: float) -> Tensor:
        level = stream.uniform(n, self.dim)
        if correlation > 0:
            # Independent coordinates average out to the centre when there are many.
            copies = stream.uniform(n, self.dim) < correlation**0.5
            level = torch.where(copies, stream.uniform(n, 1), level)
        if corner_share > 0:
            level = torch.where(stream.uniform(n, 1) < corner_share, level.round(), level)
        low, high = self._finite_ends()
        return self.project(torch.lerp(low.to(level), high.to(level), level))

    def corners(self) -> Tensor:
        """All distinct corners (m, k) of the box."""
        if len(self.free) > 12:
            raise InputError("this box has too many corners to try them all; use another head")
        ends = zip(*(end.tolist() for end in self._finite_ends()), strict=True)
        return self.low.new_tensor(list(product(*(sorted(set(end)) for end in ends))))

    def landmarks(self) -> Tensor:
        few = len(self.free) <= 3
        low, high = self._finite_ends()
        extremes = self.corners() if few else torch.stack([low, high])
        return self.project(torch.cat([extremes, (low + high)[None] / 2])).unique(dim=0)

    def _finite_ends(self) -> tuple[Tensor, Tensor]:
        """An infinite end is replaced by a near one, which serves to try a function out."""
        nearest = torch.zeros_like(self.low).clamp(self.low, self.high)
        reach = nearest.abs().clamp_min(1)
        low = torch.where(self.low.isinf(), nearest - reach, self.low)
        return low, torch.where(self.high.isinf(), nearest + reach, self.high)


class FiniteSet(ControlSet):
    """The listed controls: numbers (m,) or vectors (m, k)."""

    def __init__(self, points: Any) -> None:
        listed = finite_tensor(points, "FiniteSet points")
        if listed.dim() not in (1, 2):
            raise InputError("FiniteSet points must be a list of numbers or of vectors")
        self.points = listed.reshape(len(listed), -1)
        self.low, self.high = self.points.amin(0), self.points.amax(0)

    def project(self, a: Tensor) -> Tensor:
        points = self.points.to(a)
        return points[torch.cdist(a, points, p=1).argmin(1)]

    def sample(self, n: int, stream: Stream, corner_share: float, correlation: float) -> Tensor:
        chosen = stream.integers(len(self.points), n)
        return self.points.to(chosen.device, stream.dtype)[chosen]

    def landmarks(self) -> Tensor:
        return self.points


NO_CONTROL = FiniteSet([0.0])
"""The controls of a problem that states none: a plain BSDE, or an expectation."""
