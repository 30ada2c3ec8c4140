"""Models with new weights, and which one to go on from where the value takes a new shape."""

from contextlib import suppress

import torch
from torch import Tensor

from nnbsde.errors import NumericalError
from nnbsde.regression.gauss_newton import COLD_DAMPING
from nnbsde.regression.interface import Losses, Step
from nnbsde.regression.model.encoders import Encoder, Projection
from nnbsde.regression.model.mlp import MLP
from nnbsde.regression.model.pooled import Pooling
from nnbsde.regression.model.value_model import ValueModel
from nnbsde.regression.network import sizes
from nnbsde.regression.network.calibration import (
    calibrate,
    curved_trend,
    fit_trend,
    level_and_scale,
    linear_trend,
    relative_weights,
)
from nnbsde.regression.network.projection import aimed_projection
from nnbsde.regression.network.training import (
    CATCHING_UP,
    PATIENT,
    Effort,
    Targets,
    Trained,
    trained_from,
)
from nnbsde.regression.network.trends import planes
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.estimate import PROBE_PATHS, ROUGH_STEPS
from nnbsde.simulation.guide import TrendKind
from nnbsde.simulation.randomization import Region, TrainingPaths

# Root mean square errors, as shares of the targets' scale, above which another start is tried. The
# first suggests that the old weights are stuck, and the second that the MLP has too few inputs.
_STALLED, _POOR = 0.002, 0.01
# With more events than two years of monthly dates, each changes the value little, and second
# tries would take most of the run.
_MOST_EVENTS_WITH_SECOND_TRIES = 24
# The first temperatures of each pooling that is tried, in standard deviations of a coordinate: the
# sum alone, maxima, minima, and both. One model with all of them would put the wrong ones to some
# use, and their ripples would spoil its Hessian.
_POOLINGS = ((), (0.1, 0.2, 0.4, 0.8), (-0.1, -0.2, -0.4, -0.8), (0.1, 0.4, -0.1, -0.4))


def best_start(
    step: Step, later: Trained | None, targets: Targets, settings: Settings, may_pool: bool
) -> Trained:
    """Train any `later` date's model, and new ones for as long as that goes badly."""
    n_states, n_events = step.states.shape[1], len(step.task.problem.event_times)
    if later is None or not later.model.mlp.is_trained:
        # Every date inherits its units, and one that is cut short can widen the bracket by a third.
        fit = _from_random(step, sizes.first_rank(n_states), targets, settings, factor=2)
    else:
        fit = trained_from(later, step, targets, Effort(settings.first_iterations, PATIENT))
        if n_events > _MOST_EVENTS_WITH_SECOND_TRIES:
            return fit
        is_pooled = isinstance(fit.model.encoder, Pooling)
        if not is_pooled and (_is_stalled(fit) or _lacks_a_trend(step, fit.model, targets)):
            fit = _better(fit, _from_random(step, _rank(fit.model), targets, settings))
    if may_pool and sizes.can_pool(settings, n_states, step.paths.n_noises) and _is_stalled(fit):
        fit = _better(fit, _pooled(step, targets, settings))
    if _rank(fit.model) == sizes.NARROW_RANK and fit.losses.held_out > _POOR**2:
        wider = _from_random(step, sizes.wider_rank(n_states), targets, settings)
        if wider.losses.held_out < fit.losses.held_out / 2:  # it slows every earlier date
            return wider
    return fit


