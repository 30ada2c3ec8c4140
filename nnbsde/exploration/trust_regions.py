"""Sizes the trust region from the controls that a policy uses, so that the box plays no part."""

import torch
from torch import Tensor

from nnbsde.evaluation.trace import Paths
from nnbsde.exploration.constant import FirstGuess
from nnbsde.problem.controls import ControlSet
from nnbsde.problem.plan import Plan
from nnbsde.problem.trust_region import TrustRegion
from nnbsde.simulation.guide import Steering, TrendKind

# Times the farthest that a control strayed from its median. A thousand paths miss the tails, and
# under a heavy-tailed wealth those carry much of the value.
_MARGIN = 8
_GENEROUS = 40  # times a control's scale; in such a box a random control is mostly absurd


def is_generous(box: ControlSet, scale: Tensor) -> Tensor:
    """For each control, (k,)."""
    return (box.high - box.low).to(scale) > _GENEROUS * scale


def first_region(plan: Plan, guess: FirstGuess) -> TrustRegion:
    control, reach = guess.control, _MARGIN / 2 * guess.scale
    low, high = (_admitted(plan, control, control + way * reach, control) for way in (-1, 1))
    return TrustRegion(low, high, [0.0], control[None], control)


def region_around(plan: Plan, used: Paths, before: Steering) -> TrustRegion:
    """With room on both sides of the controls that were `used`."""
    workers, a, earlier = plan.workers, used.controls, before.trust_region
    usual = a.nanmedian(0).values
    usual = workers.mean(usual.where(usual.isfinite(), earlier.usual[0]))  # once all have ended
    centre = usual.median(0).values
    decisions = a.where(a.isfinite(), centre).flatten(0, 1)
    least, most = workers.reduce(decisions.amin(0), "min"), workers.reduce(decisions.amax(0), "max")
    # A quadratic holds far out, and has no ripples for a wider region to expose.
    margin = _MARGIN**2 if before.trend_alone is TrendKind.QUADRATIC else _MARGIN
    reach = margin * torch.maximum(most - centre, centre - least) + before.control_scale
    low = _admitted(plan, least, centre - reach, centre)
    high = _admitted(plan, most, centre + reach, centre)
    return TrustRegion(low, high, used.times[:-1].tolist(), usual, earlier.steady)


def _admitted(plan: Plan, used: Tensor, wanted: Tensor, centre: Tensor) -> Tensor:
    """The end `wanted` (k,) within the box, and short of where the reward is not finite."""
    end, x = plan.problem.controls.project(wanted[None])[0], plan.start(len(wanted))
    # A utility is often infinite at zero, and has no meaning beyond.
    edge = torch.where(end * used < 0, 0.0, end)
    alone = torch.eye(len(end), dtype=torch.bool, device=end.device)
    far, near = (plan.problem.running_reward(0.0, x, e.where(alone, centre)) for e in (end, edge))
    return end.where((far + near).isfinite(), torch.lerp(edge, used, 1 / _MARGIN))
