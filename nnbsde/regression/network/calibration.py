"""Sets a model's trend and output transform from its targets, so that the MLP has little to do."""

import math

import torch
from torch import Tensor

from nnbsde.problem.structure import structure_of
from nnbsde.regression.interface import Task
from nnbsde.regression.model.value_model import ValueModel
from nnbsde.regression.network.trends import LARGEST_QUADRATIC_STATE, asymptote, planes, quadratic
from nnbsde.runtime.tensors import CANCELLATION
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.estimate import STATISTICS_PATHS
from nnbsde.simulation.guide import TrendKind
from nnbsde.simulation.survey import Survey

# A new level or scale changes the function that the MLP has learned, since sinh is not linear.
# So they stay put until the scale is off by this factor, or the level by the scale over it.
TOLERATED_DRIFT = 2
# Shares of the variance. If a plane leaves less, the curvature would drown in the fit's error. A
# curved trend that leaves more only distorts what the MLP must fit.
_NEARLY_LINEAR, _NEARLY_CURVED = 0.1, 0.003
# Of the values' own scale, for what a quadratic leaves, or a plane beside a reflecting boundary. On
# a finer scale the MLP would fit the targets' noise, and put ripples into the Hessian.
_LEAST_SCALE = 0.1
_TINY_SCALE = 1e-4  # of the nearest value, so that sinh is an exponential for earlier dates too
# A far call is worth a few cents, while its training paths reach payoffs of fifty. A fit whose
# errors were a share of that range would be mostly error where the price is made.
_SCALE_A_SIZE = 30  # far options were priced best with about this, and worse with a sixth of it
_MOST_NARROWING = 100  # below the size under other controls; a smaller bid is as good as zero


def linear_trend(x: Tensor, values: Tensor, workers: Workers) -> Tensor | None:
    """The slope (d,) of `values` (n,) in `x` (n, d), if they nearly lie on a plane."""
    slopes, _, unexplained = planes(x.T, values[None], workers, ridge=1e-6)
    return slopes[0].to(x) if unexplained < _NEARLY_LINEAR else None


def curved_trend(
    model: ValueModel, x: Tensor, values: Tensor, workers: Workers
) -> TrendKind | None:
    """The kind on which `values` (n,) at `x` (n, d) nearly lie, if any."""
    u, by_quadratic = model.scaled(x).u, 1.0
    if len(u) <= LARGEST_QUADRATIC_STATE:
        by_quadratic = quadratic(u, values, relative_weights(values, workers), workers)[1]
    is_open = model.sees_whole_state and by_quadratic > torch.finfo(torch.float32).eps
    if is_open and asymptote(u, values, workers)[1] < min(by_quadratic, _NEARLY_CURVED):
        return TrendKind.EXPONENTIAL
    return TrendKind.QUADRATIC if by_quadratic < _NEARLY_CURVED else None


def fit_trend(
    kind: TrendKind, model: ValueModel, x: Tensor, values: Tensor, workers: Workers
) -> None:
    """Give `model` a trend of this kind, or move the one that it has to `values` (n,)."""
    states, trend, transform = model.scaled(x), model.trend, model.transform
    if kind is TrendKind.QUADRATIC:
        weight = relative_weights(values, workers)
        moved = quadratic(states.u, values - model(x), weight, workers)[0]
        trend.quadratic = moved if trend.quadratic is None else trend.quadratic + moved
        return
    if not transform.is_exponential or transform.level != 0:
        transform.level.copy_(asymptote(states.u, values, workers)[0])
    if not transform.is_exponential:
        nearest = workers.reduce((values - transform.level).abs().min(), "min")
        transform.scale.copy_(_TINY_SCALE * nearest.clamp_min(1e-30))
        transform.is_exponential = x.new_ones((), dtype=torch.bool)
    missed = model.wanted_output(states, values) - model.output(states)
    slopes, height, _ = planes(states.u, missed[None], workers)
    model.mlp.bypass.add_(torch.cat([slopes[0], height]).to(x))


