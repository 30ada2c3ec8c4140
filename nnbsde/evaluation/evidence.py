"""The forward passes of a solve: the policy's, and that of the best constant control beside it."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.diagnostics import Diagnostic
from nnbsde.errors import NumericalError
from nnbsde.evaluation.forward import ForwardPass
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.pricing import policy_pass, price_policy, surest_pass, with_enough_substeps
from nnbsde.evaluation.remarks import remarks_on
from nnbsde.evaluation.time_step import steps_are_exact
from nnbsde.evaluation.trace import trace
from nnbsde.problem.plan import Plan
from nnbsde.problem.trust_region import TrustRegion
from nnbsde.regression.reward_range import NO_LIMITS
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.tensors import rounding
from nnbsde.simulation.constant import race
from nnbsde.simulation.estimate import (
    CHUNK_NUMBERS,
    PROBE_PATHS,
    ROUGH_STEPS,
    STANDARD_ERRORS,
    Estimate,
)
from nnbsde.simulation.grid import even_grid, thinned
from nnbsde.simulation.rollout import Decision

_MOST_PATHS = 65536  # a constant control is only a yardstick, so it is not given millions
_NEGLIGIBLE = 10  # times below the size under other controls, as a bid may be nearly zero
_LEAST_AT_RISK = 0.01  # of a principal that may be lost, however seldom that is


class Evidence(NamedTuple):
    settings: Settings  # as they were used
    visited: Tensor  # (m, d): typical training states at the middle date
    regressed: float  # the backward pass's own estimate
    earned: Estimate  # by the policy
    at_risk: float  # errors are judged against this; a swap's is large beside its value
    constant_control: list[float]
    constant: Estimate  # what that earns
    is_exact: bool  # whether the steps of those passes are the problem's own, with no error
    limits: tuple[float, float]
    remarks: list[Diagnostic]
    is_fit_stale: bool = False  # whether `regressed` is the value of another problem, nearby


def gather_evidence(
    plan: Plan, policy: FeedbackPolicy, lowest: Tensor, x: Tensor, a: Tensor
) -> Evidence:
    """Training's least states (dates, d), and typical states `x` (m, d) and controls `a` (m, k)."""
    workers, times = plan.workers, policy.times
    on_dates = ForwardPass(plan.problem, times, plan.size.noise, policy.decide)
    paths, _ = trace(on_dates, 2 * PROBE_PATHS, workers, Purpose.DISPLAY, times)
    forward = surest_pass(policy, plan.settings, plan.size.noise, workers)
    plan = replace(plan, settings=with_enough_substeps(plan, policy, forward))
    earned = price_policy(plan, policy, forward)
    # The forward pass may have met rewards that training did not.
    (floor, ceiling), margin = policy.limits, STANDARD_ERRORS * earned.stderr
    return Evidence(
        plan.settings,
        x,
        float(policy.value(0.0, plan.start(1))),
        earned,
        max(_at_risk(plan, policy, paths.rewards, earned.value), plan.least_at_risk),
        *best_constant_control(plan, policy, x),
        not policy.task.stopping.has_peaks and steps_are_exact(plan, times, x, a),
        policy.limits if floor - margin <= earned.value <= ceiling + margin else NO_LIMITS,
        remarks_on(plan, policy, paths, lowest),
    )


def _at_risk(plan: Plan, policy: FeedbackPolicy, rewards: Tensor, value: float) -> float:
    """The mean size of the policy's `rewards` (n,), beyond any principal.

    A principal that may be lost, but seldom is, adds to that size but not to their spread.
    """
    survey = policy.task.survey
    if survey.deviation <= rounding(torch.float64) * abs(value):  # nothing is uncertain
        return abs(value)
    size = max(abs(value - survey.principal), survey.largest_size / _NEGLIGIBLE)
    if policy.limits == NO_LIMITS:  # they have both signs. One rare path can inflate their mean.
        size = max(size, min(float(plan.workers.mean(rewards.abs().mean())), survey.size))
    return min(size, max(2 * survey.deviation, _LEAST_AT_RISK * size))


def best_constant_control(
    plan: Plan, policy: FeedbackPolicy, visited: Tensor
) -> tuple[list[float], Estimate]:
    """The winner is priced on other paths than the race's, so that choosing it is no bias."""
    forward = replace(policy_pass(policy, plan.settings, plan.size.noise), times=policy.times)

    def held(control: Tensor, t: float, end: float, x: Tensor) -> Decision:
        a = plan.problem.controls_at(t).project(control[None])
        return policy.decide(t, end, x, a.repeat(len(x), 1))

    def priced(control: Tensor) -> tuple[list[float], Estimate]:
        n_paths, own = min(plan.settings.n_eval_paths, _MOST_PATHS), partial(held, control)
        earned = replace(forward, decide=own).estimate(n_paths, plan.workers, Purpose.BASELINE)
        return control.tolist(), earned

    ranked = _ranked_controls(plan, policy, visited)
    for control in ranked:
        with suppress(NumericalError):  # it ruins a path that is too rare for the race
            return priced(control)
    # Only feedback keeps an unstable state from overflowing.
    return ranked[0].tolist(), Estimate(-plan.sign * math.inf, 0.0, 0)


def _ranked_controls(plan: Plan, policy: FeedbackPolicy, visited: Tensor) -> Tensor:
    """The set's landmarks, and the policy's own first, average and most usual choices."""
    controls, region = plan.problem.controls, policy.task.trust_region
    if isinstance(region, TrustRegion):  # exploration has held the race already
        return controls.project(region.steady.to(visited) * visited.new_tensor([[1], [0.5], [0.1]]))
    low, high = controls.low.to(visited), controls.high.to(visited)
    average = plan.workers.mean(policy(policy.times[len(policy.fits) // 2], visited).mean(0))
    usual = torch.where(average > (low + high) / 2, high, low)
    own = controls.project(torch.stack([policy(0.0, plan.start(1))[0], average, usual]))
    if len(candidates := torch.cat([controls.landmarks().to(own), own]).unique(dim=0)) == 1:
        return candidates
    n_pairs = 2 * CHUNK_NUMBERS // len(candidates) // max(plan.size.state, 4)
    times = thinned(policy.times, even_grid(plan, ROUGH_STEPS // 2))
    n_paths, survey = max(2 * n_pairs, PROBE_PATHS), policy.task.survey
    scores = race(plan, candidates, times, n_paths, policy.decide, survey.mixture).scores
    return candidates[plan.workers.mean(scores).argsort(descending=True)]
