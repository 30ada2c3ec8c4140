"""`regression/model/encoders.py`.

Each encoder's `forward` gives the MLP's inputs (r,), and what to keep. Its `derivatives` give the
inputs' slopes (r, d) in the state, and the Hessian's diagonal (d,) that their bending adds.
"""

from dataclasses import dataclass
from typing import Annotated, Any

from nnbsde.kernels.compiler.arrays import Array, tabulated, whole, working
from nnbsde.kernels.compiler.control import span
from nnbsde.kernels.compiler.values import Value, Variable, where
from nnbsde.kernels.constants import STEP_HEIGHT
from nnbsde.kernels.source.mlp import Emit
from nnbsde.kernels.source.parts import InputScaling, Scaled
from nnbsde.kernels.source.products import product


class Untrained:
    """An encoder with no weights that move with the MLP's."""

    @property
    def n_weights(self) -> Value:
        return whole(0)

    def prepare(self, scaling: InputScaling) -> None:
        """Work out what all paths share."""

    def jacobian(self, states: Scaled, kept: Any, slope: Array, emit: Emit) -> None:
        pass


@dataclass
class Levels(Untrained):
    """The plain encoder has no levels."""

    axes: Annotated[Array, "m d"]
    centres: Annotated[Array, "m 1"]
    widths: Annotated[Array, "m 1"]

    @property
    def n_inputs(self) -> Value:
        return self.axes.shape[0] + self.axes.shape[1]

    def forward(self, states: Scaled) -> tuple[Array, Any]:
        (m, d), inputs = self.axes.shape, working(self.n_inputs)
        z, damping = product(self.axes.entry, m, states.u), working(m)
        for i in span(d):
            inputs[i] = states.u[i]
        for j in span(m):
            z[j] = (z[j] - self.centres[j, 0]) / self.widths[j, 0]
            damping[j] = 1 / (1 + z[j] * z[j]).sqrt()
            inputs[d + j] = STEP_HEIGHT * z[j] * damping[j]
        return inputs, (z, damping)

    def derivatives(
        self, scaling: InputScaling, states: Scaled, kept: Any, slope: Array, curvature: Array
    ) -> tuple[Array, Array]:
        (m, d), (z, damping) = self.axes.shape, kept
        factor, diagonal = working(self.n_inputs, d), working(d)
        for i in span(d):
            rate, turn = scaling.rates(states, i)
            by_u, bend = Variable(slope[i]), Variable(0.0)
            for j in span(d):
                factor[j, i] = where(j.equals(i), rate, 0.0)
            for j in span(m):
                square, width = damping[j] * damping[j], self.widths[j, 0]
                rise = square * damping[j] * (self.axes[j, i] * STEP_HEIGHT / width)
                factor[d + j, i] = rise * rate
                by_u += slope[d + j] * rise
                bend += slope[d + j] * rise * z[j] * square * (-3 / width)
            diagonal[i] = bend * rate * rate + by_u * rate * turn
        return factor, diagonal


@dataclass
class Projection(Untrained):
    linear: Annotated[Array, "r d"]
    quadratic: Annotated[Array, "r d"]

    @property
    def n_inputs(self) -> Value:
        return self.linear.shape[0]

    def forward(self, states: Scaled) -> tuple[Array, Any]:
        u, r = states.u, self.n_inputs
        squares = tabulated(lambda i: (u[i] * u[i] - 1) * 0.5, *u.shape)
        lines = product(self.linear.entry, r, u)
        return product(self.quadratic.entry, r, squares, lines.entry), None

    def derivatives(
        self, scaling: InputScaling, states: Scaled, kept: Any, slope: Array, curvature: Array
    ) -> tuple[Array, Array]:
        r, d = self.linear.shape
        factor, diagonal = working(r, d), working(d)
        for i in span(d):
            rate, turn = scaling.rates(states, i)
            gradient, bend = Variable(0.0), Variable(0.0)
            for j in span(r):
                factor[j, i] = (self.linear[j, i] + self.quadratic[j, i] * states.u[i]) * rate
                gradient += slope[j] * factor[j, i]
                bend += slope[j] * self.quadratic[j, i]
            diagonal[i] = bend * rate * rate + gradient * turn
        return factor, diagonal