def calibrate(model: ValueModel, x: Tensor, values: Tensor, workers: Workers, task: Task) -> bool:
    """Move the trend to `values` (n,) at `x` (n, d), and the transform once it has drifted.

    Returns whether the model needs more training than usual: if the scale jumped, or if it is
    held down for a small price, which sharpens every kink.
    """
    mlp, trend, transform, survey = model.mlp, model.trend, model.transform, task.survey
    if transform.is_exponential:
        fit_trend(TrendKind.EXPONENTIAL, model, x, values, workers)
        return False
    if trend.linear is not None and mlp.is_trained:
        slopes, height, _ = planes(x.T, (values - model(x))[None], workers, ridge=1e-6)
        transform.level += height[0].to(x)
        trend.linear += slopes[0].to(x)
    if trend.quadratic is not None and mlp.is_trained:
        fit_trend(TrendKind.QUADRATIC, model, x, values, workers)
    level, scale = level_and_scale(values - trend(model.scaled(x)), values, workers)
    is_in_a_layer = trend.linear is not None and structure_of(task.problem).has_reflection
    if trend.quadratic is not None or is_in_a_layer:
        scale = scale.clamp_min(_LEAST_SCALE * level_and_scale(values, values, workers)[1])
    largest = largest_scale(survey)
    if is_narrowed := bool(scale > largest) and trend.linear is None:
        # Beyond its scale sinh makes errors relative, so small values get small errors.
        level = workers.mean(_mode(values)) if survey.principal else torch.zeros_like(level)
        transform.level.copy_(level)  # a principal grows with interest, and moves all values alike
        scale = (CANCELLATION * level.abs()).clamp_min(largest)
    ratio = transform.scale / scale
    scale_holds = 1 / TOLERATED_DRIFT < ratio < TOLERATED_DRIFT
    level_holds = (level - transform.level).abs() < scale / TOLERATED_DRIFT
    if mlp.is_trained and level_holds and scale_holds:
        return is_narrowed
    # Keep the function as it was, as far as sinh is linear: out to an argument of about 1.
    for weights in (mlp.readout, mlp.bypass):
        weights.mul_(ratio.clamp_max(TOLERATED_DRIFT**2))
    if mlp.is_trained:
        mlp.bypass[-1] += ((transform.level - level) / scale).clamp(-1, 1)
    transform.level.copy_(level)
    transform.scale.copy_(scale)
    return is_narrowed or not scale_holds


def largest_scale(survey: Survey) -> float:
    """Of the output transform. It is infinite if the price's size is unknown."""
    return _SCALE_A_SIZE * max(survey.size, survey.largest_size / _MOST_NARROWING) or math.inf


def level_and_scale(detrended: Tensor, values: Tensor, workers: Workers) -> tuple[Tensor, Tensor]:
    """The median of `detrended` (n,) and the width of its bulk, or of the rounding of `values`."""
    sample = detrended[:STATISTICS_PATHS]
    low, level, high = sample.quantile(sample.new_tensor([0.05, 0.5, 0.95]))
    # Quantiles ignore heavy tails, but miss a reward that is rarely earned.
    scale = torch.maximum(high - low, 2 * (sample - level).abs().mean())
    level, scale, size = workers.mean(torch.stack([level, scale, values.abs().mean()]))
    return level, torch.maximum(scale, CANCELLATION * size).clamp_min(1e-20)


def _mode(values: Tensor) -> Tensor:
    """The middle of the shortest range that holds a quarter of `values` (n,)."""
    ordered = values[:STATISTICS_PATHS].sort().values
    count = max(len(ordered) // 4, 1)
    return ordered[(ordered[count:] - ordered[:-count]).argmin() + count // 2]


def relative_weights(values: Tensor, workers: Workers) -> Tensor:
    """Weights (n,) under which errors far outside the bulk are relative, as under sinh."""
    level, scale = level_and_scale(values, values, workers)
    weight = 1 / (1 + ((values.double() - level) / scale).square())
    return weight / workers.mean(weight.mean())
