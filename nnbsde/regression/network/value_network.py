"""The value network, with its derivatives in the state and in the weights written out.

Autograd would need one pass for each row of a Hessian and each row of a Jacobian. Inside this
module tensors are (features, paths), so that every operation runs along the long axis.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from nnbsde.problem.derivatives import Curvature, Jet
from nnbsde.regression.network.bowl import bowl_at
from nnbsde.runtime.streams import Stream
from nnbsde.simulation.randomization import Region

_SMALLEST_POSITIVE = 1e-15  # its reciprocal squared still fits in float32


class ValueNetwork(nn.Module):
    """V(x) = level + tilt . x + scale * sinh(mlp(u)), with u the standardised state.

    The MLP has two tanh layers and a linear bypass. sinh is linear over the bulk of the
    targets and stops heavy tails from ruling the fit. `tilt` is zero unless the value is nearly
    linear, when its curvature would drown in the fit's error. A large state first passes through
    `projection`, a few learned sums of each coordinate's u and u^2. On steered paths a nearly
    quadratic value gets a `bowl`, a quadratic in u that is added to all this.
    """

    cost = 1  # of its derivatives, against this kind's on one or two states

    positive: Tensor
    centre: Tensor
    spread: Tensor
    level: Tensor
    scale: Tensor
    tilt: Tensor
    # How far the MLP's output may go, since sinh would blow an extrapolation up: one number, or one
    # for below zero and one for above.
    reach: Tensor
    bowl: Tensor | None
    is_exponential: Tensor | None  # true if the level is an asymptote and the scale is tiny
    projection: Tensor | None

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        for name in ("positive", "centre", "spread", "level", "scale", "tilt", "reach"):
            self.register_buffer(name, tensors[name].clone())
        for name in ("bowl", "is_exponential"):
            self.register_buffer(name, tensors[name].clone() if name in tensors else None)

        def weight(name: str) -> nn.Parameter:
            return nn.Parameter(tensors[name].clone(), requires_grad=False)

        # The last column of each matrix is its bias.
        self.first, self.second = weight("first"), weight("second")
        self.readout, self.bypass = weight("readout"), weight("bypass")
        self.projection = weight("projection") if "projection" in tensors else None
        self._any_positive = bool(self.positive.any())
        self._all_positive = bool(self.positive.all())

    @classmethod
    def random(cls, region: Region, width: int, rank: int | None, stream: Stream) -> ValueNetwork:
        """An untrained network; `rank` is the size of the projection, None for none."""
        d = len(region.centre)
        inputs = rank or d
        first = stream.normal(width, inputs + 1)
        first[:, :-1] *= 1.5 / inputs**0.5
        zeros = first.new_zeros
        tensors = {
            "positive": region.positive,
            "centre": region.centre,
            "spread": region.spread,
            "level": zeros(()),
            "scale": zeros(()) + 1,
            "tilt": zeros(d),
            "reach": zeros(()) + 1,
            "first": first,
            "second": stream.normal(width, width + 1) / width**0.5,
            "readout": zeros(width),
            "bypass": zeros(inputs + 1),
        }
        return cls(tensors | ({"projection": zeros(rank, 2 * d)} if rank else {}))

    def copy(self) -> ValueNetwork:
        return type(self)(self.state_dict())

    @property
    def mlp_weights(self) -> list[Tensor]:
        return [self.first, self.second, self.readout, self.bypass]

    @property
    def fitted_weights(self) -> list[Tensor]:
        """Those that one step of Gauss-Newton moves together."""
        return self.mlp_weights

    @property
    def decaying(self) -> Tensor:
        """1 for each of the `fitted_weights` (p,) that weight decay pulls on, and 0 otherwise."""
        return self.first.new_ones(sum(weight.numel() for weight in self.fitted_weights))

    @property
    def is_trained(self) -> bool:
        """False for new weights, and after targets that were all the same."""
        return bool(self.readout.any())

    @property
    def rank(self) -> int | None:
        """How many combinations of the state the MLP sees; None if it sees the state itself."""
        return None if self.projection is None else len(self.projection)

    @property
    def _is_only_a_bowl(self) -> bool:
        """Whether the MLP adds nothing, so that its work can be saved."""
        return self.bowl is not None and not (
            self.is_trained or self.bypass.any() or self.tilt.any()
        )

    def forward(self, x: Tensor) -> Tensor:
        """Values (n,) at states (n, d)."""
        if self._is_only_a_bowl:
            return self.plain_part(x, self.level)
        output = self._bounded(self.mlp(self.inputs(x))[0])
        return self.plain_part(x, self.level + self.scale * torch.sinh(output))

    def plain_part(self, x: Tensor, start: Tensor) -> Tensor:
        """`start`, plus the tilt and the bowl (n,) at `x` (n, d)."""
        values = torch.addmv(start, x, self.tilt)
        return values if self.bowl is None else values + bowl_at(self.bowl, self.standardise(x))[0]

    def scaled(self, x: Tensor, values: Tensor) -> Tensor:
        """The MLP outputs (n,) that would give `values` (n,) at `x` (n, d)."""
        return torch.asinh((self.leftover(x, values) - self.level) / self.scale)

    def leftover(self, x: Tensor, values: Tensor) -> Tensor:
        return values - self.plain_part(x, x.new_zeros(()))

    def standardise(self, x: Tensor) -> Tensor:
        """u (d, n)."""
        u = x.T
        if self._any_positive:
            logs = u.clamp_min(_SMALLEST_POSITIVE).log_()
            u = logs if self._all_positive else torch.where(self.positive[:, None], logs, u)
        return (u - self.centre[:, None]).div_(self.spread[:, None])

    @staticmethod
    def powers(u: Tensor) -> Tensor:
        """What the projection sees, (2 d, n)."""
        return torch.cat([u.T, (u.T.square() - 1) / 2], dim=1).T

    def inputs(self, x: Tensor) -> Tensor:
        """What the MLP sees, (inputs, n)."""
        return self._project(self.standardise(x))

    def mlp(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The output (n,) and both hidden layers (width, n)."""
        one = _tanh_layer(self.first, inputs)
        two = _tanh_layer(self.second, one)
        output = torch.addmm(self.bypass[-1:], self.bypass[None, :-1], inputs)
        return output.addmm_(self.readout[None], two)[0], one, two

    def sensitivities(self, one: Tensor, two: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The output's derivatives in the inputs and in each layer's pre-activations."""
        by_two = _through_tanh(self.readout[:, None].expand_as(two), two)
        by_one = _through_tanh(self.second[:, :-1].T @ by_two, one)
        return torch.addmm(self.bypass[:-1, None], self.first[:, :-1].T, by_one), by_one, by_two

    def output(self, seen: Tensor) -> Tensor:
        """The MLP's output (n,), from what is `seen` (inputs, n) by the `fitted_weights`."""
        return self.mlp(seen)[0]

    def linearise(self, seen: Tensor) -> tuple[Tensor, Tensor]:
        """That output (n,), and its derivatives (p, n) in those weights."""
        output, one, two = self.mlp(seen)
        _, by_one, by_two = self.sensitivities(one, two)
        n, width, ones = len(output), len(one), torch.ones_like(seen[:1])
        inputs, one = torch.cat([seen, ones]), torch.cat([one, ones])
        sizes = [weight.numel() for weight in self.mlp_weights]
        jacobian = output.new_empty(sum(sizes), n)
        first, second, readout, bypass = jacobian.split(sizes)
        torch.mul(by_one[:, None], inputs, out=first.view(width, -1, n))
        torch.mul(by_two[:, None], one, out=second.view(width, -1, n))
        readout.copy_(two)
        bypass.copy_(inputs)
        return output, jacobian

    def gradient(self, x: Tensor) -> Tensor:
        """The value's derivatives (n, d) in the state's own units."""
        if self.bowl is not None:
            return self.jet(x).gradient
        u = self.standardise(x)
        output, one, two = self.mlp(self._project(u))
        slope = self.sensitivities(one, two)[0] * (self.scale * self._bounded(output).cosh())
        return self._by_state(slope, u, self._standardising_rates(x)[0]) + self.tilt

    def jet(self, x: Tensor) -> Jet:
        """The value with its gradient and Hessian in the state's own units."""
        u, (rate, turn) = self.standardise(x), self._standardising_rates(x)
        if self.bowl is None:
            return self._jet_without_bowl(x, u, rate, turn)
        value, slope = bowl_at(self.bowl, u)
        gradient = slope.T * rate
        hessian = self.bowl[:-1, :-1] * rate[..., None] * rate[..., None, :]
        if self._any_positive:
            hessian.diagonal(dim1=1, dim2=2).addcmul_(gradient, turn)
        if self._is_only_a_bowl:
            return Jet(value + self.level, gradient, Curvature(hessian.expand(len(x), -1, -1)))
        rest = self._jet_without_bowl(x, u, rate, turn)
        hessian = hessian + rest.curvature.dense()
        return Jet(rest.value + value, rest.gradient + gradient, Curvature(hessian))

    def _jet_without_bowl(self, x: Tensor, u: Tensor, rate: Tensor, turn: Tensor) -> Jet:
        value, slope, bend = self._input_jet(self._project(u))
        gradient = self._by_state(slope, u, rate)
        if self.projection is None:  # only such a network has a tilt
            hessian = bend * rate[..., None] * rate[..., None, :]
            hessian.diagonal(dim1=1, dim2=2).addcmul_(gradient, turn)
            return Jet(value.addmv_(x, self.tilt), gradient + self.tilt, Curvature(hessian))
        linear, quadratic = self.projection.chunk(2, dim=1)
        factor = torch.addcmul(linear, quadratic, u.T[:, None]).mul_(rate[..., None, :])
        spine = (slope.T @ quadratic).mul_(rate).mul_(rate).addcmul_(gradient, turn)
        return Jet(value, gradient, Curvature(bend.contiguous(), factor, spine))

    def _standardising_rates(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """du/dx and (d2u/dx2) / (du/dx), each (n, d), or (d,) if no logarithm is taken."""
        rate = 1 / self.spread
        if not self._any_positive:
            return rate, torch.zeros_like(rate)
        reciprocal = x.clamp_min(_SMALLEST_POSITIVE).reciprocal_()
        if self._all_positive:
            return rate * reciprocal, -reciprocal
        return rate * torch.where(self.positive, reciprocal, 1.0), -reciprocal * self.positive

    def _by_state(self, slope: Tensor, u: Tensor, rate: Tensor) -> Tensor:
        """Derivatives (n, d) in the state, from those (r, n) in the MLP's inputs."""
        if self.projection is None:
            return slope.T * rate
        linear, quadratic = self.projection.chunk(2, dim=1)
        return (slope.T @ linear).addcmul_(slope.T @ quadratic, u.T).mul_(rate)

    def _input_jet(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The value (n,), gradient (r, n) and Hessian (n, r, r) in the MLP's r inputs."""
        output, one, two = self.mlp(inputs)
        slope, by_one, by_two = self.sensitivities(one, two)
        (r, n), first = inputs.shape, self.first[:, :-1].T
        # tanh'' = -2 tanh tanh': each unit adds a rank-one term along its own direction.
        pairs = (first[:, None] * first).reshape(r * r, -1)
        bend = (pairs @ (by_one * one)).view(r, r, n)
        routes = (self.second[:, :-1] * first[:, None]).reshape(-1, len(one))
        directions = (routes @ torch.addcmul(one.new_ones(()), one, one, value=-1)).view(r, -1, n)
        weighted = directions * (by_two * two)
        for i in range(r):
            row = (weighted[i] * directions[i:]).sum(1)
            bend[i, i:] += row
            bend[i + 1 :, i] += row[1:]
        output = self._bounded(output)
        sinh, cosh = self.scale * output.sinh(), self.scale * output.cosh()
        bend = bend.mul_(-2 * cosh).addcmul_((slope * sinh)[:, None], slope)
        return self.level + sinh, slope * cosh, bend.permute(2, 0, 1)

    def _project(self, u: Tensor) -> Tensor:
        if self.projection is None:
            return u
        linear, quadratic = self.projection.chunk(2, dim=1)
        offset = -quadratic.sum(1, keepdim=True) / 2
        return torch.addmm(offset, linear, u).addmm_(quadratic, u * u, alpha=0.5)

    def _bounded(self, output: Tensor) -> Tensor:
        below, above = self.reach.expand(2)
        return output.clamp(-below, above)


def _tanh_layer(weights: Tensor, inputs: Tensor) -> Tensor:
    """tanh(z) as 2 sigmoid(2 z) - 1, which some CPUs compute three times faster."""
    halves = torch.addmm(weights[:, -1:], weights[:, :-1], inputs, beta=2, alpha=2).sigmoid_()
    if halves.requires_grad:
        return 2 * halves - 1
    return torch.add(halves.new_full((), -1), halves, alpha=2, out=halves)


def _through_tanh(upstream: Tensor, activation: Tensor) -> Tensor:
    """upstream * (1 - activation^2), in one pass over memory."""
    return torch.ops.aten.tanh_backward(upstream, activation)
