"""The one model of a value."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from nnbsde.kernels import calls
from nnbsde.problem.derivatives import Jet
from nnbsde.regression.gauss_newton import Products, products
from nnbsde.regression.model import fused
from nnbsde.regression.model.encoders import Encoder, Levels, Projection
from nnbsde.regression.model.mlp import MLP
from nnbsde.regression.model.parts import InputScaling, OutputTransform, Scaled, Trend
from nnbsde.regression.model.pooled import Pooling
from nnbsde.regression.model.spline import Spline
from nnbsde.simulation.estimate import CHUNK_NUMBERS
from nnbsde.simulation.randomization import Region

_PARTS = "scaling", "trend", "encoder", "mlp", "transform", "spline"
_PATHS_A_SUM = 2**14  # in 32 bits; over more, its rounding would pass the least damping


class ValueModel(nn.Module):
    """V(x) = trend(x) + transform(mlp(encoder(u)) + spline(u)), where u = scaling(x).

    Its parts are plain objects, so it moves to another device as a `state()` that is `restored`.
    """

    def __init__(
        self,
        scaling: InputScaling,
        trend: Trend,
        encoder: Encoder,
        mlp: MLP,
        transform: OutputTransform,
        spline: Spline | None = None,
    ) -> None:
        super().__init__()
        self.scaling, self.trend, self.encoder = scaling, trend, encoder
        self.mlp, self.transform, self.spline = mlp, transform, spline
        for part in mlp, encoder:  # so that `state_dict` has the trained weights
            for name, weights in zip(part.trained, part.weights, strict=True):
                self.register_buffer(name, weights)

    @classmethod
    def untrained(cls, region: Region, encoder: Encoder, mlp: MLP) -> "ValueModel":
        """With no trend, for states in `region`."""
        zero, one, limits = map(region.centre.new_tensor, (0, 1, (-1, 1)))
        transform = OutputTransform(level=zero, scale=one, limits=limits)
        return cls(InputScaling.over(region), Trend(), encoder, mlp, transform)

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "ValueModel":
        """The model whose `state()` this is, in any format."""
        state = state if "mlp" in state else _in_parts(state)
        marks = {"knots": Pooling, "projection": Projection, "centres": Levels}
        encoder = next((kind for name, kind in marks.items() if name in state["encoder"]), Encoder)
        kinds = InputScaling, Trend, encoder, MLP, OutputTransform
        parts: list[Any] = [kind(**state[n]) for kind, n in zip(kinds, _PARTS[:-1], strict=True)]
        parts += [Spline(**state["spline"])] if "spline" in state else []
        return cls(*parts)

    def state(self) -> dict[str, dict[str, Tensor]]:
        return {name: part.state() for name in _PARTS if (part := getattr(self, name))}

    def copy(self) -> "ValueModel":
        """To train further. It has no spline, which suits only these weights."""
        return self.restored({key: part for key, part in self.state().items() if key != "spline"})

    def at(self, t: float) -> "ValueModel":
        """For a time `t` near its own date. It shares its weights."""
        return self.with_encoder(self.encoder.at(t))

    def with_encoder(self, encoder: Encoder) -> "ValueModel":
        if encoder is self.encoder:
            return self
        moved = copy.copy(self)
        moved.encoder = encoder
        return moved

    @property
    def weights(self) -> list[Tensor]:
        return self.mlp.weights + self.encoder.weights

    @property
    def n_weights(self) -> int:
        return sum(each.numel() for each in self.weights)

    def tensors(self) -> list[Tensor | None]:
        """Those of all parts but the encoder."""
        parts = self.scaling, self.trend, self.mlp, self.transform, self.spline
        return [tensor for part in parts if part for tensor in part.tensors()]

    @property
    def sees_whole_state(self) -> bool:
        return type(self.encoder) is Encoder

    def scaled(self, x: Tensor) -> Scaled:
        return self.scaling(self.encoder.arranged(x))

    def output(self, states: Scaled) -> Tensor:
        """The MLP's and the spline's, (n,)."""
        if found := fused.outputs_and_values(self, states.x):
            return found[0]
        output = self.mlp(self.encoder(states)[0]).output
        return output + self.spline(states.u[0]) if self.spline else output

    def wanted_output(self, states: Scaled, values: Tensor) -> Tensor:
        """The output (n,) that would give these `values` (n,)."""
        return self.transform.inverse(values - self.trend(states))

    def linearised(self, states: Scaled) -> tuple[Tensor, Tensor]:
        """The output (n,), and its derivatives (p, n) in the `weights`."""
        if found := fused.linearised(self, states.x):
            return found
        inputs, kept = self.encoder(states)
        seen = self.mlp(inputs)
        jacobian, slope = self.mlp.jacobian(seen)
        own = [each.flatten(0, -2) for each in self.encoder.jacobian(states, kept, slope)]
        return seen.output, torch.cat([jacobian, *own]) if own else jacobian

    def products(self, x: Tensor, wanted: Tensor) -> Iterator[Products]:
        """Those of the normal equations for the `wanted` outputs (n,) at `x` (n, d), in chunks."""
        for rows, targets in _chunks(x, wanted, _PATHS_A_SUM):
            if found := fused.products(self, rows, targets):
                yield found
                continue
            for few, their_targets in _chunks(rows, targets, CHUNK_NUMBERS // 32):
                output, jacobian = self.linearised(self.scaled(few))
                yield products(jacobian, their_targets - output)

    def forward(self, x: Tensor) -> Tensor:
        """Values (n,) at states (n, d)."""
        if self._is_only_a_trend():
            return self.transform.level + self.trend(self.scaled(x))
        if found := fused.outputs_and_values(self, x):
            return found[1] + self.trend(self.scaled(x)) if self._has_quadratic else found[1]
        return self.transform(self.output(states := self.scaled(x))) + self.trend(states)

    def with_first_derivative(self, x: Tensor) -> Tensor:
        """Like `forward`, for autograd. It may give no second derivative, and none in a weight."""
        if not (x.requires_grad and calls.suit(still := x.detach())):
            return self(x)
        jet = self.jet(still)
        return jet.value + ((x - still) * jet.gradient).sum(1)

    def gradient(self, x: Tensor) -> Tensor:
        """The value's derivatives (n, d), in the state's own units."""
        if self._has_quadratic or self.spline or calls.suit(x):  # a kernel's jet is quicker
            return self.jet(x).gradient
        inputs, kept = self.encoder(states := self.scaled(x))
        seen = self.mlp(inputs)
        slope = self.mlp.slopes(seen)[0] * self.transform.rate(seen.output)
        gradient = self.encoder.gradient(states, kept, slope)
        return gradient if self.trend.linear is None else gradient + self.trend.linear

    def jet(self, x: Tensor) -> Jet:
        """The value with its gradient and Hessian."""
        if self._is_only_a_trend():
            jet = self.trend.added_to(None, self.scaled(x))
            return Jet(jet.value + self.transform.level, jet.gradient, jet.curvature)
        if found := fused.jet(self, x):
            return self.trend.added_to(found, self.scaled(x)) if self._has_quadratic else found
        inputs, kept = self.encoder(states := self.scaled(x))
        output, slope, curvature = self.mlp.jet(inputs)
        if self.spline:  # u is the first of the inputs
            height, rise, bend = self.spline.jet(states.u[0])
            output = output + height
            slope[0] += rise
            curvature[0, 0] += bend
        value, slope, curvature = self.transform.jet(output, slope, curvature)
        jet = Jet(value, *self.encoder.derivatives(states, kept, slope, curvature))
        return self.trend.added_to(jet, states)

    @property
    def _has_quadratic(self) -> bool:
        return self.trend.quadratic is not None

    def _is_only_a_trend(self) -> bool:
        """Whether the MLP adds nothing to a quadratic, so that its work can be saved."""
        return self._has_quadratic and not (self.mlp.is_trained or self.mlp.bypass.any())


def _chunks(x: Tensor, wanted: Tensor, size: int) -> Iterator[tuple[Tensor, Tensor]]:
    return zip(x.split(size), wanted.split(size), strict=True)


def _in_parts(flat: dict[str, Tensor]) -> dict[str, Any]:
    """Formats 1 and 2 stored all tensors side by side, some under other names."""
    renamed = {"bends": "hinges", "heights": "steps", "softness": "log_widths", "ways": "signs"}
    renamed |= {"warmth": "log_temperatures", "bowl": "quadratic"}
    every = {renamed.get(name, name): tensor for name, tensor in flat.items()}
    every["limits"] = flat["reach"].expand(2) * flat["reach"].new_tensor([-1, 1])
    every |= {"linear": flat["tilt"]} if flat["tilt"].any() else {}
    has_encoder = "knots" in flat or "projection" in flat
    parts = dict.fromkeys(("scaling", "trend", "mlp", "transform"), every)  # each takes its own
    return parts | {"encoder": every if has_encoder else {}}
