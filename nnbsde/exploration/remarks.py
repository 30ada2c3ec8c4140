"""What the final policy's own paths show about the controls and the states."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.pricing import policy_pass
from nnbsde.evaluation.trace import Paths, trace
from nnbsde.exploration.spans import pressed_controls, share_on_bounds
from nnbsde.problem.base import control_name, positive_mask, state_name
from nnbsde.problem.controls import Box
from nnbsde.problem.plan import Plan, Remarks
from nnbsde.problem.structure import structure_of
from nnbsde.runtime.streams import Purpose

_PATHS = 256  # enough for a share in whole percents
_MOST_NAMED = 3  # controls, in one remark


class Findings(NamedTuple):
    remarks: Remarks
    confinement: str | None = None  # how the span held the policy back, if it did


def findings(plan: Plan, policy: FeedbackPolicy, lowest: Tensor) -> Findings:
    """`lowest` (dates, d) are the least states of training."""
    if structure_of(plan.problem).own_head():  # a market's control is meant to be on its bounds
        return Findings(plan.remarks)
    forward = replace(policy_pass(policy, plan.settings, plan.size.noise), times=policy.times)
    paths = trace(forward, _PATHS, plan.workers, Purpose.PILOT, policy.times)
    notes, warnings = [*plan.remarks.notes, *_on_bounds(plan, paths)], [*plan.remarks.warnings]
    positive = positive_mask(plan.problem, lowest)
    in_training = positive & (lowest < 0).any(0)
    is_below = (paths.states.flatten(0, 1) < 0).any(0).to(lowest)
    in_use = positive & (plan.workers.reduce(is_below, "max") > 0) & ~in_training
    for index in in_training.nonzero()[:, 0].tolist():
        notes.append(
            f"Steps take {state_name(plan.problem, index)} below zero, though it is among "
            "positive_states, so the network sees it without a logarithm."
        )
    for index in in_use.nonzero()[:, 0].tolist():
        warnings.append(
            f"Steps of the policy take {state_name(plan.problem, index)} below zero, though it is "
            "among positive_states. The fit means nothing there, and perhaps the rewards do not "
            "either. Write a transition that keeps it positive."
        )
    pressed = pressed_controls(plan, span, paths) if (span := policy.task.span) else ()
    if not pressed:
        return Findings(Remarks(notes, warnings))
    confinement = (
        f"the policy wants {_names(plan, pressed)} beyond the range that was searched; the best "
        "control may be far larger, or there may be no finite optimum"
    )
    return Findings(Remarks(notes, warnings), confinement)


def _on_bounds(plan: Plan, paths: Paths) -> list[str]:
    if not isinstance(plan.problem.controls, Box):
        return []
    shares = share_on_bounds(plan, paths)
    if not (bound := (shares > 0.5).nonzero()[:, 0].tolist()):
        return []
    return [
        f"The policy keeps {_names(plan, bound)} on a bound of the Box for "
        f"{float(shares[bound].mean()):.0%} of the time, so the answer depends on that bound."
    ]


def _names(plan: Plan, indices: list[int] | tuple[int, ...]) -> str:
    named = ", ".join(control_name(plan.problem, index) for index in indices[:_MOST_NAMED])
    return named + (f" and {more} more" if (more := len(indices[_MOST_NAMED:])) else "")
