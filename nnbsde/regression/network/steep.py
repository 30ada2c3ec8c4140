"""Moves training states onto a jump in the value, such as a digital's just before it expires.

The value climbs there across a layer about as wide as one step's noise. A handful of the paths
lie in that layer, which is too few to show the network its shape.
"""

from dataclasses import replace

import torch
from torch import Tensor

from nnbsde.problem.peaks import INSTANT
from nnbsde.regression.gauss_newton import training_size
from nnbsde.regression.interface import Step
from nnbsde.runtime.streams import Purpose, Stream

_PROBE = 3  # standard deviations of a step's noise; few paths would cross a jump with less
# Of the value's range. On the default grid a jump bends by more than this for about thirty dates.
_STEEP_BEND = 0.08
# A probe a third as wide keeps a third of a kink's bend, and nearly all of a jump's.
_NARROWER, _KEPT_BY_A_JUMP = 1 / 3, 0.55
_THIN_LAYER = 0.25  # of the paths; if more of them share the bend, they show its shape as they are
_ONE_IN = 4  # of the states is moved; with one in two or in eight, digitals were fitted worse
_WIDEST_SCATTER = 8  # standard deviations, so that the layer's shoulders get states too


def on_steep_layer(step: Step, near_kink: bool) -> Step | None:
    """`step` with some of its states moved to where the value is steep; None if it nowhere is."""
    was_steep = step.later is not None and step.later.is_steep
    if not (was_steep or near_kink):  # only a payoff or an event makes a new jump
        return None
    workers = step.paths.workers
    stream = workers.stream(Purpose.STEEP_LAYER, step.index)
    dw = stream.normal(len(step.states), step.paths.n_noises).sign() * _PROBE * step.dt**0.5
    bend, value_range = _bend(step, dw)
    largest = workers.reduce(bend.max(), "max")
    mean, square = workers.mean(torch.stack([bend.mean(), bend.square().mean()]))
    if not (largest > _STEEP_BEND * value_range and mean**2 < _THIN_LAYER * square):
        return None
    moved = replace(step, pairs=(_moved(step, bend, stream), step.marks))
    if was_steep:
        return moved
    kept = workers.reduce(_bend(moved, _NARROWER * dw)[0].max(), "max")
    return moved if kept > _KEPT_BY_A_JUMP * largest else None


def _bend(step: Step, dw: Tensor) -> tuple[Tensor, Tensor]:
    """How far each outcome (n,) is from a line across `dw` (n, q), and the outcomes' range."""
    moves = (step.move(step.states, step.marks, way * dw, None) for way in (0, 1, -1))
    still, up, down = (move.reward + move.weight * step.next_value(move.state) for move in moves)
    extremes = step.paths.workers.reduce(torch.stack([still.max(), -still.min()]), "max")
    return ((up + down) / 2 - still).abs().double(), extremes.sum()


def _moved(step: Step, bend: Tensor, stream: Stream) -> Tensor:
    """The states (n, d), with some scattered around others that are drawn by their `bend` (n,).

    The problem's own noise scatters them, so that they stay states which can occur.
    """
    x, ends = step.states.clone(), bend.cumsum(0)
    replaced = x[: training_size(len(x)) : _ONE_IN]  # the held-out states stay typical
    n = len(replaced)
    rows = torch.searchsorted(ends, stream.uniform(n) * ends[-1]).clamp_max_(len(x) - 1)
    dw = stream.normal(n, step.paths.n_noises) * step.dt**0.5
    dw *= _WIDEST_SCATTER ** stream.uniform(n, 1)
    near = step.task.problem.transition(
        step.start, x[rows], step.marks[rows], INSTANT * step.dt, dw
    )
    is_inside = ((near >= x.amin(0)) & (near <= x.amax(0))).all(1, True)
    replaced.copy_(torch.where(is_inside, near, replaced))
    return x
