"""What a policy's own paths show about the controls and the states."""

from collections.abc import Sequence

from torch import Tensor

from nnbsde.diagnostics import Diagnostic, Doubt, NoBracket, Note
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.trace import Paths
from nnbsde.problem.base import control_name, positive_mask, state_name
from nnbsde.problem.controls import Box
from nnbsde.problem.plan import Plan
from nnbsde.problem.stopping import holder_may_stop
from nnbsde.problem.structure import structure_of
from nnbsde.spelling import listed

OFTEN = 0.01  # of the time; less comes from the fit's errors at its edge


def remarks_on(
    plan: Plan, policy: FeedbackPolicy, paths: Paths, lowest: Tensor
) -> list[Diagnostic]:
    """`lowest` (dates, d) are the least states of training."""
    problem, found = plan.problem, []
    if structure_of(problem).own_head():  # a market's control is meant to be on its bounds
        return []
    if plan.sign < 0 and holder_may_stop(problem, policy.times[:-1], plan.start(1)):
        found.append(Note.STOPS_AGAINST())
    shares = share_on_bounds(plan, paths)
    if isinstance(problem.controls, Box) and (bound := _indices(shares > 0.5)):
        found.append(Note.ON_BOUND(controls=_names(plan, bound), share=float(shares[bound].mean())))
    positive, in_training = positive_mask(problem, lowest), (lowest < 0).any(0)
    in_use = plan.workers.reduce(paths.states.amin((0, 1)), "min") < 0
    for index in _indices(positive & (in_training | in_use)):
        kind = Note.NO_LOGARITHM if in_training[index] else Doubt.BELOW_ZERO
        found.append(kind(state=state_name(problem, index)))
    if pressed := pressed_controls(plan, policy, paths):
        found.append(NoBracket.CONFINED(controls=_names(plan, pressed)))
    return found


def pressed_controls(plan: Plan, policy: FeedbackPolicy, paths: Paths) -> list[int]:
    """Those for which the policy often wants more than its trust region gives."""
    is_held = policy.task.trust_region.holds_back(plan.problem.controls, paths.controls)
    return _indices(_time_share(plan, paths, is_held) > OFTEN)


def share_on_bounds(plan: Plan, paths: Paths) -> Tensor:
    """For how much (k,) of the time each control that can move is on a bound of the user's own."""
    a = paths.controls
    low, high = plan.problem.controls.low.to(a), plan.problem.controls.high.to(a)
    return _time_share(plan, paths, ((a <= low) | (a >= high)) & (low < high))


def _time_share(plan: Plan, paths: Paths, holds: Tensor) -> Tensor:
    lives = (paths.is_alive[:, :-1] * paths.times.diff())[..., None]
    total = plan.workers.mean(lives.sum())
    return plan.workers.mean((holds * lives).sum((0, 1))) / total.clamp_min(1e-30)


def _indices(holds: Tensor) -> list[int]:
    return holds.nonzero()[:, 0].tolist()


def _names(plan: Plan, indices: Sequence[int]) -> str:
    return listed([control_name(plan.problem, index) for index in indices], 3)
