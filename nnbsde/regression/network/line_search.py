"""Checks the control that a fit's derivatives prefer against what it earns over a whole step.

Where the control moves the drift, a long step can overshoot, and an error in a Hessian can ask for
an extreme control. Either would put a poor value into the targets, and the next fit would copy it.
"""

from dataclasses import replace

import torch
from torch import Tensor

from nnbsde.problem.move import unchecked
from nnbsde.regression.interface import Step
from nnbsde.runtime.tensors import CANCELLATION
from nnbsde.simulation.draws import MOST_CUBATURE_NOISES, axis_draws
from nnbsde.simulation.estimate import PROBE_PATHS

# Of a value, or of the values' spread if that is less. Where a parabola errs by more, the search
# goes on by halving, this many times, which undoes an overshoot of a hundredfold.
_MISFIT, _HALVINGS = 1e-3, 7
# Of the range of the next date's states. Further beyond it the fit's values are guesses, and a
# search would find the most flattering one.
_BEYOND = 0.25
_SLIGHT_OVERSHOOT = 0.2  # of the control's effect; the cost of holding gives that much back


def checked_control(step: Step, preferred: Tensor) -> Tensor:
    """The best control (n, k) on the line from the paths' own marks to the `preferred` one."""
    x, marks, few = step.states, step.marks, slice(PROBE_PATHS // 2)
    if step.paths.n_noises > MOST_CUBATURE_NOISES:
        return preferred
    if step.paths.trend_alone:
        # A trend has no ripples, so a few paths show whether its step overshoots.
        found = _best_on_line(step, x[few], preferred[few], marks[few])
        usual = step.task.controls_at(step.start).usual.to(found).expand_as(found)
        checked, plain, idle = (_worth(step, x[few], a) for a in (found, preferred[few], usual))
        effect = (plain - idle).nan_to_num(0, 0, 0).mean().clamp_min(0)
        if (checked - plain).mean() <= CANCELLATION * checked.std() + _SLIGHT_OVERSHOOT * effect:
            return preferred
    return _best_on_line(step, x, preferred, marks)


def _best_on_line(step: Step, x: Tensor, preferred: Tensor, marks: Tensor) -> Tensor:
    controls = step.task.controls_at(step.start)

    def at(share: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        return controls.project(torch.lerp(marks[rows], preferred[rows], share[:, None]))

    shares = [x.new_full((len(x),), share) for share in (1.0, 0.5, 0.0)]
    far, middle, near = scores = [_worth(step, x, at(share)) for share in shares]
    sag = 2 * middle - near - far
    top = torch.where(sag > 0, 0.5 + (far - near) / (4 * sag), 1.0).nan_to_num(0.25).clamp(0, 1)
    at_top = _worth(step, x, at(top))
    expected = torch.lerp(near, far, top) + 2 * sag * top * (1 - top)
    tolerance = _MISFIT * torch.minimum(middle.nan_to_num(0, 0, 0).std(), middle.abs())
    is_settled = ((at_top - expected).abs() <= tolerance) & ((top > 0) | (sag <= tolerance))
    # In a short step the scores differ by little more than rounding, which must not decide.
    scores[0] = far + 4 * torch.finfo(x.dtype).eps * far.abs().nan_to_num(0, 0, 0)
    scores[2] = near.nan_to_num()  # the marks are the last resort
    score, index = torch.stack([*scores, at_top]).max(0)
    best = torch.stack([*shares, top]).gather(0, index[None])[0]
    if len(rows := (~is_settled).nonzero()[:, 0]):
        for stride in (0.25 / 2**i for i in range(_HALVINGS)):
            for share in (best[rows] - stride, best[rows] + stride):
                tried = _worth(step, x[rows], at(share, rows))
                best[rows] = torch.where(tried > score[rows], share, best[rows])
                score[rows] = torch.maximum(tried, score[rows])
    return at(best)


def _worth(step: Step, x: Tensor, a: Tensor) -> Tensor:
    """The signed mean outcome (n,) of holding `a`, or -inf if it is ruinous or unknown.

    The draws are exact for a cubic, and have no randomness that the choice could gain from.
    """
    paths, q, steering = step.paths, step.paths.n_noises, step.paths.steering
    assert steering

    def value(arrival: Tensor) -> Tensor:
        is_sound = steering.admits(arrival)
        return step.next_value(arrival.where(is_sound[:, None], x[0])).where(is_sound, torch.nan)

    ahead = replace(step.ahead, value=value, check=unchecked)
    worth = step.task.sign * ahead.outcomes(x, a, axis_draws(x, q)).mean
    if step.later is not None:
        low, high = (ends[step.index + 1] for ends in (paths.region.low, paths.region.high))
        margin = _BEYOND * (high - low) + 4 * torch.finfo(x.dtype).eps * high.abs()
        centre = ahead.move(x, a, x.new_zeros(len(x), q)).state
        worth[((centre < low - margin) | (centre > high + margin)).any(1)] = torch.nan
    return worth.where(worth.isfinite(), -torch.inf)
