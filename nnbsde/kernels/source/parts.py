"""`regression/model/parts.py` and `spline.py`."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

from nnbsde.kernels.compiler.arrays import Array, working
from nnbsde.kernels.compiler.control import span, when
from nnbsde.kernels.compiler.values import LANES, Value, at_least, clamp, where
from nnbsde.kernels.constants import SMALLEST_POSITIVE, SPLINE_MARGIN
from nnbsde.kernels.source.maths import log, sinh_and_cosh


class Scaled(NamedTuple):
    x: Array
    u: Array


@dataclass
class InputScaling:
    positive: Annotated[Array, "d", "bool"]
    centre: Annotated[Array, "d"]
    spread: Annotated[Array, "d"]

    def is_positive(self, i: Value) -> Value:
        return self.positive[i] > 0

    def forward(self, x: Array) -> Scaled:
        u = working(*x.shape)
        for i in span(x.shape[0]):
            u[i] = x[i]
            with when(self.is_positive(i)):
                u[i] = log(at_least(x[i], SMALLEST_POSITIVE))
            u[i] = (u[i] - self.centre[i]) / self.spread[i]
        return Scaled(x, u)

    def rates(self, states: Scaled, i: Value) -> tuple[Value, Value]:
        """du/dx and (d2u/dx2) / (du/dx) of one coordinate."""
        inverse, is_positive = 1 / at_least(states.x[i], SMALLEST_POSITIVE), self.is_positive(i)
        rate = where(is_positive, inverse, 1.0) * (1 / self.spread[i])
        return rate, where(is_positive, -inverse, 0.0)


@dataclass
class OutputTransform:
    level: Annotated[Array, ""]
    scale: Annotated[Array, ""]
    limits: Annotated[Array, "2"]

    def jet(self, y: Value) -> tuple[Value, Value, Value]:
        """The value, and its first two derivatives in `y`."""
        sinh, cosh = sinh_and_cosh(clamp(y, self.limits[0], self.limits[1]))
        scale = self.scale[()]
        return self.level[()] + scale * sinh, scale * cosh, scale * sinh


@dataclass
class Spline:
    start: Annotated[Array, ""]
    spacing: Annotated[Array, ""]
    table: Annotated[Array, "4 cells"]  # a model without a spline has no cells

    @property
    def exists(self) -> Value:
        return self.table.shape[1] > 0

    def jet(self, u: Value) -> tuple[Value, Value, Value]:
        spacing, last = self.spacing[()], (self.table.shape[1] - 1).to_float()
        z = (u - self.start[()]) / spacing + SPLINE_MARGIN
        z = clamp(where(z.equals(z), z, 0.0), 0.0, last)
        cells, cubic = working(), working(4)
        cells[()] = z
        for lane in span(LANES):
            cell = cells.each_lane()[lane].to_whole()
            for power in range(4):
                cubic.each_lane()[power, lane] = self.table[power, cell]
        constant, linear, square, cube = map(cubic.entry, range(4))
        place = z - z.to_whole().to_float()
        first = square + place * cube
        second, bend = linear + place * first, first + place * cube
        slope, curvature = second + place * bend, 2 * (bend + place * cube)
        return constant + place * second, slope / spacing, curvature / (spacing * spacing)
