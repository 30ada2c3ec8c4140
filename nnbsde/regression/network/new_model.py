"""Models with new weights, and which model to go on from where the value takes a new shape."""

from dataclasses import replace

import torch
from torch import Tensor

from nnbsde.problem.structure import structure_of
from nnbsde.regression.gauss_newton import COLD_DAMPING
from nnbsde.regression.interface import Losses, Step
from nnbsde.regression.model.encoders import Encoder, Levels, Projection
from nnbsde.regression.model.mlp import MLP
from nnbsde.regression.model.parts import InputScaling
from nnbsde.regression.model.pooled import Pooling
from nnbsde.regression.model.value_model import ValueModel
from nnbsde.regression.network import sizes
from nnbsde.regression.network.bounded import bounded_coordinates
from nnbsde.regression.network.calibration import (
    calibrate,
    curved_trend,
    fit_trend,
    level_and_scale,
    linear_trend,
    relative_weights,
)
from nnbsde.regression.network.levels import levels_ahead
from nnbsde.regression.network.projection import aimed_projection
from nnbsde.regression.network.training import PATIENT, Effort, Trained, trained_from
from nnbsde.regression.network.trends import planes
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.guide import TrendKind
from nnbsde.simulation.randomization import Region, TrainingPaths

# Root mean square errors, as shares of the targets' scale, above which pooling is tried, and a
# wider projection.
_ROUGH, _POOR = 0.002, 0.01
# With more events than two years of monthly dates, each changes the value little, and second
# tries would take most of the run.
_MOST_EVENTS_WITH_SECOND_TRIES = 24
# The first temperatures of each pooling that is tried, in standard deviations of a coordinate: the
# sum alone, maxima, minima, and both. One model with all of them would put the wrong ones to some
# use, and their ripples would spoil its Hessian.
_POOLINGS = ((), (0.1, 0.2, 0.4, 0.8), (-0.1, -0.2, -0.4, -0.8), (0.1, 0.4, -0.1, -0.4))


def best_start(
    step: Step, later: Trained | None, targets: Tensor, settings: Settings, may_pool: bool
) -> Trained:
    """Train any `later` date's model, or else a new one, and larger ones while that goes badly."""
    n_states, n_events = step.states.shape[1], len(structure_of(step.task.problem).kink_times())
    effort, rank = Effort(settings.first_iterations, PATIENT), sizes.first_rank(n_states)
    later = later if later and later.model.mlp.is_trained else None
    if later and n_events > _MOST_EVENTS_WITH_SECOND_TRIES:
        return trained_from(later, step, targets, effort)
    levels = None if rank else levels_ahead(step, InputScaling.over(_region(step)))
    if later and not levels:
        fit = trained_from(later, step, targets, effort)
    else:
        # Every date inherits its units, and one that is cut short can widen the bracket by a third.
        longer = replace(settings, first_iterations=2 * settings.first_iterations)
        fit = _from_random(step, rank, targets, longer, levels)
    may_pool &= sizes.can_pool(settings, n_states, step.paths.n_noises)
    if may_pool and fit.losses.curve[-1] > _ROUGH**2:
        fit = min(fit, _pooled(step, targets, settings), key=lambda each: each.squared_error)
    rank = fit.model.mlp.n_inputs if isinstance(fit.model.encoder, Projection) else None
    if rank == sizes.NARROW_RANK and fit.losses.held_out > _POOR**2:
        wider = _from_random(step, sizes.wider_rank(n_states), targets, settings)
        if wider.losses.held_out < fit.losses.held_out / 2:  # it slows every earlier date
            return wider
    return fit


def trend_alone(kind: TrendKind, paths: TrainingPaths, x: Tensor, values: Tensor) -> Trained:
    """A model whose hidden units do nothing. It may be crude, but it has no ripples for a policy to
    chase, and it extrapolates."""
    workers = paths.workers
    mlp = MLP.random(x.shape[1], 1, workers.stream(Purpose.WEIGHTS, shared=True))
    model = ValueModel.untrained(paths.region_of(x), Encoder(), mlp)
    fit_trend(kind, model, x, values, workers)
    if kind is TrendKind.QUADRATIC:
        model.transform.scale.copy_(level_and_scale(values, values, workers)[1])
        relative = relative_weights(values, workers).sqrt() / model.transform.scale
        missed = (values - model(x)) * relative
    else:
        model.transform.limits *= 60  # sinh overflows in 32 bits at 89
        missed = model.wanted_output(states := model.scaled(x), values) - model.output(states)
    loss = float(workers.mean(missed.square().mean()))
    return Trained(model, Losses([loss], loss, COLD_DAMPING))


