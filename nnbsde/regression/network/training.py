"""Trains the value network on one date's targets, by damped Gauss-Newton."""

from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.regression.gauss_newton import damped_step, normal_equations, training_size
from nnbsde.regression.interface import Losses, Step
from nnbsde.regression.network.projection import projection_step
from nnbsde.regression.network.scaling import rescale
from nnbsde.regression.network.targets import Targets
from nnbsde.regression.network.value_network import ValueNetwork
from nnbsde.runtime.workers import Workers

_CHUNK = 2048  # paths whose Jacobian stays in cache
# A root mean square error, as a share of the targets' scale, that is below their own noise.
_CLOSE_ENOUGH = 1e-4
_WORTHWHILE_GAIN = 0.05  # the share of the loss that recent iterations must remove to earn another
# The MLP's output is cut off this far beyond its largest target: a factor of e through sinh.
# A tilted network over many events gets no margin. Its tilt carries the tails, and each event would
# feed the most extreme path its own extrapolation, which can compound until the whole fit is lost.
_REACH_MARGIN = 1.0
_EXPONENTIAL_MARGIN = 4.0  # such a network is nearly a plane, which extrapolates well
_MANY_EVENTS = 64  # with more, as with daily fixings, nearly every date is near one

# A payoff's kink needs sharp units. Weight decay retires them as the value smooths out; left in,
# they would put wiggles into the Hessian, and so into the control.
_WEIGHT_DECAY = 5e-10
# It pulls at every date, against a change in value that shrinks with the step. So it is eased on
# a grid finer than this, or more steps would make the fit worse.
_STEPS_AT_FULL_DECAY = 128
# When the targets report such wiggles the decay rises steeply, by up to 2.5 ** 5, about 100 times.
_MOST_RIPPLE, _RIPPLE_POWER = 2.5, 5


class Effort(NamedTuple):
    """Training ends after `max_iterations`, or once the last `patience` have gained little."""

    max_iterations: int
    patience: int
    decay: float = 1.0  # times the usual weight decay

    def at_least(self, other: "Effort") -> "Effort":
        return Effort._make(map(max, self, other))


# A jump in scale distorts the function, and any error that is left passes to all earlier dates.
_AFTER_RESCALING = Effort(max_iterations=16, patience=2)


class Trained(NamedTuple):
    network: ValueNetwork
    losses: Losses

    @property
    def squared_error(self) -> float:
        """In the value's own units. Few held-out paths meet a jump, so the others count too."""
        return (self.losses.curve[-1] + self.losses.held_out) / 2 * float(self.network.scale) ** 2


def has_many_events(step: Step) -> bool:
    return len(step.task.problem.event_times) > _MANY_EVENTS


def trained_from(start: Trained, step: Step, targets: Targets, effort: Effort) -> Trained:
    """A copy of `start`, trained on `targets` at the step's states."""
    network, workers = start.network.copy(), step.paths.workers
    if rescale(network, step.states, targets.values, workers, step.task.largest_scale):
        effort = effort.at_least(_AFTER_RESCALING)
    easing = effort.decay * min(1, _STEPS_AT_FULL_DECAY / step.steps_in_stretch) ** 2
    network.reach = _reach(network, step, targets)
    losses = train(network, step.states, targets, workers, effort, start.losses.damping, easing)
    return Trained(network, losses)


def _reach(network: ValueNetwork, step: Step, targets: Targets) -> Tensor:
    """How far the MLP's output may go, in the form of `ValueNetwork.reach`."""
    size, workers = training_size(len(step.states)), step.paths.workers
    wanted = network.scaled(step.states, targets.values)[:size]
    extremes = workers.reduce(torch.stack([-wanted.min(), wanted.max()]), "max")
    if network.is_exponential:
        return extremes + _EXPONENTIAL_MARGIN
    if step.task.span:
        # A control that steers would seek out any value better than the targets, and compound it.
        return extremes + extremes.new_tensor([_REACH_MARGIN, 0.0][:: int(step.task.sign)])
    return extremes.max() + (0.0 if has_many_events(step) and network.tilt.any() else _REACH_MARGIN)


