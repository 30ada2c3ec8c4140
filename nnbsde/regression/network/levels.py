"""Finds the levels of single coordinates at which the next payment jumps, or has a spike."""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from nnbsde.problem.move import settle, unchecked
from nnbsde.problem.peaks import INSTANT
from nnbsde.problem.time_scales import FEW_NOISES
from nnbsde.regression.interface import Step
from nnbsde.regression.model.encoders import Levels
from nnbsde.regression.model.parts import InputScaling
from nnbsde.regression.network.calibration import largest_scale
from nnbsde.regression.network.steep import KEPT_BY_A_JUMP, NARROWER, SMALLEST_JUMP
from nnbsde.runtime.streams import Purpose

_MOST_LEVELS = 4  # each is one more input, and so slows every Hessian
_POINTS, _LINES = 2**14, 8  # along each coordinate; one state needs only one line
_SHARP = 0.03  # standard deviations of a coordinate; an MLP follows any wider slope unaided


def levels_ahead(step: Step, scaling: InputScaling) -> Levels | None:
    """For a `step` that ends on a payment. All processes find the same."""
    x, workers = step.states, step.paths.workers
    if step.paths.n_noises > FEW_NOISES:
        return None
    u, no_noise = scaling(x).u, x.new_zeros(len(x), step.paths.n_noises)
    dw = workers.stream(Purpose.LEVELS, step.index).normal(*no_noise.shape) * step.dt**0.5
    still, moved = (step.ahead.move(x, step.marks, each).arrival for each in (no_noise, dw))
    rates = workers.mean((scaling(moved).u - scaling(still).u).square().mean(1)) / step.dt
    found = [
        (*level, axis)
        for axis in rates.nonzero()[:, 0].tolist()
        for level in _on_line(step, scaling, axis, workers.extremes(u[axis]))
    ]
    if not found:
        return None
    _, centres, variances, axes = zip(*sorted(found, reverse=True)[:_MOST_LEVELS], strict=True)
    return Levels(
        axes=x.new_ones(len(u)).diag()[list(axes)],
        centres=x.new_tensor(centres)[:, None],
        own_variances=x.new_tensor(variances)[:, None],
        variance_rates=rates[list(axes), None],
        date=x.new_tensor(step.end, dtype=torch.float64),
    ).at(step.start)


def _on_line(
    step: Step, scaling: InputScaling, axis: int, ends: Tensor
) -> list[tuple[float, float, float]]:
    """Each level's jump, with the mean and the variance of its place in u."""
    workers, n = step.paths.workers, _LINES if step.states.shape[1] > 1 else 1
    ends = ends + ends.new_tensor([-1, 1]) * 2 * _SHARP / NARROWER  # a barrier lies at an end
    along = torch.linspace(ends[0], ends[1], _POINTS, dtype=ends.dtype, device=ends.device)
    plain = scaling.centre[axis] + along * scaling.spread[axis]
    x = step.states[2 : 2 + n, None].repeat(1, _POINTS, 1)
    x[..., axis] = plain.exp() if scaling.positive[axis] else plain
    values = _on_arrival(step, x.flatten(0, 1)).view(n, -1).double().nan_to_num(0, 0, 0)
    if math.isfinite(scale := largest_scale(step.task.survey)):  # to the MLP, a far kink is a jump
        values = ((values - step.task.survey.principal) / scale).asinh()
    stride = int((_SHARP * _POINTS / (ends[1] - ends[0])).round().clamp(3, _POINTS // 16))

    def curvature(reach: int) -> Tensor:
        """Where a quarter of the lines have it, as on a level but not on a slanting edge."""
        second = values[:, 2 * reach :] + values[:, : -2 * reach] - 2 * values[:, reach:-reach]
        return workers.mean(pad(second.abs(), (reach, reach)).quantile(0.75, 0))

    def nearby(sizes: Tensor) -> Tensor:
        return max_pool1d(sizes[None], 2 * stride + 1, 1, stride)[0]

    window = round(stride / NARROWER)
    finest, narrow, wide = map(curvature, (1, stride, window))
    least, most = workers.extremes(values)
    is_jump = (narrow > KEPT_BY_A_JUMP * nearby(wide)) & (nearby(finest) > 0)
    sizes, found = narrow * (is_jump & (narrow > SMALLEST_JUMP / 2 * (most - least))), []
    while (size := sizes.max()) > 0:
        near = slice(max(int(sizes.argmax()) - window, 0), int(sizes.argmax()) + window)
        shares, places = finest[near] / finest[near].sum(), along[near].double()
        centre = shares @ places
        found.append((float(size), float(centre), float(shares @ (places - centre) ** 2)))
        sizes[near] = 0
    return found


def _on_arrival(step: Step, x: Tensor) -> Tensor:
    """What paths are worth (n,) that end the step at `x` (n, d). No path need ever be there."""
    problem, a = step.task.problem, step.marks[:1].expand(len(x), -1)
    move = settle(problem, step.end - INSTANT * step.dt, step.end, x, a, x, unchecked)
    value = step.next_value if step.later else problem.terminal_reward
    return move.reward + move.weight * value(move.state)
