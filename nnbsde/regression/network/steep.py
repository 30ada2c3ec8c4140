"""Moves training states onto a jump in the value, such as a digital's just before it expires.

The value climbs there across a layer about as wide as one step's noise. A handful of the paths
lie in that layer, which is too few to show the network its shape.
"""

from dataclasses import replace

import torch
from torch import Tensor

from nnbsde.problem.peaks import INSTANT
from nnbsde.problem.time_scales import FEW_NOISES
from nnbsde.regression.gauss_newton import training_size
from nnbsde.regression.interface import Step
from nnbsde.runtime.streams import Purpose, Stream
from nnbsde.simulation.grid import kink_times

_PROBE = 3  # standard deviations of a step's noise; few paths would cross a jump with less
# Of a jump's size. On the default grid it curves by more than this for about thirty dates.
_STEEP_CURVATURE = 0.08
SMALLEST_JUMP = 0.01  # of the value's range; a coupon's is often only a few times this
# A probe a third as wide keeps a third of a kink's curvature, and nearly all of a jump's.
NARROWER, KEPT_BY_A_JUMP = 1 / 3, 0.55
_THIN_LAYER = 0.25  # of the paths; if more share the curvature, they show its shape as they are
_ONE_IN = 4  # of the states is moved; with one in two or in eight, digitals were fitted worse
# With many noises, some faces of the layer may hold no path at all. They are searched for, along
# draws of this share of the horizon's variance.
_LONG_DRAW = 0.1
_WIDEST_SCATTER = 8  # standard deviations, so that the layer's shoulders get states too
_NARROW = 1 / 16  # of the variance until a payment's date
_ONE_IN_AT_A_SPIKE, _ONE_IN_AT_A_JUMP = 2, 8  # a jump gets more once its curvature shows


def jump_ahead(step: Step) -> float:
    """The size of the jump that later dates have found at the end of this step's stretch."""
    return step.later.jump if step.later and step.time_to_kink > 0 else 0.0


def on_steep_layer(step: Step, near_kink: bool) -> tuple[Step, float] | None:
    """`step` with some of its states moved to where the value is steep, and the size of the jump.

    None if the value is nowhere steep.
    """
    jump = jump_ahead(step) if step.later and step.later.is_steep else 0.0
    if not (jump or near_kink):  # only a payoff or an event makes a new jump
        return None
    workers = step.paths.workers
    stream = workers.stream(Purpose.STEEP_LAYER, step.index)
    dw = stream.normal(len(step.states), step.paths.n_noises).sign() * _PROBE * step.dt**0.5
    curvature, value_range = _curvature(step, dw)
    largest = workers.reduce(curvature.max(), "max")
    mean, square = workers.mean(torch.stack([curvature.mean(), curvature.square().mean()]))
    least = _STEEP_CURVATURE * min(jump, float(value_range)) or SMALLEST_JUMP / 2 * value_range
    if not (largest > least and mean**2 < _THIN_LAYER * square):
        return None
    sources = step
    if step.paths.n_noises > FEW_NOISES:
        sources = replace(step, pairs=(_on_crossings(step, stream), step.marks))
        curvature = _curvature(sources, dw)[0]
    moved = replace(step, pairs=(_moved(step, sources.states, curvature, stream), step.marks))
    if jump:
        return moved, jump
    kept = workers.reduce(_curvature(moved, NARROWER * dw)[0].max(), "max")
    # One jump curves by half the range at most. A probe may meet one on each side, though.
    jump = float(min(2 * largest, value_range))
    return (moved, jump) if kept > KEPT_BY_A_JUMP * jump / 2 else None


def on_sharp_payment(step: Step) -> tuple[Step, float]:
    """`step` with states at each jump and spike in the next payment, while the value is narrow
    there; and the height of such a spike, or zero. No path need come near, as to a barrier."""
    date = next(t for t in kink_times(step.task.problem) if t >= step.end)
    scales, left = step.task.time_scales, date - step.start
    if (spike := scales.spikes.get(date)) and left + spike.crossing <= _NARROW * date:
        return _around(step, spike.states, left + spike.crossing, _ONE_IN_AT_A_SPIKE), spike.height
    if date in scales.jumps and left <= _NARROW * date:
        return _around(step, scales.jumps[date], left, _ONE_IN_AT_A_JUMP), 0.0
    return step, 0.0


def _around(step: Step, sources: Tensor, variance: float, one_in: int) -> Step:
    """Some of its states go to `sources` (m, d), scattered by the noise, if they can live there."""
    x, stream = step.states.clone(), step.paths.workers.stream(Purpose.SPIKE, step.index)
    replaced, problem = x[1 : training_size(len(x)) : one_in], step.task.problem
    n, dt = len(replaced), INSTANT * step.dt
    dw = stream.normal(n, step.paths.n_noises) * variance**0.5
    dw *= _WIDEST_SCATTER ** stream.uniform(n, 1) / 2
    a = step.marks[:n]
    near = problem.transition(step.start, sources[stream.integers(len(sources), n)], a, dt, dw)
    lives = problem.survival(step.start, near, a, dt, near) > 0
    replaced.copy_(near.where(lives[:, None], replaced))
    return replace(step, pairs=(x, step.marks))


def _curvature(step: Step, dw: Tensor) -> tuple[Tensor, Tensor]:
    """How far each outcome (n,) is from a line across `dw` (n, q), and the outcomes' range."""
    still, up, down = (step.outcome(step.states, way * dw) for way in (0, 1, -1))
    least, most = step.paths.workers.extremes(still)
    return ((up + down) / 2 - still).abs().double(), most - least


def _on_crossings(step: Step, stream: Stream) -> Tensor:
    """Each state (n, d), moved along a long draw of the noise to where the value changes most."""
    problem, x = step.task.problem, step.states
    dw = stream.normal(len(x), step.paths.n_noises) * (_LONG_DRAW * problem.horizon) ** 0.5

    def at(share: Tensor) -> Tensor:
        return problem.transition(step.start, x, step.marks, INSTANT * step.dt, share[:, None] * dw)

    near, width = x.new_zeros(len(x)), 1.0
    first, last = (step.outcome(at(near + end), 0 * dw) for end in (0, 1))
    while _LONG_DRAW * problem.horizon * width**2 > step.dt:
        width /= 2
        middle = step.outcome(at(near + width), 0 * dw)
        is_beyond = (last - middle).abs() > (middle - first).abs()
        near = near + width * is_beyond
        first, last = middle.where(is_beyond, first), last.where(is_beyond, middle)
    return at(near + width / 2)


def _moved(step: Step, sources: Tensor, curvature: Tensor, stream: Stream) -> Tensor:
    """The states (n, d), with some moved near `sources`, drawn by their `curvature` (n,).

    The problem's own noise scatters them, so that they stay states which can occur.
    """
    x, ends = step.states.clone(), curvature.cumsum(0)
    replaced = x[: training_size(len(x)) : _ONE_IN]  # the held-out states stay typical
    n = len(replaced)
    rows = torch.searchsorted(ends, stream.uniform(n) * ends[-1]).clamp_max_(len(x) - 1)
    dw = stream.normal(n, step.paths.n_noises) * step.dt**0.5
    dw *= _WIDEST_SCATTER ** stream.uniform(n, 1)
    near = step.task.problem.transition(
        step.start, sources[rows], step.marks[rows], INSTANT * step.dt, dw
    )
    is_inside = ((near >= x.amin(0)) & (near <= x.amax(0))).all(1, True)
    replaced.copy_(torch.where(is_inside, near, replaced))
    return x