def _untrained(step: Step, encoder: Encoder, n_inputs: int, width: int) -> ValueModel:
    stream = step.paths.workers.stream(Purpose.WEIGHTS, step.index, shared=True)
    return ValueModel.untrained(_region(step), encoder, MLP.random(n_inputs, width, stream))


def _region(step: Step) -> Region:
    """Steered paths may be a narrow bundle that travels far, so one date's states set the scale."""
    return step.paths.region_of(step.states) if step.task.is_steered else step.paths.region


def _cold(model: ValueModel) -> Trained:
    return Trained(model, Losses([], 0.0, COLD_DAMPING))


def _from_random(
    step: Step, rank: int | None, targets: Tensor, settings: Settings, levels: Levels | None = None
) -> Trained:
    """The MLP sees a projection of this `rank`, or else the whole state and any `levels`."""
    x, workers, d = step.states, step.paths.workers, step.states.shape[1]
    encoder = Projection(projection=x.new_zeros(rank, 2 * d)) if rank else levels or Encoder()
    n_inputs = rank or d + (len(levels.centres) if levels else 0)
    model = _untrained(step, encoder, n_inputs, sizes.layer_width(settings, rank or d))
    # A curved trend keeps the MLP's scale coarse, and it would miss the kinks that a bound leaves.
    may_curve = step.task.seeks_value and not bounded_coordinates(step).any()
    if may_curve and (kind := curved_trend(model, x, targets, workers)):
        fit_trend(kind, model, x, targets, workers)
    elif rank is None:
        model.trend.linear = linear_trend(x, targets, workers)
    calibrate(model, x, targets, workers, step.task)
    if isinstance(encoder, Projection):
        encoder.projection = aimed_projection(model, x, targets, _noiseless_gradient(step), workers)
    # Random weights cross long plateaus before they find a kink.
    effort = Effort(settings.first_iterations, 2 * PATIENT)
    return trained_from(_cold(model), step, targets, effort)


def _noiseless_gradient(step: Step) -> Tensor:
    """The gradient (n, d) of a noiseless step's outcome; zero where autograd finds none."""
    with torch.enable_grad():
        x = step.states.clone().requires_grad_()
        no_noise = x.new_zeros(len(x), step.paths.n_noises)
        try:
            return torch.autograd.grad(step.outcome(x, no_noise).sum(), x)[0]
        except (RuntimeError, TypeError):  # a digital payoff, or a function that leaves torch
            return torch.zeros_like(x)


def _pooled(step: Step, targets: Tensor, settings: Settings) -> Trained:
    """After a few iterations, a pooling that suits has a tenth of the others' error."""
    x, workers = step.states, step.paths.workers

    def tried(temperatures: tuple[float, ...]) -> Trained:
        n_pools, few = len(temperatures), min(3 * PATIENT, settings.first_iterations)
        n_knots = sizes.knot_count(settings, x.shape[1], n_pools)
        pooling = Pooling.untrained(x[0], n_knots, temperatures)
        width = sizes.pooled_width(settings, n_pools)
        model = _untrained(step, pooling, 2 + n_pools, width)
        calibrate(model, x, targets, workers, step.task)
        states, first = model.scaled(x), model.mlp.first
        slopes = planes(states.u, model.wanted_output(states, targets)[None], workers)[0][0]
        pooling.index.copy_(slopes / slopes.norm().clamp_min(1e-30))
        if temperatures:  # a high score then means a high value, whichever way its coordinate acts
            pooling.slopes[:, 0] = 1 - 2 * (slopes < 0)
        else:  # the first iteration is then a linear regression on the hinges
            model.mlp.bypass[1] = 1
        first[:, -1] -= first[:, :-1] @ workers.mean(pooling(states)[0].mean(1))
        return trained_from(_cold(model), step, targets, Effort(few, few))

    best = min(map(tried, _POOLINGS), key=lambda fit: fit.squared_error)
    return trained_from(best, step, targets, Effort(settings.first_iterations, 2 * PATIENT))
