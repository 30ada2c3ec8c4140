"""How near paths are to a knock-out barrier, and whether they touch it between dates."""

from torch import Tensor

from nnbsde.finance.terms.schedules import Barrier


def clearance(barrier: Barrier, x: Tensor) -> Tensor:
    """The log distance (n,) from states `x` (n, d) to the barrier; zero at or past it."""
    distance = (x[:, barrier.asset] / barrier.level).log()
    return (-distance if barrier.upward else distance).clamp_min(0)


def bridge_survival(barrier: Barrier, x: Tensor, a: Tensor, dt: float, x_next: Tensor) -> Tensor:
    """The chance (n,) that a log-normal path with these ends never touches the barrier."""
    variance = (a[:, barrier.asset] ** 2 * dt).clamp_min(1e-30)
    exponent = -2 * clearance(barrier, x) * clearance(barrier, x_next) / variance
    return -exponent.expm1()
