"""Two tanh layers and a linear bypass."""

from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.regression.model.parts import Part
from nnbsde.runtime.streams import Stream


class Activations(NamedTuple):
    inputs: Tensor  # (r, n)
    one: Tensor  # (width, n)
    two: Tensor
    output: Tensor  # (n,)


class MLP(Part):
    """The last column of each matrix, and the last entry of the bypass, is its bias."""

    first: Tensor
    second: Tensor
    readout: Tensor
    bypass: Tensor
    trained = ("first", "second", "readout", "bypass")

    @classmethod
    def random(cls, n_inputs: int, width: int, stream: Stream) -> "MLP":
        """Its output is zero."""
        first, second = stream.normal(width, n_inputs + 1), stream.normal(width, width + 1)
        first[:, :-1] *= 1.5 / n_inputs**0.5
        readout, bypass = first.new_zeros(width), first.new_zeros(n_inputs + 1)
        return cls(first=first, second=second / width**0.5, readout=readout, bypass=bypass)

    @property
    def n_inputs(self) -> int:
        return len(self.bypass) - 1

    @property
    def width(self) -> int:
        return len(self.readout)

    @property
    def is_trained(self) -> bool:
        """False for new weights, and after targets that were all the same."""
        return bool(self.readout.any())

    def __call__(self, inputs: Tensor) -> Activations:
        one = _tanh_layer(self.first, inputs)
        two = _tanh_layer(self.second, one)
        output = torch.addmm(self.bypass[-1:], self.bypass[None, :-1], inputs)
        return Activations(inputs, one, two, output.addmm_(self.readout[None], two)[0])

    def slopes(self, seen: Activations) -> tuple[Tensor, Tensor, Tensor]:
        """The output's derivatives in the inputs and in each layer's pre-activations."""
        through_tanh = torch.ops.aten.tanh_backward  # times 1 - tanh^2, in one pass over memory
        by_two = through_tanh(self.readout[:, None].expand_as(seen.two), seen.two)
        by_one = through_tanh(self.second[:, :-1].T @ by_two, seen.one)
        return torch.addmm(self.bypass[:-1, None], self.first[:, :-1].T, by_one), by_one, by_two

    def jacobian(self, seen: Activations) -> tuple[Tensor, Tensor]:
        """The output's derivatives in the weights (p, n), and in the inputs (r, n)."""
        slope, by_one, by_two = self.slopes(seen)
        (width, n), ones = seen.one.shape, torch.ones_like(seen.one[:1])
        inputs, one = torch.cat([seen.inputs, ones]), torch.cat([seen.one, ones])
        sizes = [weight.numel() for weight in self.weights]
        jacobian = one.new_empty(sum(sizes), n)
        first, second, readout, bypass = jacobian.split(sizes)
        torch.mul(by_one[:, None], inputs, out=first.view(width, -1, n))
        torch.mul(by_two[:, None], one, out=second.view(width, -1, n))
        readout.copy_(seen.two)
        bypass.copy_(inputs)
        return jacobian, slope

    def jet(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The output (n,), with its gradient (r, n) and Hessian (r, r, n) in the r inputs."""
        _, one, two, output = seen = self(inputs)
        slope, by_one, by_two = self.slopes(seen)
        (r, n), first = inputs.shape, self.first[:, :-1].T
        # tanh'' = -2 tanh tanh': each unit adds a rank-one term along its own direction.
        pairs = (first[:, None] * first).reshape(r * r, -1)
        curvature = (pairs @ (by_one * one)).view(r, r, n)
        routes = (self.second[:, :-1] * first[:, None]).reshape(-1, len(one))
        directions = (routes @ torch.addcmul(one.new_ones(()), one, one, value=-1)).view(r, -1, n)
        weighted = directions * (by_two * two)
        for i in range(r):
            row = (weighted[i] * directions[i:]).sum(1)
            curvature[i, i:] += row
            curvature[i + 1 :, i] += row[1:]
        return output, slope, curvature.mul_(-2)


def _tanh_layer(weights: Tensor, inputs: Tensor) -> Tensor:
    """tanh(z) as 2 sigmoid(2 z) - 1, which some CPUs compute three times faster."""
    halves = torch.addmm(weights[:, -1:], weights[:, :-1], inputs, beta=2, alpha=2).sigmoid_()
    if halves.requires_grad:
        return 2 * halves - 1
    return torch.add(halves.new_full((), -1), halves, alpha=2, out=halves)
