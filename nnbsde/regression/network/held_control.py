"""Checks the control that a fit's derivatives prefer against what it earns over a whole step.

Where the control moves the drift, a long step can overshoot, and an error in a Hessian can ask for
an extreme control. Either would put a poor value into the targets, and the next fit would copy it.
"""

import torch
from torch import Tensor

from nnbsde.problem.move import advance, unchecked
from nnbsde.regression.interface import Step

_MOST_NOISES = 12  # each costs two outcomes for each control tried
_FEW_NOISES = 3  # with no more, checking all paths takes little longer than checking a few
_FEW_PATHS, _SLIGHT_GAIN = 128, 1e-4  # the second is a share of the values' spread
_BATCH = 8192  # outcomes at a time; fewer cost more in overhead, and more leave the cache
_ROUNDING = 4  # times the precision's own
# Of a value, or of the values' spread if that is less. Where a parabola errs by more, the search
# goes on by halving, this many times, which undoes an overshoot of a hundredfold.
_MISFIT, _HALVINGS = 1e-3, 7
# Of the range of the next date's states. Further beyond it the fit's values are guesses, and a
# search would find the most flattering one.
_BEYOND = 0.25


def checked_control(step: Step, x: Tensor, preferred: Tensor, marks: Tensor) -> Tensor:
    """The best control (n, k) on the line from the paths' own `marks` to the `preferred` one."""
    if step.paths.n_noises > _MOST_NOISES:
        return preferred
    if step.paths.steering and step.paths.steering.shape and step.paths.n_noises > _FEW_NOISES:
        # A plain shape has no wiggles, so a few paths show whether its step overshoots.
        few = slice(_FEW_PATHS)
        found = _best_on_line(step, x[few], preferred[few], marks[few])
        checked, plain = (_worth(step, x[few], a) for a in (found, preferred[few]))
        if (checked - plain <= _SLIGHT_GAIN * checked.std()).all():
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
    scores[0] = far + _ROUNDING * torch.finfo(x.dtype).eps * far.abs().nan_to_num(0, 0, 0)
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
    paths, q = step.paths, step.paths.n_noises
    assert paths.guide and paths.guide.steering
    axes = torch.eye(q, dtype=x.dtype, device=x.device) * (q * step.dt) ** 0.5
    outcomes, arrivals = [], []
    for draws in torch.cat([axes, -axes]).split(max(_BATCH // len(x), 1)):
        starts, held = x.repeat(len(draws), 1), a.repeat(len(draws), 1)
        dw = draws.repeat_interleave(len(x), 0)
        move = advance(paths.problem, step.start, step.end, starts, held, dw, unchecked)
        is_sound = paths.guide.steering.admits(move.state)
        arrivals.append(move.state.where(is_sound[:, None], starts))
        outcome = move.reward + move.weight * step.next_value(arrivals[-1])
        outcomes.append(outcome.where(is_sound, torch.nan))
    worth = step.task.sign * torch.cat(outcomes).view(2 * q, -1).mean(0)
    if step.later is not None:
        low, high = (ends[step.index + 1] for ends in (paths.region.low, paths.region.high))
        margin = _BEYOND * (high - low) + _ROUNDING * torch.finfo(x.dtype).eps * high.abs()
        centre = torch.cat(arrivals).view(2 * q, *x.shape).mean(0)
        worth[((centre < low - margin) | (centre > high + margin)).any(1)] = torch.nan
    return worth.where(worth.isfinite(), -torch.inf)
