"""Sizes the span of controls from those that a policy uses, so that the box plays no part."""

import torch
from torch import Tensor

from nnbsde.evaluation.trace import Paths
from nnbsde.exploration.constant import FirstGuess
from nnbsde.problem.check import start_states
from nnbsde.problem.plan import Plan
from nnbsde.problem.span import Span
from nnbsde.simulation.guide import Shape, Steering

_FIRST_REACH = 4  # leeways; the first fit has seen no paths under larger controls
# Times the farthest that a control strayed from its median. A thousand paths miss the tails, and
# under a heavy-tailed wealth those carry much of the value.
_MARGIN = 8
_QUADRATIC_MARGIN = 64  # such a fit holds far out, and has no wiggles for a wider span to expose
PRESSED_SHARE = 0.01  # of the time; less comes from the fit's errors at its edge


def first_span(plan: Plan, guess: FirstGuess) -> Span:
    control, reach = guess.control, _FIRST_REACH * guess.leeway
    low, high = (_admitted(plan, control, control + way * reach, control) for way in (-1, 1))
    return Span(low, high, [0.0], control[None], control)


def span_around(plan: Plan, used: Paths, before: Steering) -> Span:
    """A span with room on both sides of the controls that were `used`."""
    workers, a = plan.workers, used.controls
    first = before.span.usual[0]  # stands in once all paths have ended
    usual = a.nanmedian(0).values
    usual = workers.mean(usual.where(usual.isfinite(), first))
    centre = usual.median(0).values
    decisions = a.where(a.isfinite(), centre).flatten(0, 1)
    least, most = workers.reduce(decisions.amin(0), "min"), workers.reduce(decisions.amax(0), "max")
    margin = _QUADRATIC_MARGIN if before.shape is Shape.QUADRATIC else _MARGIN
    reach = margin * torch.maximum(most - centre, centre - least) + before.leeway
    low = _admitted(plan, least, centre - reach, centre)
    high = _admitted(plan, most, centre + reach, centre)
    return Span(low, high, used.times[:-1].tolist(), usual, before.span.steady)


def pressed_controls(plan: Plan, span: Span, used: Paths) -> tuple[int, ...]:
    """Those for which a policy often wants more than the span gives, and the box would allow."""
    box, a = plan.problem.controls, used.controls
    at_low = (a <= span.low) & (span.low > box.low.to(a))
    at_high = (a >= span.high) & (span.high < box.high.to(a))
    shares = _time_share(plan, used, at_low | at_high)
    return tuple((shares > PRESSED_SHARE).nonzero()[:, 0].tolist())


def share_on_bounds(plan: Plan, used: Paths) -> Tensor:
    """For how much (k,) of the time each control that can move is on a bound of the user's own."""
    a = used.controls
    low, high = plan.problem.controls.low.to(a), plan.problem.controls.high.to(a)
    return _time_share(plan, used, ((a <= low) | (a >= high)) & (low < high))


def _time_share(plan: Plan, paths: Paths, holds: Tensor) -> Tensor:
    """For how much (k,) of the paths' lives each control meets `holds` (n, dates, k)."""
    lives = (paths.is_alive[:, :-1] * paths.times.diff())[..., None]
    total = plan.workers.mean(lives.sum())
    return plan.workers.mean((holds * lives).sum((0, 1))) / total.clamp_min(1e-30)


def _admitted(plan: Plan, used: Tensor, wanted: Tensor, centre: Tensor) -> Tensor:
    """The end `wanted` (k,) within the box, and short of where the reward is not finite."""
    problem = plan.problem
    end = problem.controls.project(wanted[None])[0]
    # A utility is often infinite at zero, and has no meaning beyond.
    edge = torch.where(end * used < 0, 0.0, end)
    x = start_states(problem, len(end), plan.workers)
    alone = torch.eye(len(end), dtype=torch.bool, device=end.device)
    is_finite = [
        problem.running_reward(0.0, x, torch.where(alone, e, centre)).isfinite()
        for e in (end, edge)
    ]
    return torch.where(is_finite[0] & is_finite[1], end, torch.lerp(edge, used, 1 / _MARGIN))
