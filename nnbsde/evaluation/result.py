"""The figures of one solve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from nnbsde.simulation.estimate import Estimate


@dataclass(frozen=True)
class Result:
    """One side's figures.

    `value` is the figure to quote, and `bracket` is [low, high] around the true value.
    `bracket_parts` splits its width into "sampling", "time_step" and "fit". `bracket_note` says
    which end is proved and which is estimated or, if `bracket` is None, why there is none.

    `regression_value` is the backward pass's own estimate (the paper's P1). `policy_value` is
    what the learned policy earns on fresh paths (P2). If `policy_is_bound`, that policy was
    simulated with no error from the time step: up to its standard error, its value lies below
    the supremum, or above the infimum.

    `warnings` are reasons to doubt the figures. `notes` only tell what the solver decided.

    If a contract has `quotes`, all those figures are for the hedged price. Each of `quotes` then
    has its terms, the `quantity` to buy and its `cost`, which add up to `hedge_cost`. `exposure`
    holds each asset's risk, "unhedged" and "hedged". Without quotes these fields are None.

    Under `solve_for`, `solved` is the parameter's value, and `solved_interval` holds all at which
    the true price could be the target. The other figures are for the value `solved`.

    After `reprice`, `explain` maps each cause to its part of the change in `value`, and
    `explain_stderr` has their standard errors. If the policy was kept, `trained_width` is the width
    that the bracket had when it was trained.

    For a portfolio, each of `trades` has its `share` of `value`, and its own worst case as
    `standalone_value`. The result's `standalone_value` is the sum of those.
    """

    side: str
    value: float
    regression_value: float
    policy_value: float
    policy_stderr: float
    policy_is_bound: bool
    n_eval_paths: int
    constant_control: list[float]
    constant_control_value: float | None  # None if the state overflows under each that was tried
    constant_control_stderr: float
    warnings: list[str]
    seconds: dict[str, float]
    notes: list[str] = field(default_factory=list)
    bracket: list[float] | None = None
    bracket_parts: dict[str, float] | None = None
    bracket_note: str = "it was solved by a release that had none"
    quotes: list[dict[str, Any]] | None = None
    hedge_cost: float | None = None
    unhedged_value: float | None = None
    unhedged_bracket: list[float] | None = None
    exposure: dict[str, dict[str, dict[str, float]]] | None = None
    solved: float | None = None
    solved_interval: list[float] | None = None
    explain: dict[str, float] | None = None
    explain_stderr: dict[str, float] | None = None
    trained_width: float | None = None
    standalone_value: float | None = None
    standalone_stderr: float | None = None
    trades: list[dict[str, Any]] | None = None

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval of `policy_value`."""
        return Estimate(self.policy_value, self.policy_stderr, self.n_eval_paths).interval


def total_seconds(results: Sequence[Result]) -> dict[str, float]:
    return {key: sum(each.seconds[key] for each in results) for key in results[0].seconds}
