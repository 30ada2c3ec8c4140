"""Knock-out barriers."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Barrier:
    """Cancels what is unpaid once an asset reaches `level`: on `dates`, or at any time if None."""

    asset: int
    level: float
    upward: bool
    dates: frozenset[float] | None

    def clearance(self, x: Tensor) -> Tensor:
        """The log distance (n,) to the barrier; zero at or past it."""
        distance = (x[:, self.asset] / self.level).log()
        return (-distance if self.upward else distance).clamp_min(0)

    def bridge_survival(self, x: Tensor, x_next: Tensor, variance: Tensor) -> Tensor:
        """The chance (n,) that a log-normal path with these ends never touches the barrier."""
        exponent = -2 * self.clearance(x) * self.clearance(x_next) / variance.clamp_min(1e-30)
        return -exponent.expm1()
