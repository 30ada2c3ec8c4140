"""Trains a value model on one date's targets, by damped Gauss-Newton."""

from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.problem.endless import is_cut_off
from nnbsde.problem.structure import structure_of
from nnbsde.regression.gauss_newton import damped_step, mean_products, training_size
from nnbsde.regression.interface import Losses, Step
from nnbsde.regression.model.encoders import Projection
from nnbsde.regression.model.value_model import ValueModel
from nnbsde.regression.network.calibration import calibrate
from nnbsde.regression.network.projection import projection_step
from nnbsde.runtime.shared_results import computed_once
from nnbsde.runtime.tensors import CANCELLATION
from nnbsde.runtime.workers import Workers

PATIENT = 4  # iterations without gain that are sat out, where the weights have far to go
_WORTHWHILE_GAIN = 0.05  # the share of the loss that recent iterations must remove to earn another
_EXPONENTIAL_MARGIN = 4  # its MLP is nearly a plane, which extrapolates well
_ENDLESS_MARGIN = 32  # one fit then serves all dates, by which a wealth may have drifted far
_MANY_EVENTS = 64  # with more, as with daily fixings, nearly every date is near one
# A payoff's kink needs sharp units. Weight decay retires them as the value smooths out; left in,
# they would put ripples into the Hessian, and so into the control.
_WEIGHT_DECAY = 5e-10
# It pulls at every date, against a change in value that shrinks with the step. So it is eased on
# a grid finer than this, or more steps would make the fit worse.
_STEPS_AT_FULL_DECAY = 128
_MOST_RIPPLE, _RIPPLE_POWER = 2.5, 5  # so ripples raise it steeply, by up to about 100 times


class Effort(NamedTuple):
    """Training ends after `max_iterations`, or once the last `patience` have gained little."""

    max_iterations: int
    patience: int
    decay: float = 1.0  # times the usual weight decay

    def against(self, ripple: float) -> "Effort":
        """With more decay if a fit has had more curvature than the value, a `ripple` above 1."""
        return self._replace(decay=self.decay * min(max(ripple, 1), _MOST_RIPPLE) ** _RIPPLE_POWER)


# A jump in scale distorts the function, and any error that is left passes to all earlier dates.
_AFTER_RESCALING = Effort(max_iterations=16, patience=2)


class Trained(NamedTuple):
    model: ValueModel
    losses: Losses

    @property
    def squared_error(self) -> float:
        """In the value's own units. Few held-out paths meet a jump, so the others count too."""
        scaled = (self.losses.curve[-1] + self.losses.held_out) / 2
        return scaled * float(self.model.transform.scale) ** 2


def has_many_events(step: Step) -> bool:
    return len(structure_of(step.task.problem).kink_times()) > _MANY_EVENTS


def trained_from(start: Trained, step: Step, targets: Tensor, effort: Effort) -> Trained:
    """A copy of `start`, trained on `targets` (n,) at the step's states."""
    model, x, workers = start.model.at(step.start).copy(), step.states, step.paths.workers
    if calibrate(model, x, targets, workers, step.task):
        effort = Effort._make(map(max, effort, _AFTER_RESCALING))
    wanted = model.wanted_output(model.scaled(x), targets)
    model.transform.limits = _limits(model, step, workers.extremes(wanted[: training_size(len(x))]))
    decay = _WEIGHT_DECAY * effort.decay * min(1, _STEPS_AT_FULL_DECAY / step.steps_in_stretch) ** 2
    how = effort, start.losses.damping, decay

    def trained() -> Trained:
        return Trained(model, train(model, x, wanted, workers, *how))

    if step.later:
        return trained()
    # The payoff's fit is the longest, and is mostly the same for the bid as for the ask.
    return computed_once(trained, [*model.tensors(), *model.encoder.tensors(), x, wanted, how])


def _limits(model: ValueModel, step: Step, extremes: Tensor) -> Tensor:
    """The MLP's output may pass its targets' `extremes` (2,) by 1: a factor of e, after sinh."""
    outward = extremes.new_tensor([-1, 1])
    if model.transform.is_exponential:
        return extremes + outward * (
            _ENDLESS_MARGIN if is_cut_off(step.task.problem) else _EXPONENTIAL_MARGIN
        )
    if step.task.seeks_value:
        # A control that steers would seek out any value better than the targets, and compound it.
        return extremes + outward * (outward != step.task.sign)
    # Each of many events would feed the most extreme path its own extrapolation.
    compounds = has_many_events(step) and model.trend.linear is not None
    return (extremes.abs().max() + (not compounds)) * outward


def train(
    model: ValueModel,
    x: Tensor,
    wanted: Tensor,
    workers: Workers,
    effort: Effort,
    damping: float,
    decay: float,
) -> Losses:
    """Fit the MLP's output to `wanted` (n,) at `x` (n, d), in place, from this `damping` on."""
    size = training_size(len(x))
    states, seen, weights = model.scaled(x[:size]), wanted[:size], model.weights
    decaying = [*map(torch.ones_like, model.mlp.weights), *model.encoder.decaying()]
    pull = decay * torch.cat([each.flatten() for each in decaying]).double()

    def flat() -> Tensor:
        return torch.cat([each.flatten() for each in weights])

    def loss() -> float:
        return float(workers.mean((seen - model.output(states)).square().mean()))

    def penalty() -> float:
        return float((pull * flat().square()).sum())

    curve = [loss()]
    while not is_finished(curve, effort):
        gram, slope = mean_products(model.products(states.x, seen), workers)
        gram.diagonal().add_(pull)
        equations, current = (gram, slope - pull * flat()), curve[-1] + penalty()
        reached, damping = damped_step(
            weights, equations, lambda: loss() + penalty(), current, damping
        )
        curve.append(max(reached - penalty(), 0.0))
        if isinstance(model.encoder, Projection):
            curve[-1] = projection_step(model, states, seen, loss, curve[-1], workers)
    # Damping leaves the fit a little off on average, which would add up over the dates.
    model.mlp.bypass[-1] += workers.mean((seen - model.output(states)).mean())
    missed = wanted[size:] - model.output(model.scaled(x[size:]))
    return Losses(curve, float(workers.mean(missed.square().mean())), damping)


def is_finished(curve: list[float], effort: Effort) -> bool:
    """Whether to stop, given the loss before training and after each iteration so far."""
    n_done, loss = len(curve) - 1, curve[-1]
    if n_done == 0:
        # However small the loss, it holds this date's whole change in value, so one iteration is
        # always made. The comparisons are written so that a loss of NaN ends training.
        return not loss > 0
    if n_done >= effort.max_iterations or not loss > CANCELLATION**2:
        return True
    return n_done >= effort.patience and loss > (1 - _WORTHWHILE_GAIN) * curve[-1 - effort.patience]
