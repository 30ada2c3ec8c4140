"""Whether a path leaves its domain between two dates, and where."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from nnbsde.kernels.constants import LEAST_VARIANCE
from nnbsde.problem.coefficients import by_noise, diffusion


def stays_clear(before: Tensor, after: Tensor, variance: Tensor) -> Tensor:
    """The chance that a Brownian bridge between two distances from a level never reaches it."""
    exponent = 2 * before.clamp_min(0) * after.clamp_min(0) / variance.clamp_min(LEAST_VARIANCE)
    return -(-exponent).expm1()


def distances(problem: Any, t: float, x: Tensor) -> Tensor:
    """(n, m), from each face."""
    return problem.distance_to_exit(t, x).reshape(len(x), -1)


class Crossing:
    """A step of a `WithExit` from `x` (n, d) `to` (n, d). Over it, each face counts as flat."""

    def __init__(self, problem: Any, t: float, x: Tensor, a: Tensor, dt: float, to: Tensor) -> None:
        self._problem, self._t, self._x, self._to = problem, t, x, to
        sigma = diffusion(problem, t, x, a) * dt**0.5
        self._moves = moves = by_noise(sigma)
        points = torch.cat([x[None], to[None], x + moves, x - moves])
        found = distances(problem, t, points.flatten(0, 1)).unflatten(0, points.shape[:2])
        before, after, up, down = found.split([1, 1, len(moves), len(moves)])
        self._before, self._after, self._slopes = before[0], after[0], (up - down) / 2
        self._variance = self._slopes.square().sum(0)

    @cached_property
    def stays(self) -> Tensor:
        """(n, m): the chance of not touching each face."""
        return stays_clear(self._before, self._after, self._variance)

    def reward(self) -> Tensor:
        """(n,): what the exits pay, each by its chance. The faces are taken in turn."""
        paid, alive = 0 * self._x[:, 0], 1 + 0 * self._x[:, 0]
        for face, stays in enumerate(self.stays.unbind(1)):
            leaves = alive * (1 - stays)
            reward = self._problem.exit_reward(self._t, self._place(face))
            paid, alive = paid + torch.where(leaves > 0, leaves * reward, 0.0), alive * stays
        return paid

    def _place(self, face: int) -> Tensor:
        """(n, d), where the noise would take the path onto it. One that is outside stays there."""
        before, after = self._before[:, face, None].clamp_min(0), self._after[:, face, None]
        share = before / (before + after.abs()).clamp_min(LEAST_VARIANCE)
        left = torch.lerp(before, after, share)
        way = (self._moves * self._slopes[..., face, None]).sum(0)
        way = way / self._variance[:, face, None].clamp_min(LEAST_VARIANCE)
        return torch.lerp(self._x, self._to, share) - left * way
