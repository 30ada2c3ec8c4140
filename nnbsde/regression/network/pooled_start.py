"""Finds the pooling that suits one date's targets, by a short race between a few."""

from contextlib import suppress

import torch
from torch import Tensor

from nnbsde.errors import NumericalError
from nnbsde.regression.gauss_newton import COLD_DAMPING
from nnbsde.regression.interface import Losses, Step
from nnbsde.regression.network import sizes
from nnbsde.regression.network.exponential import plane_through
from nnbsde.regression.network.pooled import PooledNetwork
from nnbsde.regression.network.scaling import rescale
from nnbsde.regression.network.targets import Targets
from nnbsde.regression.network.training import Effort, Trained, trained_from
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.streams import Purpose

# The first temperatures of each rival, in standard deviations of a coordinate: the sum alone,
# maxima, minima, and both. One network with all of them would put the wrong ones to some use,
# and their ripples would spoil its Hessian.
_POOLINGS = ((), (0.1, 0.2, 0.4, 0.8), (-0.1, -0.2, -0.4, -0.8), (0.1, 0.4, -0.1, -0.4))
_HEAT_ITERATIONS = 12  # by then a pooling that suits has a tenth of the others' error
_PROBE_PATHS = 512
_MOSTLY = 0.8  # of a coordinate's effect must be downward; one that acts both ways keeps its sign


def race_winner(step: Step, targets: Targets, settings: Settings) -> Trained:
    """The pooled network that fits best after a few iterations from random weights."""
    heat = Effort(*[min(_HEAT_ITERATIONS, settings.first_iterations)] * 2)
    signs = _signs(step)
    starts = (_untrained(step, targets, settings, each, signs) for each in _POOLINGS)
    heats = (trained_from(start, step, targets, heat) for start in starts)
    return min(heats, key=lambda fit: fit.squared_error)


def _signs(step: Step) -> Tensor:
    """-1 for each coordinate (d,) that lowers the value as it rises, and 1 for the others.

    Each is moved alone to both ends of its range. A regression would miss one that seldom matters.
    """
    x = step.states[:_PROBE_PATHS]
    still, effects = x.new_zeros(len(x), step.paths.n_noises), x.new_zeros(2, x.shape[1])
    usual = step.outcome(x, still)
    for i, ends in enumerate(zip(*step.states.aminmax(dim=0), strict=True)):
        for way, end in zip((-1, 1), ends, strict=True):
            moved = x.clone()
            moved[:, i] = end
            with suppress(NumericalError):  # such a state may be one that cannot occur
                rise = way * (step.outcome(moved, still) - usual)
                effects[:, i] += torch.stack([rise.mean(), rise.abs().mean()])
    net, gross = step.paths.workers.mean(effects)
    return 1 - 2 * (net < -_MOSTLY * gross).to(x)


def _untrained(
    step: Step, targets: Targets, settings: Settings, temperatures: tuple[float, ...], signs: Tensor
) -> Trained:
    x, workers, n_pools = step.states, step.paths.workers, len(temperatures)
    stream = workers.stream(Purpose.WEIGHTS, step.index, shared=True)
    shape = sizes.pooled_width(settings, n_pools), sizes.knot_count(settings, x.shape[1], n_pools)
    network = PooledNetwork.untrained(step.paths.region, *shape, temperatures, stream)
    rescale(network, x, targets.values, workers, step.task.largest_scale)
    wanted = network.scaled(x, targets.values)
    slopes = plane_through(network.standardise(x), wanted[None], workers)[0, :-1].to(x)
    network.index.copy_(slopes / slopes.norm().clamp_min(1e-30))
    if temperatures:  # a high score then means a high value, whichever way its coordinate acts
        network.slopes[:, 0] = signs
    else:  # the first iteration is then a linear regression on the hinges
        network.bypass[1] = 1
    centre = workers.mean(network.inputs(x).mean(1))
    network.first[:, -1] -= network.first[:, :-1] @ centre
    return Trained(network, Losses([], 0.0, COLD_DAMPING))
