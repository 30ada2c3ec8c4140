"""What the MLP sees of the scaled state: all of it, a projection, or more. See `pooled.py` too."""

import copy
from typing import Any

import torch
from torch import Tensor

from nnbsde.kernels.constants import STEP_HEIGHT
from nnbsde.problem.derivatives import Curvature
from nnbsde.regression.model.parts import Part, Scaled

_STEP_WIDTH = 2.0  # standard deviations of the noise, so that the value's tails lie on the step too


class Encoder(Part):
    """The plain one, which passes u on. A Hessian then costs d^2, so it suits small states.

    The derivatives take the output's `slope` (r, n) and `curvature` (n, r, r) in the MLP's r
    inputs, with whatever its call has `kept` of its work.
    """

    cost = 1  # of a path, against the plain encoder's on one or two states

    def at(self, t: float) -> "Encoder":
        """As it is for the time `t`."""
        return self

    def delayed(self, length: float) -> "Encoder":
        """For a clock that starts that much later."""
        return self

    def arranged(self, x: Tensor) -> Tensor:
        """`x` (n, d), laid out in memory as this encoder reads it."""
        return x

    def __call__(self, states: Scaled) -> tuple[Tensor, Any]:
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

    def __call__(self, states: Scaled) -> tuple[Tensor, Any]:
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


class Levels(Encoder):
    """Passes u on, and beside it a smooth step across each level at which a payment jumps.

    A step is as wide as the noise until that payment. The value near a level then keeps its shape
    in these inputs from date to date, while its width in u changes a thousandfold.
    """

    axes: Tensor  # (m, d): 1 at the coordinate of each level
    centres: Tensor  # (m, 1), in u, as are the rest
    own_variances: Tensor  # of the payment's own slope
    variance_rates: Tensor  # by which the noise widens it
    date: Tensor  # of the payment
    widths: Tensor

    def at(self, t: float) -> "Levels":
        variances = self.own_variances + self.variance_rates * (self.date - t).clamp_min(0)
        moved = copy.copy(self)
        moved.widths = _STEP_WIDTH * variances.sqrt()
        return moved

    def delayed(self, length: float) -> "Levels":
        moved = copy.copy(self)
        moved.date = self.date - length
        return moved

    def __call__(self, states: Scaled) -> tuple[Tensor, Any]:
        z = (self.axes @ states.u - self.centres) / self.widths
        damping = (1 + z * z).rsqrt()
        return torch.cat([states.u, STEP_HEIGHT * z * damping]), (z, damping)

    def gradient(self, states: Scaled, kept: Any, slope: Tensor) -> Tensor:
        return super().gradient(states, None, self._in_u(slope, self._rates(kept)))

    def derivatives(
        self, states: Scaled, kept: Any, slope: Tensor, curvature: Tensor
    ) -> tuple[Tensor, Curvature]:
        (z, damping), rates, d = kept, self._rates(kept), self.axes.shape[1]
        bends = -3 * slope[d:] * rates * z * damping.square() / self.widths
        half = self._in_u(curvature.permute(1, 2, 0), rates[:, None])  # (d, r, n)
        whole = self._in_u(half.transpose(0, 1), rates[:, None])
        whole.diagonal().add_((self.axes.T @ bends).T)
        return states.in_state(self._in_u(slope, rates), whole.permute(2, 0, 1))

    def _rates(self, kept: Any) -> Tensor:
        """Of each step in its own coordinate, (m, n)."""
        return kept[1] ** 3 * (STEP_HEIGHT / self.widths)

    def _in_u(self, slopes: Tensor, rates: Tensor) -> Tensor:
        """The chain rule, from `slopes` (r, ..., n) to (d, ..., n)."""
        d = self.axes.shape[1]
        return slopes[:d] + torch.tensordot(self.axes.T, slopes[d:] * rates, 1)
