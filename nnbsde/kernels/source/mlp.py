"""`regression/model/mlp.py`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, NamedTuple

from nnbsde.kernels.compiler.arrays import Array, tabulated, working
from nnbsde.kernels.compiler.control import span, total
from nnbsde.kernels.compiler.values import Number, Value, Variable
from nnbsde.kernels.source.maths import tanh
from nnbsde.kernels.source.products import product

Emit = Callable[[Number], None]
"""Writes the next row of a Jacobian."""


class Activations(NamedTuple):
    inputs: Array
    one: Array
    two: Array
    output: Value


class Slopes(NamedTuple):
    """Of the output, in the inputs and in each layer's pre-activations."""

    inputs: Array
    one: Array
    two: Array


@dataclass
class MLP:
    first: Annotated[Array, "width r+1"]
    second: Annotated[Array, "width width+1"]
    readout: Annotated[Array, "width"]
    bypass: Annotated[Array, "r+1"]

    @property
    def n_inputs(self) -> Value:
        return self.bypass.shape[0] - 1

    @property
    def width(self) -> Value:
        return self.readout.shape[0]

    @property
    def n_weights(self) -> Value:
        return (self.width + 1) * (self.n_inputs + self.width + 2) - 1

    def forward(self, inputs: Array) -> Activations:
        one = _tanh_layer(self.first, inputs)
        two, r = _tanh_layer(self.second, one), self.n_inputs
        linear = total(r, lambda i: self.bypass[i] * inputs[i], self.bypass[r])
        output = total(self.width, lambda j: self.readout[j] * two[j], linear)
        return Activations(inputs, one, two, output)

    def slopes(self, seen: Activations) -> Slopes:
        by_two = tabulated(lambda j: self.readout[j] * _tanh_rate(seen.two[j]), self.width)
        by_one = product(lambda k, j: self.second[j, k], self.width, by_two)
        for k in span(self.width):
            by_one[k] *= _tanh_rate(seen.one[k])
        slope = product(lambda i, k: self.first[k, i], self.n_inputs, by_one, self.bypass.entry)
        return Slopes(slope, by_one, by_two)

    def curvature(self, seen: Activations, by: Slopes) -> Array:
        """The output's Hessian (r, r) in the inputs."""
        r, width, first = self.n_inputs, self.width, self.first
        found, directions = working(r, r), working(r, width)
        for i in span(r):
            rises = working(width)
            for k in span(width):
                rises[k] = first[k, i] * _tanh_rate(seen.one[k])
            direction = product(self.second.entry, width, rises)
            along_one, along_two = working(width), working(width)
            for k in span(width):
                directions[i, k] = direction[k]
                along_one[k] = by.one[k] * seen.one[k] * first[k, i]
                along_two[k] = by.two[k] * seen.two[k] * direction[k]
            for j in span(i + 1):
                entry = Variable(0.0)
                for k in span(width):
                    entry += along_one[k] * first[k, j] + along_two[k] * directions[j, k]
                found[i, j] = found[j, i] = -2 * entry
        return found

    def jacobian(self, seen: Activations, by: Slopes, emit: Emit) -> None:
        """The output's derivative in each weight, in their order."""
        for rates, given in (by.one, seen.inputs), (by.two, seen.one):
            for unit in span(self.width):
                for i in span(given.shape[0]):
                    emit(rates[unit] * given[i])
                emit(rates[unit])
        for given in seen.two, seen.inputs:
            for i in span(given.shape[0]):
                emit(given[i])
        emit(1.0)


def _tanh_layer(weights: Array, inputs: Array) -> Array:
    width, size = weights.shape[0], inputs.shape[0]
    units = product(weights.entry, width, inputs, lambda unit: weights[unit, size])
    for unit in span(width):
        units[unit] = tanh(units[unit])
    return units


def _tanh_rate(unit: Value) -> Value:
    return 1 - unit * unit