def kept_up(step: Step, fit: Trained, targets: Targets, settings: Settings) -> Trained:
    """`fit`, or a better one if it has fallen behind paths that a guide steers.

    Such paths may be a narrow bundle that moves and spreads from date to date. Units that were
    placed for one date are then of no use some dates earlier.
    """
    held_out = slice(-max(1, len(step.states) // 16), None)

    def better(other: Trained) -> Trained:
        errors = [(e.model(step.states[held_out]) - targets.values[held_out]) for e in (other, fit)]
        new, old = step.paths.workers.mean(torch.stack(errors).abs().mean(1))
        return other if new < 0.7 * old else fit  # a smaller gain is noise that was fitted

    if _is_stalled(fit):
        fit = better(trained_from(fit, step, targets, CATCHING_UP))
    if step.index % max(len(step.paths.times) // ROUGH_STEPS, 1) or not _is_stalled(fit):
        return fit
    here, placed = step.paths.region_of(step.states), fit.model.scaling
    ratio, shift = here.spread / placed.spread, (here.centre - placed.centre) / placed.spread
    has_moved = torch.stack([ratio, 1 / ratio, shift.abs()]).max() > 2
    return better(_from_random(step, _rank(fit.model), targets, settings)) if has_moved else fit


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


def _is_stalled(fit: Trained) -> bool:
    return fit.losses.curve[-1] > _STALLED**2


def _better(fit: Trained, other: Trained) -> Trained:
    return other if other.squared_error < fit.squared_error else fit


def _rank(model: ValueModel) -> int | None:
    return model.mlp.n_inputs if isinstance(model.encoder, Projection) else None


def _lacks_a_trend(step: Step, model: ValueModel, targets: Targets) -> bool:
    """Whether an event has made the value nearly linear. Only a new model can gain a trend."""
    if not model.sees_whole_state or any(True for _ in model.trend.buffers()):
        return False
    return linear_trend(step.states, targets.values, step.paths.workers) is not None


def _untrained(
    step: Step, region: Region, encoder: Encoder, n_inputs: int, width: int
) -> ValueModel:
    stream = step.paths.workers.stream(Purpose.WEIGHTS, step.index, shared=True)
    return ValueModel.untrained(region, encoder, MLP.random(n_inputs, width, stream))


def _cold(model: ValueModel) -> Trained:
    return Trained(model, Losses([], 0.0, COLD_DAMPING))


def _from_random(
    step: Step, rank: int | None, targets: Targets, settings: Settings, factor: int = 1
) -> Trained:
    """The MLP sees a projection of this `rank`, or else the whole state."""
    x, values, workers = step.states, targets.values, step.paths.workers
    (_, d), is_steered = x.shape, step.task.is_steered
    encoder = Projection(projection=x.new_zeros(rank, 2 * d)) if rank else Encoder()
    region = step.paths.region_of(x) if is_steered else step.paths.region
    model = _untrained(step, region, encoder, rank or d, sizes.layer_width(settings, rank or d))
    if is_steered and (kind := curved_trend(model, x, values, workers)):
        fit_trend(kind, model, x, values, workers)
    elif rank is None:
        model.trend.linear = linear_trend(x, values, workers)
    calibrate(model, x, values, workers, step.task.largest_scale)
    if rank:
        encoder.projection = aimed_projection(model, x, values, _noiseless_gradient(step), workers)
    # Random weights cross long plateaus before they find a kink.
    effort = Effort(factor * settings.first_iterations, 2 * PATIENT)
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


def _pooled(step: Step, targets: Targets, settings: Settings) -> Trained:
    """After a few iterations, a pooling that suits has a tenth of the others' error."""
    x, workers, signs = step.states, step.paths.workers, _signs(step)

    def tried(temperatures: tuple[float, ...]) -> Trained:
        n_pools, few = len(temperatures), min(3 * PATIENT, settings.first_iterations)
        n_knots = sizes.knot_count(settings, x.shape[1], n_pools)
        pooling = Pooling.untrained(x[0], n_knots, temperatures)
        width = sizes.pooled_width(settings, n_pools)
        model = _untrained(step, step.paths.region, pooling, 2 + n_pools, width)
        calibrate(model, x, targets.values, workers, step.task.largest_scale)
        states, first = model.scaled(x), model.mlp.first
        slopes = planes(states.u, model.wanted_output(states, targets.values)[None], workers)[0][0]
        pooling.index.copy_(slopes / slopes.norm().clamp_min(1e-30))
        if temperatures:  # a high score then means a high value, whichever way its coordinate acts
            pooling.slopes[:, 0] = signs
        else:  # the first iteration is then a linear regression on the hinges
            model.mlp.bypass[1] = 1
        first[:, -1] -= first[:, :-1] @ workers.mean(pooling(states)[0].mean(1))
        return trained_from(_cold(model), step, targets, Effort(few, few))

    best = min(map(tried, _POOLINGS), key=lambda fit: fit.squared_error)
    return trained_from(best, step, targets, Effort(settings.first_iterations, 2 * PATIENT))


def _signs(step: Step) -> Tensor:
    """-1 for each coordinate (d,) that mostly lowers the value as it rises, and 1 for the others.

    Each is moved alone to both ends of its range. A regression would miss one that seldom matters.
    """
    x = step.states[: 2 * PROBE_PATHS]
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
    return 1 - 2 * (net < -0.8 * gross).to(x)
