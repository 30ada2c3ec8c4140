"""The bundled network's advantage, c(x) . features(a), and its training by Gauss-Newton."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from nnbsde.regression.gauss_newton import damped_step, normal_equations
from nnbsde.regression.model.parts import Scaled
from nnbsde.regression.model.value_model import ValueModel
from nnbsde.regression.network.training import Effort, is_finished
from nnbsde.runtime.workers import Workers

_RIDGE = 1e-6  # keeps the readout from cancelling large weights against each other
# The layers are moved for the few combinations of outputs that depend on them most.
_MOST_COMBINATIONS, _ENOUGH_COMBINED = 4, 0.95


class AdvantageNetwork(nn.Module):
    """c(x): two tanh layers like the value's, with one linear output for each feature."""

    readout: Tensor  # (units, features)

    def __init__(self, layers: ValueModel, readout: Tensor) -> None:
        super().__init__()
        self.layers = layers  # whose own single output is not used
        self.register_buffer("readout", readout)

    def forward(self, x: Tensor) -> Tensor:
        """Coefficients (features, n) at states (n, d)."""
        return self.readout.T @ _units(self.layers, self.layers.scaled(x))


def trained_advantage(
    starts: list[ValueModel],
    x: Tensor,
    wanted: Tensor,
    weights: Tensor,
    workers: Workers,
    effort: Effort,
    damping: float,
) -> tuple[AdvantageNetwork, float]:
    """Fit coefficients `wanted` (features, n) at `x` (n, d), from the best of the `starts`.

    The readout is solved exactly after every move of the layers, so the cost hardly grows with
    the number of features. Returns the network, and the damping for the next date.
    """
    candidates = [_LeastSquares(layers.copy(), x, wanted, weights, workers) for layers in starts]
    loss, squares = min(((each.loss(), each) for each in candidates), key=lambda pair: pair[0])
    curve = [loss]
    while not is_finished(curve, effort):
        loss, damping = squares.improve_layers(curve[-1], damping)
        curve.append(loss)
    squares.loss()  # a step that failed has left its own readout
    return AdvantageNetwork(squares.layers, (squares.readout * squares.scale).to(x)), damping


def _units(layers: ValueModel, states: Scaled) -> Tensor:
    """What the readout sees, (units, n): the second layer, the whole state, and a constant."""
    hidden = layers.mlp(layers.encoder(states)[0]).two
    return torch.cat([hidden, states.u, torch.ones_like(hidden[:1])])


class _LeastSquares:
    """The weighted mean squared error of the best readout, as a function of the layers."""

    def __init__(
        self, layers: ValueModel, x: Tensor, wanted: Tensor, weights: Tensor, workers: Workers
    ) -> None:
        self.layers, self.weights, self.workers = layers, weights, workers
        self.states = layers.scaled(x)
        # In units of what varies with the state, since a constant part needs no layers.
        weighted, ones = (wanted * weights).double(), weights.double()
        means = workers.mean(torch.cat([weighted, ones[None]]) @ ones)
        varying = weighted - (means[:-1] / means[-1])[:, None] * ones
        self.scale = workers.mean(varying.square().sum(0).mean()).sqrt().clamp_min(1e-30)
        self.wanted, self.mean = varying / self.scale, means[:-1] / means[-1] / self.scale

    def loss(self) -> float:
        units = (_units(self.layers, self.states) * self.weights).double()
        moments = self.workers.mean(units @ torch.cat([units, self.wanted]).T) / units.shape[1]
        gram, cross = moments.split([len(units), len(self.wanted)], 1)
        gram.diagonal().add_(_RIDGE)
        readout = torch.linalg.solve(gram, cross)
        self.residual = self.wanted - readout.T @ units
        self.readout = torch.cat([readout[:-1], readout[-1:] + self.mean])
        return max(1 - float((readout * cross).sum()), 0.0) if self.wanted.any() else 0.0

    def improve_layers(self, loss: float, damping: float) -> tuple[float, float]:
        """One step, which allows for how the readout will follow. Returns the loss and damping."""
        layers = self.layers.mlp
        moved = [layers.first, layers.second]
        size = sum(weight.numel() for weight in moved)
        self.loss()
        left, lengths, right = torch.linalg.svd(self.readout[: len(layers.second)], False)
        shares = lengths.square().cumsum(0) / lengths.square().sum()
        gram, slope = left.new_zeros(size, size), left.new_zeros(size)
        for i in range(min(int((shares < _ENOUGH_COMBINED).sum()) + 1, _MOST_COMBINATIONS)):
            layers.readout.copy_(left[:, i] * lengths[i])
            jacobian = self.layers.linearised(self.states)[1].mul_(self.weights)
            residual = (right[i] @ self.residual).to(jacobian)
            whole, pull = normal_equations([(jacobian, residual)], self.workers)
            whole.diagonal()[size:].add_(_RIDGE)
            follows = torch.linalg.solve(whole[size:, size:], whole[size:, :size])
            gram += whole[:size, :size] - whole[:size, size:] @ follows
            slope += pull[:size]
        return damped_step(moved, (gram, slope), self.loss, loss, damping)
