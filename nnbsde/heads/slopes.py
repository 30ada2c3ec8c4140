"""For a smooth objective that is a sum over the controls, each of which has its own slope.

All are searched at once, so the work does not grow with their number.
"""

import torch
from torch import Tensor

from nnbsde.heads.objective import Objective
from nnbsde.problem.controls import ControlSet

_LEVELS, _SECANTS = 5, 2


def slopes_head(objective: Objective, controls: ControlSet) -> Tensor:
    """Each control goes to the highest of its ends and the places where its slope turns."""
    low, high = controls.low.to(objective.x), controls.high.to(objective.x)
    levels = torch.lerp(low, high, torch.linspace(0, 1, _LEVELS).to(low)[:, None])
    points = levels[:, None].expand(-1, len(objective.x), -1)
    slopes = objective.with_slopes(points)[1].nan_to_num()
    before, after = slopes[:-1], slopes[1:]
    # Heights are by the trapezoid rule, in units of half the levels' spacing.
    heights = torch.cat([0 * slopes[:1], (before + after).cumsum(0)])
    tops = heights[:-1] + before.square() / (before - after).clamp_min(1e-30)
    ends = heights[[0, -1]].where(torch.stack([slopes[0] <= 0, slopes[-1] > 0]), -torch.inf)
    tops = tops.where((before > 0) & (after <= 0), -torch.inf)
    best = torch.cat([ends[:1], tops, ends[1:]]).max(0, keepdim=True).indices
    (left, rise), (right, fall) = (
        (points.gather(0, index)[0], slopes.gather(0, index)[0])
        for index in ((best - 1).clamp_min(0), best.clamp_max(_LEVELS - 1))
    )
    a = (left + right) / 2
    for _ in range(_SECANTS):
        slope = objective.with_slope(a)[1].nan_to_num()
        left, rise = a.where(slope > 0, left), slope.where(slope > 0, rise)
        right, fall = right.where(slope > 0, a), fall.where(slope > 0, slope)
        a = torch.lerp(left, right, (rise / (rise - fall)).nan_to_num(0.5).clamp(0, 1))
    return a
