"""Importance sampling, for a value that rare paths carry.

The noise is given a drift towards where the fitted value is large in size, and each path is
weighted by its likelihood ratio. That is unbiased for any fit, and exact for a perfect one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.problem.derivatives import Jet
from nnbsde.problem.structure import structure_of

# Standard deviations of the whole horizon's noise. The best drift is infinite where the value is
# zero, and a larger one would leave a few paths with all the weight.
_MOST_PUSH = 5


class Pushed(NamedTuple):
    dw: Tensor  # (n, q): the increments with their drift
    ratio: Tensor  # (n,): their likelihood ratio
    noise: Tensor  # (n,), of mean zero: what the ratio adds to the value's change, to second order


@dataclass(frozen=True)
class Push:
    policy: FeedbackPolicy

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        """Of the noise (n, q), at states `x` (n, d) under controls `a` (n, k)."""
        return self._drift_and_z(t, x, a, self.policy.fit_at(t).jet(x))[0]

    def __call__(
        self, t: float, dt: float, x: Tensor, a: Tensor, dw: Tensor, jet: Jet | None
    ) -> Pushed:
        jet = jet or self.policy.fit_at(t).jet(x)
        drift, z = self._drift_and_z(t, x, a, jet)
        along, square = (drift * dw).sum(1), drift.square().sum(1) * dt
        crossed = along * (z * dw).sum(1) - (drift * z).sum(1) * dt
        noise = jet.value * ((along**2 - square) / 2 - along) - crossed
        return Pushed(dw + drift * dt, torch.exp(-along - square / 2), noise)

    def _drift_and_z(self, t: float, x: Tensor, a: Tensor, jet: Jet) -> tuple[Tensor, Tensor]:
        problem = self.policy.task.problem
        z = structure_of(problem).exposure(t, x, a, jet.gradient)
        drift, most = (
            (z / jet.value[:, None]).nan_to_num(0, 0, 0),
            _MOST_PUSH / problem.horizon**0.5,
        )
        return drift * (most / drift.norm(dim=1, keepdim=True)).clamp_max(1), z
