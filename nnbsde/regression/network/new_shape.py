"""Fits the date just before a payoff or an event, where the value takes a new shape."""

import torch
from torch import Tensor

from nnbsde.regression.gauss_newton import COLD_DAMPING
from nnbsde.regression.interface import Losses, Step
from nnbsde.regression.network import sizes
from nnbsde.regression.network.pooled import PooledNetwork
from nnbsde.regression.network.pooled_start import race_winner
from nnbsde.regression.network.projection import aim_projection
from nnbsde.regression.network.scaling import give_shape, rescale, tilt_of
from nnbsde.regression.network.targets import Targets
from nnbsde.regression.network.training import Effort, Trained, trained_from
from nnbsde.regression.network.value_network import ValueNetwork
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.streams import Purpose

# Iterations without gain that are sat out. Random weights cross long plateaus before they
# find a kink, and trained ones cross shorter ones.
_PATIENCE_FROM_RANDOM, _PATIENCE_FROM_TRAINED = 8, 4
# The very first fit may take this many times the usual iterations, while it still gains. Every
# date inherits its units, and one that is cut short can widen the bracket by a third.
_FIRST_FIT_FACTOR = 2
# With more events than two years of monthly dates, each changes the value little, and second
# tries would take most of the run.
_MOST_EVENTS_WITH_SECOND_TRIES = 24
# Root mean square errors, as shares of the targets' scale, above which a second try is made.
# The first suggests that the old weights are stuck, and is worth a try from random ones.
STALLED_FIT = 0.002
# The second suggests too few inputs. It is higher, since a larger network slows every later date.
_POOR_FIT = 0.01
_WIDER_MUST_GAIN = 2  # for the same reason, a larger network is kept only if it halves the loss


def fit_new_shape(
    step: Step, later: Trained | None, targets: Targets, settings: Settings, may_pool: bool = False
) -> Trained:
    """Start from the `later` date's weights if there are any, and try again if that goes badly.

    Whether the state is seen whole, through a projection or pooled is decided by the fits' errors.
    """
    n_states = step.states.shape[1]
    if later is None or not later.network.is_trained:
        fit = from_random(step, sizes.first_rank(n_states), targets, settings, _FIRST_FIT_FACTOR)
    else:
        effort = Effort(settings.first_iterations, _PATIENCE_FROM_TRAINED)
        fit = trained_from(later, step, targets, effort)
        if len(step.task.problem.event_times) > _MOST_EVENTS_WITH_SECOND_TRIES:
            return fit
        is_stalled = fit.losses.curve[-1] > STALLED_FIT**2
        if isinstance(later.network, PooledNetwork):
            return _better(fit, _pooled(step, targets, settings)) if is_stalled else fit
        if is_stalled or _needs_a_tilt(step, later.network, targets):
            fit = _better(fit, from_random(step, later.network.rank, targets, settings))

    can_pool = may_pool and sizes.can_pool(settings, n_states, step.paths.n_noises)
    if can_pool and fit.losses.curve[-1] > STALLED_FIT**2:
        fit = _better(fit, _pooled(step, targets, settings))
    if fit.network.rank == sizes.NARROW_RANK and fit.losses.held_out > _POOR_FIT**2:
        wider = from_random(step, sizes.wider_rank(n_states), targets, settings)
        if wider.losses.held_out < fit.losses.held_out / _WIDER_MUST_GAIN:
            return wider
    return fit


def _pooled(step: Step, targets: Targets, settings: Settings) -> Trained:
    effort = Effort(settings.first_iterations, _PATIENCE_FROM_RANDOM)
    return trained_from(race_winner(step, targets, settings), step, targets, effort)


def _needs_a_tilt(step: Step, network: ValueNetwork, targets: Targets) -> bool:
    """Whether an event has made the value nearly linear. Only a new network can gain a tilt."""
    if network.rank is not None or network.tilt.any() or network.bowl is not None:
        return False
    return bool(tilt_of(step.states, targets.values, step.paths.workers).any())


def _better(fit: Trained, rival: Trained) -> Trained:
    return rival if rival.squared_error < fit.squared_error else fit


def from_random(
    step: Step, rank: int | None, targets: Targets, settings: Settings, factor: int = 1
) -> Trained:
    x, workers = step.states, step.paths.workers
    stream = workers.stream(Purpose.WEIGHTS, step.index, shared=True)
    width = sizes.layer_width(settings, rank or x.shape[1])
    region = step.paths.region_of(x) if step.task.span else step.paths.region
    network = ValueNetwork.random(region, width, rank, stream)
    if step.task.span:
        give_shape(network, x, targets.values, workers)
    if rank is None and network.bowl is None and not network.is_exponential:
        network.tilt.copy_(tilt_of(x, targets.values, workers))
    rescale(network, x, targets.values, workers, step.task.largest_scale)
    if rank is not None:
        aim_projection(network, x, targets.values, _noiseless_gradient(step), workers)
    untrained = Trained(network, Losses([], 0.0, COLD_DAMPING))
    effort = Effort(factor * settings.first_iterations, _PATIENCE_FROM_RANDOM)
    return trained_from(untrained, step, targets, effort)


def _noiseless_gradient(step: Step) -> Tensor:
    """The gradient (n, d) of a noiseless step's outcome; zero where autograd finds none."""
    with torch.enable_grad():
        x = step.states.clone().requires_grad_()
        no_noise = x.new_zeros(len(x), step.paths.n_noises)
        try:
            return torch.autograd.grad(step.outcome(x, no_noise).sum(), x)[0]
        except (RuntimeError, TypeError):  # a digital payoff, or a function that leaves torch
            return torch.zeros_like(x)
