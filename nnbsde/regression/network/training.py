"""Trains the value network on one step's targets."""

import torch
from torch import Tensor

from nnbsde.regression.backward import Losses
from nnbsde.regression.gauss_newton import damped_step, normal_equations, training_size
from nnbsde.regression.network.projection import projection_step
from nnbsde.regression.network.value_network import ValueNetwork
from nnbsde.runtime.workers import Workers

COLD_DAMPING = 1e-2
_LEAST_DAMPING = 1e-7  # about the rounding error of a float32 Gram matrix
_WEIGHT_DECAY = 5e-10  # retires the sharp units that the payoff needed, as the value smooths out
_CHUNK = 2048  # a chunk of the Jacobian stays in cache
_CLOSE_ENOUGH = 1e-4  # root mean square error, relative to the targets' scale
_GAIN = 0.05  # the share of the loss that recent iterations must remove to earn another


def best_plane(x: Tensor, values: Tensor, workers: Workers) -> tuple[Tensor, Tensor, float]:
    """The least-squares plane's height at 0 and slope (d,), and the share of variance it leaves."""
    data = torch.cat([x, values[:, None]], 1).double()
    centre = workers.mean(data.mean(0))
    moments = workers.mean((data - centre).T @ (data - centre))
    ridge = 1e-6 * moments.diagonal()[:-1] + 1e-12 * len(x) * centre[:-1] ** 2 + 1e-30
    slope = torch.linalg.solve(moments[:-1, :-1] + torch.diag(ridge), moments[:-1, -1])
    left = 1 - float(slope @ moments[:-1, -1] / moments[-1, -1].clamp_min(1e-300))
    return (centre[-1] - slope @ centre[:-1]).to(x), slope.to(x), left


def rescale(network: ValueNetwork, x: Tensor, target: Tensor, workers: Workers) -> None:
    """Move the output's tilt, level and scale to those of `target` (n,) as they drift apart."""
    if network.tilt.any() and network.readout.any():
        height, slope, _ = best_plane(x, target - network(x), workers)
        network.level += height
        network.tilt += slope
    sample = (target - x @ network.tilt)[:65536]
    low, level, high = sample.quantile(sample.new_tensor([0.05, 0.5, 0.95]))
    # Quantiles ignore heavy tails, but miss a reward that is rarely earned.
    scale = torch.maximum(high - low, 2 * (sample - level).abs().mean())
    level, scale = workers.mean(torch.stack([level, scale]))
    # Below this, differences between targets are rounding error.
    scale = torch.maximum(scale, 1e-4 * workers.mean(target.abs().mean())).clamp_min(1e-20)
    ratio = network.scale / scale
    if network.readout.any() and 0.5 < ratio < 2 and (level - network.level).abs() < scale / 2:
        return
    for weights in (network.readout, network.bypass):
        weights.mul_(ratio.clamp_max(4))
    network.bypass[-1] += ((network.level - level) / scale).clamp(-1, 1) * network.readout.any()
    network.level.copy_(level)
    network.scale.copy_(scale)


def train(
    network: ValueNetwork,
    x: Tensor,
    target: Tensor,
    workers: Workers,
    *,
    max_iterations: int,
    patience: int,
    damping: float,
    ripple: float,
) -> Losses:
    """Fit `network` to `target` (n,) at `x` (n, d) by damped Gauss-Newton.

    Stops once the last `patience` iterations have gained little. A `ripple` above 1 says that
    the network bends more sharply than its targets do, and calls for more weight decay.
    """
    size = training_size(len(x))
    wanted, held_out = network.scaled(x, target).split([size, len(x) - size])
    network.reach.copy_(workers.reduce(wanted.abs().max(), "max") + 1)
    seen = network.standardise(x[:size])
    seen = seen.contiguous() if network.projection is None else network.powers(seen)
    decay = _WEIGHT_DECAY * min(max(ripple, 1), 2.5) ** 5

    def inputs() -> Tensor:
        return seen if network.projection is None else network.projection @ seen

    def loss_at(points: Tensor, outputs: Tensor = wanted) -> float:
        return float(workers.mean((network.mlp(points)[0] - outputs).square().mean()))

    def weights() -> Tensor:
        return torch.cat([weight.flatten() for weight in network.mlp_weights])

    def penalty() -> float:
        return decay * float(weights().square().sum())

    def penalised_loss() -> float:
        return loss_at(points) + penalty()

    def linearised(points: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        output, jacobian = network.linearise(points)
        return jacobian, outputs - output

    points = inputs()
    curve = [loss_at(points)]
    for iteration in range(max_iterations):
        # A step that is skipped would lose its whole increment, so the first is always taken.
        if not curve[-1] > (_CLOSE_ENOUGH**2 if iteration else 0):
            break
        chunks = map(linearised, points.split(_CHUNK, 1), wanted.split(_CHUNK))
        gram, slope = normal_equations(chunks, workers)
        gram.diagonal().add_(decay)
        equations = gram, slope - decay * weights()
        current = curve[-1] + penalty()
        loss, damping = damped_step(
            network.mlp_weights, equations, penalised_loss, current, damping, _LEAST_DAMPING
        )
        loss = max(loss - penalty(), 0.0)
        if network.projection is not None:
            loss = projection_step(network, seen, wanted, lambda: loss_at(inputs()), loss, workers)
            points = inputs()
        curve.append(loss)
        if len(curve) > patience and loss > (1 - _GAIN) * curve[-1 - patience]:
            break
    # Damping leaves a mean residual, which would add up over the steps.
    network.bypass[-1] += workers.mean((wanted - network.mlp(points)[0]).mean())
    return Losses(curve, loss_at(network.inputs(x[size:]), held_out), damping)
