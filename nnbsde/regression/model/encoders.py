"""What the MLP sees of the scaled state: all of it, or a projection. `pooled.py` has a third."""

from typing import Any

import torch
from torch import Tensor

from nnbsde.problem.derivatives import Curvature
from nnbsde.regression.model.parts import Part, Scaled


class Encoder(Part):
    """The plain one, which passes u on. A Hessian then costs d^2, so it suits small states.

    The derivatives take the output's `slope` (r, n) and `curvature` (n, r, r) in the MLP's r
    inputs, with whatever `forward` has `kept` of its work.
    """

    cost = 1  # of a path, against the plain encoder's on one or two states

    def arranged(self, x: Tensor) -> Tensor:
        """`x` (n, d), laid out in memory as this encoder reads it."""
        return x

    def forward(self, states: Scaled) -> tuple[Tensor, Any]:
        """The MLP's inputs (r, n), and what to keep."""
        return states.u, None

    def gradient(self, states: Scaled, kept: Any, slope: Tensor) -> Tensor:
        """In the state, (n, d)."""
        return slope.T * states.rates[0]

    def derivatives(
        self, states: Scaled, kept: Any, slope: Tensor, curvature: Tensor
    ) -> tuple[Tensor, Curvature]:
        return states.in_state(slope, curvature)

    def jacobian(self, states: Scaled, kept: Any, slope: Tensor) -> list[Tensor]:
        """The derivatives (..., n) in each of its `weights`."""
        return []

    def decaying(self) -> list[Tensor]:
        """For each of its `weights`, ones where weight decay pulls and zeros elsewhere."""
        return []


class Projection(Encoder):
    """A few learned sums of each coordinate's u and (u^2 - 1) / 2."""

    projection: Tensor  # (r, 2 d); it has too many weights to be trained with the MLP's

    def forward(self, states: Scaled) -> tuple[Tensor, Any]:
        linear, quadratic = halves = self.projection.chunk(2, dim=1)
        inputs = torch.addmm(-quadratic.sum(1, keepdim=True) / 2, linear, states.u)
        return inputs.addmm_(quadratic, states.squares, alpha=0.5), halves

    def gradient(self, states: Scaled, kept: Any, slope: Tensor) -> Tensor:
        linear, quadratic = kept
        return (slope.T @ linear).addcmul_(slope.T @ quadratic, states.u.T).mul_(states.rates[0])

    def derivatives(
        self, states: Scaled, kept: Any, slope: Tensor, curvature: Tensor
    ) -> tuple[Tensor, Curvature]:
        (linear, quadratic), (rate, turn) = kept, states.rates
        gradient = self.gradient(states, kept, slope)
        factor = torch.addcmul(linear, quadratic, states.u.T[:, None]).mul_(rate[:, None])
        diagonal = (slope.T @ quadratic).mul_(rate).mul_(rate).addcmul_(gradient, turn)
        return gradient, Curvature(curvature.contiguous(), factor, diagonal)
