"""The figures of one solve, and what they say about their own error."""

from __future__ import annotations

import math
from dataclasses import dataclass

from nnbsde.evaluation.forward import Estimate

_DISAGREEMENT = 0.01  # of the value's size
_LOSS_TO_BASELINE = 0.002
_POOR_FIT = 0.05  # of the targets' range


@dataclass(frozen=True)
class Result:
    """`regression_value` is the paper's P1, `policy_value` its P2, `value` its mid-estimate.

    If `policy_is_bound`, P2 is the value of an admissible policy: up to its standard error it
    lies below the supremum, or above the infimum.
    """

    side: str
    value: float
    regression_value: float
    policy_value: float
    policy_stderr: float
    policy_is_bound: bool
    n_eval_paths: int
    constant_control: list[float]
    constant_control_value: float
    constant_control_stderr: float
    warnings: list[str]
    seconds: dict[str, float]

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval of `policy_value`."""
        return Estimate(self.policy_value, self.policy_stderr, self.n_eval_paths).interval


def mid_estimate(sign: float, regression_value: float, policy_value: float) -> float:
    """max(P2, (P1 + P2) / 2), mirrored for the lower side."""
    return sign * max(sign * policy_value, sign * (regression_value + policy_value) / 2)


def doubts(
    sign: float, regression_value: float, policy: Estimate, constant: Estimate, spread: float
) -> list[str]:
    """Plain warnings. `spread`, how much the value varies over the paths, stands in for the
    value's size where that is near zero."""
    size, found = max(abs(policy.value), spread), []
    gap = abs(regression_value - policy.value)
    if gap > 3 * policy.stderr + _DISAGREEMENT * size:
        found.append(
            f"P1 and P2 disagree by {gap:.3g}, so the fit is coarse: rely on P2 rather than on "
            "the value, and try solver=accurate."
        )
    loss = sign * (constant.value - policy.value)
    if loss > 3 * math.hypot(policy.stderr, constant.stderr) + _LOSS_TO_BASELINE * size:
        found.append(
            f"The policy loses {loss:.3g} to a constant control, whose value is the better "
            "estimate: try solver=accurate."
        )
    return found


def fit_doubts(held_out_losses: list[float]) -> list[str]:
    """A network too small for the problem misleads P1 and P2 alike, so their gap cannot tell."""
    error = math.sqrt(max(held_out_losses))
    if error <= _POOR_FIT:
        return []
    return [
        f"The network misses its targets by up to {error:.0%} of their range, so the policy may be "
        "far from the best even if P1 and P2 agree. A sum of unrelated parts, such as a book on "
        "many assets, is better solved part by part."
    ]