def train(
    network: ValueNetwork,
    x: Tensor,
    targets: Targets,
    workers: Workers,
    effort: Effort,
    damping: float,
    easing: float = 1.0,
) -> Losses:
    """Fit `network` in place to `targets` at states `x` (n, d), starting with this `damping`."""
    size = training_size(len(x))
    wanted, held_out = network.scaled(x, targets.values).split([size, len(x) - size])
    decay = easing * _WEIGHT_DECAY * min(max(targets.ripple, 1), _MOST_RIPPLE) ** _RIPPLE_POWER
    squares = _LeastSquares(network, x[:size], wanted, decay, workers)

    curve = [squares.loss()]
    while not is_finished(curve, effort):
        loss, damping = squares.improve_layers(curve[-1], damping)
        curve.append(squares.improve_projection(loss))
    squares.remove_mean_residual()
    return Losses(curve, _loss(network, network.inputs(x[size:]), held_out, workers), damping)


def is_finished(curve: list[float], effort: Effort) -> bool:
    """Whether to stop, given the loss before training and after each iteration so far."""
    n_done, loss = len(curve) - 1, curve[-1]
    if n_done == 0:
        # However small the loss, it holds this date's whole change in value, so one iteration is
        # always made. The comparisons are written so that a loss of NaN ends training.
        return not loss > 0
    if n_done >= effort.max_iterations or not loss > _CLOSE_ENOUGH**2:
        return True
    return n_done >= effort.patience and loss > (1 - _WORTHWHILE_GAIN) * curve[-1 - effort.patience]


def _loss(network: ValueNetwork, inputs: Tensor, wanted: Tensor, workers: Workers) -> float:
    return float(workers.mean((network.mlp(inputs)[0] - wanted).square().mean()))


class _LeastSquares:
    """The mean squared gap between the MLP's outputs and `wanted`, and the steps that lower it."""

    def __init__(
        self, network: ValueNetwork, x: Tensor, wanted: Tensor, decay: float, workers: Workers
    ) -> None:
        self.network, self.wanted, self.decay, self.workers = network, wanted, decay, workers
        standardised, self.decaying = network.standardise(x), network.decaying
        if network.projection is None:
            self.inputs = standardised.contiguous()
        else:
            self.powers = network.powers(standardised)
            self.inputs = network.projection @ self.powers

    def loss(self) -> float:
        return float(self.workers.mean(self._residual().square().mean()))

    def improve_layers(self, loss: float, damping: float) -> tuple[float, float]:
        """One step on the MLP's weights, under weight decay. Returns the new loss and damping."""
        chunks = map(self._linearised, self.inputs.split(_CHUNK, 1), self.wanted.split(_CHUNK))
        gram, slope = normal_equations(chunks, self.workers)
        gram.diagonal().add_(self.decaying.double(), alpha=self.decay)
        penalised, damping = damped_step(
            self.network.fitted_weights,
            (gram, slope - self.decay * self._weights()),
            lambda: self.loss() + self._penalty(),
            loss + self._penalty(),
            damping,
        )
        return max(penalised - self._penalty(), 0.0), damping

    def improve_projection(self, loss: float) -> float:
        """One step on the projection, if the network has one. Returns the new loss."""
        network, projection = self.network, self.network.projection
        if projection is None:
            return loss

        def trial_loss() -> float:
            return _loss(network, projection @ self.powers, self.wanted, self.workers)

        loss = projection_step(network, self.powers, self.wanted, trial_loss, loss, self.workers)
        self.inputs = projection @ self.powers
        return loss

    def remove_mean_residual(self) -> None:
        """Damping leaves the fit a little off on average, which would add up over the dates."""
        self.network.bypass[-1] += self.workers.mean(self._residual().mean())

    def _residual(self) -> Tensor:
        return self.wanted - self.network.output(self.inputs)

    def _linearised(self, inputs: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        output, jacobian = self.network.linearise(inputs)
        return jacobian, wanted - output

    def _weights(self) -> Tensor:
        """Those that decay, and zeros for the others."""
        return torch.cat([each.flatten() for each in self.network.fitted_weights]) * self.decaying

    def _penalty(self) -> float:
        return self.decay * float(self._weights().square().sum())
