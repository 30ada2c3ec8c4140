"""Keeps the network's output, a plain part + scale * sinh(mlp), matched to its targets."""

import torch
from torch import Tensor

from nnbsde.regression.network.bowl import LARGEST_STATE, best_bowl, path_weights
from nnbsde.regression.network.exponential import asymptote, plane_through
from nnbsde.regression.network.value_network import ValueNetwork
from nnbsde.runtime.workers import Workers

# A new level or scale changes the function that the MLP has learned, since sinh is not linear.
# So they stay put until the scale is off by this factor, or the level by the scale over it.
_TOLERATED_DRIFT = 2
# The output weights grow by at most this factor, so that a collapsing scale cannot saturate sinh.
_MOST_GROWTH = 4
_MOST_NARROWING = 100  # of the scale for a small price, whose size was only guessed
_QUANTILE_PATHS = 65536  # enough for a rough scale, and sorting more would only cost time
_ROUNDING = 1e-4  # of the targets' size; float32 differences below this are mostly noise
# If a plane leaves less than this share of the variance, the curvature would drown in the fit's
# error, so the plane is taken out first.
_NEARLY_LINEAR = 0.1
# Of the values' own scale, for what a bowl leaves over. On a finer scale the MLP would fit the
# targets' noise, and put wiggles into the Hessian.
_LEAST_SHARE = 0.1
# Shares of the variance. A shape that leaves more than the first only bends what the MLP must fit,
# and one that leaves less than the second has no rival.
_NEARLY, _EXACT = 0.003, 1e-7
_TINY_SCALE = 1e-4  # of the smallest value, so that sinh is an exponential for later values too


def tilt_of(x: Tensor, values: Tensor, workers: Workers) -> Tensor:
    """The slope (d,) of `values` (n,) in `x` (n, d) if they nearly lie on a plane, else zeros."""
    _, slope, unexplained = _best_plane(x, values, workers)
    return slope * (unexplained < _NEARLY_LINEAR)


def give_shape(network: ValueNetwork, x: Tensor, values: Tensor, workers: Workers) -> None:
    """Make a new `network` a quadratic or an exponential, if `values` (n,) nearly lie on one."""
    u, bowl, left_by_bowl = network.standardise(x), None, 1.0
    if x.shape[1] <= LARGEST_STATE:
        weight = path_weights(values, level_and_scale(values, values, workers)[1], workers)
        bowl, left_by_bowl = best_bowl(u, values, weight, workers)
    if network.rank is None and left_by_bowl > _EXACT:
        level, unexplained = asymptote(u, values, workers)
        if unexplained < min(left_by_bowl, _NEARLY):
            make_exponential(network, x, values, level, workers)
            return
    if bowl is not None and left_by_bowl < _NEARLY:
        network.bowl = bowl.to(x)


def make_exponential(
    network: ValueNetwork, x: Tensor, values: Tensor, level: Tensor, workers: Workers
) -> None:
    """Set `network` to this `level`, and move its plane to where `values` (n,) lie."""
    network.level.copy_(level)
    if not network.is_exponential:
        nearest = workers.reduce((values - level).abs().min(), "min")
        network.scale.copy_(_TINY_SCALE * nearest.clamp_min(1e-30))
        network.is_exponential = x.new_ones((), dtype=torch.bool)
    u = network.standardise(x)
    missed = network.scaled(x, values) - network.mlp(u)[0]
    network.bypass.add_(plane_through(u, missed[None], workers)[0].to(x))


def rescale(
    network: ValueNetwork, x: Tensor, values: Tensor, workers: Workers, largest_scale: float
) -> bool:
    """Move the tilt, bowl, level and scale to those of `values` (n,), once they have drifted apart.

    Returns whether the network needs more training than usual: if the scale jumped, or if it is
    held down to `largest_scale`, which sharpens every kink.
    """
    if network.is_exponential:
        level = network.level
        if level != 0:
            level = asymptote(network.standardise(x), values, workers).level
        make_exponential(network, x, values, level, workers)
        return False
    if network.tilt.any() and network.is_trained:
        height, slope, _ = _best_plane(x, values - network(x), workers)
        network.level += height
        network.tilt += slope
    least_scale = None
    if network.bowl is not None:
        whole = level_and_scale(values, values, workers)[1]
        least_scale, weight = _LEAST_SHARE * whole, path_weights(values, whole, workers)
        if network.is_trained:
            missed = values - network(x)
            network.bowl += best_bowl(network.standardise(x), missed, weight, workers)[0].to(x)
    level, scale = level_and_scale(network.leftover(x, values), values, workers)
    scale = scale if least_scale is None else torch.maximum(scale, least_scale)
    if is_narrowed := bool(scale > largest_scale) and not network.tilt.any():
        # Beyond its scale sinh makes errors relative, so small values get small errors.
        level, scale = torch.zeros_like(level), (scale / _MOST_NARROWING).clamp_min(largest_scale)
    ratio = network.scale / scale
    scale_jumped = not 1 / _TOLERATED_DRIFT < ratio < _TOLERATED_DRIFT
    level_holds = (level - network.level).abs() < scale / _TOLERATED_DRIFT
    if network.is_trained and level_holds and not scale_jumped:
        return is_narrowed
    # Keep the function as it was, as far as sinh is linear: out to an argument of about 1.
    for weights in (network.readout, network.bypass):
        weights.mul_(ratio.clamp_max(_MOST_GROWTH))
    if network.is_trained:
        network.bypass[-1] += ((network.level - level) / scale).clamp(-1, 1)
    network.level.copy_(level)
    network.scale.copy_(scale)
    return scale_jumped or is_narrowed


def level_and_scale(untilted: Tensor, values: Tensor, workers: Workers) -> tuple[Tensor, Tensor]:
    """The median of `untilted` (n,) and the width of its bulk."""
    sample = untilted[:_QUANTILE_PATHS]
    low, level, high = sample.quantile(sample.new_tensor([0.05, 0.5, 0.95]))
    # Quantiles ignore heavy tails, but miss a reward that is rarely earned.
    scale = torch.maximum(high - low, 2 * (sample - level).abs().mean())
    level, scale, size = workers.mean(torch.stack([level, scale, values.abs().mean()]))
    return level, torch.maximum(scale, _ROUNDING * size).clamp_min(1e-20)


def _best_plane(x: Tensor, values: Tensor, workers: Workers) -> tuple[Tensor, Tensor, float]:
    """The least-squares plane's height at 0 and slope (d,), and the share of variance it leaves."""
    data = torch.cat([x, values[:, None]], 1).double()
    centre = workers.mean(data.mean(0))
    moments = workers.mean((data - centre).T @ (data - centre))
    # The terms guard against coordinates that are collinear, constant, and zero.
    ridge = 1e-6 * moments.diagonal()[:-1] + 1e-12 * len(x) * centre[:-1] ** 2 + 1e-30
    slope = torch.linalg.solve(moments[:-1, :-1] + torch.diag(ridge), moments[:-1, -1])
    unexplained = 1 - float(slope @ moments[:-1, -1] / moments[-1, -1].clamp_min(1e-300))
    return (centre[-1] - slope @ centre[:-1]).to(x), slope.to(x), unexplained
