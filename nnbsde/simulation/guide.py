"""A policy for the training paths to follow."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from torch import Tensor

from nnbsde.problem.impulses import Intervene
from nnbsde.problem.trust_region import TrustRegion

Feedback = Callable[[float, Tensor], Tensor]


class TrendKind(Enum):
    """Of a value, in the state or its logarithm. The second is a level plus exp(a plane)."""

    QUADRATIC = auto()
    EXPONENTIAL = auto()


@dataclass(frozen=True)
class Steering:
    """How paths keep near a guide, in a box of controls that may be far too wide."""

    sign: float  # +1 if more reward is better, and -1 if less
    trust_region: TrustRegion
    control_scale: Tensor  # (k,): how far a control may stray if it has no size of its own to go by
    kept_positive: Tensor  # (d,): coordinates that only a bad control takes to zero
    climber: str = "newton"  # the head for an objective that no head solves exactly
    trend_alone: TrendKind | None = None  # that is to be fitted on these paths, with no MLP
    is_open_loop: bool = True  # the guide is a constant control, which ignores the state

    def admits(self, x: Tensor) -> Tensor:
        """Whether (n,) the states `x` (n, d) have a meaning."""
        return is_admissible(x, self.kept_positive)


@dataclass(frozen=True)
class Guide:
    """With `steering`, every path perturbs the policy. Without, most follow it exactly and
    the others borrow their marks from those."""

    policy: Feedback
    steering: Steering | None = None
    intervene: Intervene | None = None


def is_admissible(x: Tensor, kept_positive: Tensor) -> Tensor:
    """For each of the states `x` (..., d), whether the problem has a meaning there."""
    return (x.isfinite() & ((x > 0) | ~kept_positive)).all(-1)
