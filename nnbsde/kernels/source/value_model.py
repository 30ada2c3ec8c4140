"""`regression/model/value_model.py`, without a quadratic trend."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, NamedTuple

from nnbsde.kernels.compiler.arrays import Array, Block, blocks, indices
from nnbsde.kernels.compiler.control import require, span, total, when
from nnbsde.kernels.compiler.values import WHOLE, Number, Value, Variable
from nnbsde.kernels.source.curvature import Dense, Factored, FactoredHessian
from nnbsde.kernels.source.encoders import Levels, Projection
from nnbsde.kernels.source.mlp import MLP, Activations, Emit
from nnbsde.kernels.source.normal_equations import Shares, multiplied
from nnbsde.kernels.source.parts import InputScaling, OutputTransform, Scaled, Spline
from nnbsde.kernels.source.pooled import Pooling

Encoder = Levels | Projection | Pooling
States = Annotated[Array, "n d"]
Amounts = Annotated[Array, "n"]


@dataclass
class Model:
    """All but the encoder."""

    scaling: InputScaling
    linear: Annotated[Array, "lines"]  # the trend's d slopes, or none
    mlp: MLP
    transform: OutputTransform
    spline: Spline

    def trend(self, x: Array) -> Value:
        return total(self.linear.shape[0], lambda i: self.linear[i] * x[i])


class _Pass(NamedTuple):
    states: Scaled
    kept: Any
    seen: Activations


def model_values(
    model: Model, encoder: Encoder, x: States, outputs: Amounts, values: Amounts
) -> None:
    forward = _prepared(model, encoder, x)
    for block in blocks(x.shape[0]):
        states, _, seen = forward(block)
        output = Variable(seen.output)
        with when(model.spline.exists):
            output += model.spline.jet(states.u[0])[0]
        block.write(outputs, output)
        block.write(values, model.transform.jet(output)[0] + model.trend(states.x))


def model_jacobian(
    model: Model, encoder: Encoder, x: States, outputs: Amounts, found: Annotated[Array, "n p"]
) -> None:
    def emit(block: Block, weight: Variable, derivative: Number) -> None:
        block.write(found, derivative, weight)
        weight += 1

    forward = _prepared(model, encoder, x)
    require(found.shape[1].equals(model.mlp.n_weights + encoder.n_weights))
    for block in blocks(x.shape[0]):
        in_turn = partial(emit, block, Variable(0, WHOLE))
        block.write(outputs, _linearised(model, encoder, forward(block), in_turn))


def model_products(
    model: Model, encoder: Encoder, x: States, wanted: Amounts, found: Shares
) -> None:
    """The normal equations for the `wanted` outputs. Their Jacobian is never stored."""
    forward = _prepared(model, encoder, x)
    require(found.shape[0].equals(model.mlp.n_weights + encoder.n_weights))
    for block, emit in multiplied(x.shape[0], found):
        emit(block.read(wanted)[()] - _linearised(model, encoder, forward(block), emit))


def model_jet(
    model: Model,
    encoder: Encoder,
    x: States,
    values: Amounts,
    gradients: States,
    hessians: Dense | Factored,
) -> None:
    r, d = model.mlp.n_inputs, x.shape[1]
    forward = _prepared(model, encoder, x)
    for block in blocks(x.shape[0]):
        states, kept, seen = forward(block)
        output, by = Variable(seen.output), model.mlp.slopes(seen)
        slope, curvature = by.inputs, model.mlp.curvature(seen, by)
        with when(model.spline.exists):  # u is the first of the inputs
            height, rise, bend = model.spline.jet(states.u[0])
            output += height
            slope[0] += rise
            curvature[0, 0] += bend
        value, rate, bend = model.transform.jet(output)
        block.write(values, value + model.trend(states.x))
        for i, j in indices((r, r)):
            curvature[i, j] = curvature[i, j] * rate + slope[i] * bend * slope[j]
        for i in span(r):
            slope[i] *= rate
        factor, diagonal = encoder.derivatives(model.scaling, states, kept, slope, curvature)
        hessians.write(block, FactoredHessian(curvature, factor, diagonal))
        for i in span(d):
            gradient = Variable(0.0)
            for j in span(r):
                gradient += slope[j] * factor[j, i]
            with when(i < model.linear.shape[0]):
                gradient += model.linear[i]
            block.write(gradients, gradient, i)


def _prepared(model: Model, encoder: Encoder, x: Array) -> Callable[[Block], _Pass]:
    """What takes a block as far as the MLP's output."""
    d, r = x.shape[1], model.mlp.n_inputs
    require(encoder.n_inputs.equals(r) & (model.linear.shape[0] <= d) & (d > 0) & (r > 0))
    encoder.prepare(model.scaling)

    def forward(block: Block) -> _Pass:
        states = model.scaling.forward(block.read(x))
        inputs, kept = encoder.forward(states)
        return _Pass(states, kept, model.mlp.forward(inputs))

    return forward


def _linearised(model: Model, encoder: Encoder, found: _Pass, emit: Emit) -> Value:
    """The output, whose derivative in each weight is emitted."""
    by = model.mlp.slopes(found.seen)
    model.mlp.jacobian(found.seen, by, emit)
    encoder.jacobian(found.states, found.kept, by.inputs, emit)
    return found.seen.output
