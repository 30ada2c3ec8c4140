"""Two figures between which the true value lies: the policy's value, and the dual's."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.diagnostics import Diagnostic, NoBracket, among
from nnbsde.errors import NumericalError
from nnbsde.evaluation.dual.reference import follow_policy
from nnbsde.evaluation.dual.search import InformationRelaxation
from nnbsde.evaluation.evidence import Evidence
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.pricing import crowding, forward_times, policy_pass
from nnbsde.evaluation.time_step import Convergence, is_discrete
from nnbsde.problem.base import defines
from nnbsde.problem.check import require_finite
from nnbsde.problem.plan import Plan
from nnbsde.problem.stopping import holder_may_stop, issuer_may_call
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.tensors import rounding
from nnbsde.simulation.estimate import STANDARD_ERRORS, TRIAL_PATHS, Estimate, Means
from nnbsde.simulation.grid import even_grid, landmark_times, refine, thinned, thinned_by
from nnbsde.simulation.rollout import Decision

# Foresight gains more than any policy could, which covers what a local search leaves unfound. But
# it needs noise. If the totals vary by less than this share of the gain, the gain is up to doubled.
_LEAST_NOISE = 0.1
# On fewer dates than this, too much of the value would be left to extrapolation.
FEWEST_DATES = 32
_GROWTH_POWER = 0.75  # below 1, so that the dual stays the smaller part of the time
_USUAL_FINE_STEPS = 1024  # with fewer, added paths are cheap and earn the dual less time
_LEAST_RATIO = 4  # between two grids; closer ones would magnify the noise of their difference


class End(NamedTuple):
    """A simulated figure, and three amounts by which the true value may lie beyond it."""

    figure: float
    sampling: float
    time_step: float = 0.0
    fit: float = 0.0

    @property
    def margin(self) -> float:
        return self.sampling + self.time_step + self.fit


class Bracket(NamedTuple):
    low: float
    high: float
    parts: dict[str, float]  # of the width: "sampling", "time_step" and "fit"
    step_error: float = 0.0  # what finer steps are likely to add to the policy's value

    @classmethod
    def between(cls, below: End, above: End, limits: tuple[float, float]) -> "Bracket":
        """`limits` are known bounds on the value, such as zero for a payoff never below it."""
        ends = below.figure - below.margin, above.figure + above.margin
        low, high = (min(max(end, limits[0]), limits[1]) for end in ends)
        parts = {
            "sampling": below.sampling + above.sampling,
            "time_step": below.time_step + above.time_step,
            "fit": max(above.figure - below.figure + below.fit + above.fit, 0.0),
        }
        scale = (high - low) / (sum(parts.values()) or 1)
        return cls(low, high, {name: part * scale for name, part in parts.items()})


def missing_bracket(plan: Plan) -> Diagnostic | None:
    """Why this plan has no bracket, if that is known before solving."""
    if not plan.settings.bracket:
        return NoBracket.SWITCHED_OFF()
    return NoBracket.DRIVER() if defines(plan.problem, "driver") else None


def dual_paths(settings: Settings, n_priced: int) -> int:
    """What made the forward pass add paths, up to `n_priced`, makes the dual noisy too."""
    work = min(settings.n_steps * settings.n_substeps / _USUAL_FINE_STEPS, 1)
    growth = max(work * n_priced / settings.n_eval_paths, 1)
    return round(settings.n_dual_paths * growth**_GROWTH_POWER)


def is_game(plan: Plan, times: Sequence[float]) -> bool:
    """Whether one who may stop is against the control: a holder if it lowers the value, and an
    issuer if it raises it."""
    if plan.sign > 0:
        return issuer_may_call(plan.problem, times[:-1], plan.start(1))
    return _may_stop(plan, times[:-1])


def find_bracket(plan: Plan, policy: FeedbackPolicy, evidence: Evidence) -> Bracket | Diagnostic:
    """The bracket, or why there is none."""
    if missing := next(iter(among(evidence.remarks, NoBracket)), None) or missing_bracket(plan):
        return missing
    times, sign = _dual_times(plan, policy), plan.sign
    # In a game, each side in turn sees the future while the other keeps to the policy.
    game, relaxations = is_game(plan, times), [InformationRelaxation(policy, sign, steers=True)]
    relaxations += [InformationRelaxation(policy, -sign, steers=False)] * game
    try:
        coarse, unheld, delay, call_delay, *gains = _dual_figures(
            plan, relaxations, times, evidence
        )
    except NumericalError:
        return NoBracket.NOT_FINITE()
    if is_discrete(plan):  # the forward pass has measured both, on more paths
        coarse = unheld = evidence.earned

    convergence = _convergence(plan, policy, times, coarse, evidence.earned)
    unheld = _raised(unheld, -1, call_delay) if sign < 0 else unheld
    if game and sign < 0:
        for_control, for_holder = _by_player(plan, policy, times, convergence)
        far = _dual_end(-1, for_control, unheld, gains[0])
        near = _dual_end(1, for_holder, _raised(for_holder.coarse, 1, delay), gains[1])
    else:
        far = _dual_end(sign, convergence, _raised(unheld, sign, delay), gains[0])
        near = _policy_end(sign, convergence, unheld, evidence)
        if game:  # the issuer's own rule can fall short, and so can its dates
            sampling = math.hypot(near.sampling, STANDARD_ERRORS * gains[1].stderr)
            late = near.time_step + max(call_delay.value, 0.0)
            near = near._replace(sampling=sampling, time_step=late, fit=gains[1].value)
    # A policy that loses to a constant control is too far from the best for one pass of a local
    # search. The gain that the search found is then counted from the constant control.
    constant = evidence.constant
    behind = sign * (constant.value - far.figure) - STANDARD_ERRORS * constant.stderr
    # A control that steers may have a little to gain far from the policy's paths, where no local
    # search goes. The fit would have shown any gain that is larger than its own error.
    unseen = max(fit.error for fit in policy.fits) if policy.task.is_steered else 0.0
    far = far._replace(fit=far.fit + max(behind, 0.0) + unseen)
    unresolved = rounding(plan.workers.dtype) * abs(evidence.earned.value)
    near, far = (end._replace(sampling=end.sampling + unresolved) for end in (near, far))
    limits, (least, most) = evidence.limits, policy.task.survey.extremes
    if evidence.is_exact and least < evidence.earned.value < most:  # no policy earns more
        limits = max(limits[0], least - unresolved), min(limits[1], most + unresolved)
    found = Bracket.between(*((near, far) if sign > 0 else (far, near)), limits)
    return found._replace(step_error=convergence.likely_to_come)


def _dual_figures(
    plan: Plan, relaxations: list[InformationRelaxation], times: Sequence[float], evidence: Evidence
) -> list[Estimate]:
    """The four figures of a `Reference`, and then what each relaxation gains over the policy."""
    n_paths = dual_paths(plan.settings, evidence.earned.n_paths)
    stream = plan.workers.stream(Purpose.DUAL)
    plan.monitor.dual_passes(0, 1)
    of_policy, of_gains = Means(), Means()
    with plan.workers.failing_together():
        reference = follow_policy(plan, relaxations[0].policy, times, n_paths, stream)
        totals = reference.totals
        figures = torch.stack([totals, totals + plan.sign * reference.holding, *reference.delay])
        of_policy.add(require_finite(figures, "the dual", 0.0))
        gains = [each.gains(reference, evidence.visited, stream) for each in relaxations]
        of_gains.add(require_finite(torch.stack(gains), "the dual", 0.0))
    plan.monitor.dual_passes(1, 1)
    return of_policy.estimates(plan.workers) + of_gains.estimates(plan.workers)


def _dual_times(plan: Plan, policy: FeedbackPolicy) -> Sequence[float]:
    """The training dates, unless those are very few, or crowded by events, or to be thinned."""
    if is_discrete(plan):
        return policy.times
    if crowding(policy, plan.settings) > 1:
        return thinned(
            policy.times, even_grid(plan, plan.settings.n_steps // plan.dual_stride or 1)
        )
    if (stride := min(plan.dual_stride, len(policy.fits) // FEWEST_DATES)) > 1:
        return thinned_by(stride, policy.times, landmark_times(plan.problem))
    return refine(policy.times, math.ceil(FEWEST_DATES / len(policy.fits)))


def _convergence(
    plan: Plan, policy: FeedbackPolicy, times: Sequence[float], coarse: Estimate, earned: Estimate
) -> Convergence:
    """From the dual's dates to the forward pass's, or to finer ones if those are too near."""
    if is_discrete(plan):
        return Convergence(earned, earned, math.inf)
    ratio = (len(forward_times(policy, plan.settings)) - 1) / (len(times) - 1)
    if ratio >= _LEAST_RATIO:
        return Convergence(coarse, earned, ratio)
    return Convergence(coarse, _fine_value(plan, policy, refine(times, _LEAST_RATIO)), _LEAST_RATIO)


def _by_player(
    plan: Plan, policy: FeedbackPolicy, times: Sequence[float], both: Convergence
) -> tuple[Convergence, Convergence]:
    """The control's and the holder's own parts of a change, in which they would cancel."""
    fine_times = refine(times, _LEAST_RATIO)
    if is_discrete(plan) or not _may_stop(plan, sorted(set(fine_times) - set(times))):
        return both, Convergence(both.fine, both.fine, math.inf)
    control_only = _fine_value(plan, policy, fine_times, stop_dates=set(times))
    return Convergence(both.coarse, control_only, _LEAST_RATIO), replace(both, coarse=control_only)


def _fine_value(
    plan: Plan, policy: FeedbackPolicy, times: Sequence[float], stop_dates: set[float] | None = None
) -> Estimate:
    forward = policy_pass(policy, replace(plan.settings, control_variate=True), plan.size.noise)

    def decide(t: float, end: float, x: Tensor) -> Decision:
        decision = policy.decide(t, end, x)
        return decision if stop_dates is None or t in stop_dates else decision._replace(exit=None)

    forward = replace(forward, times=times, decide=decide)
    n_paths = min(plan.settings.n_eval_paths, 2 * TRIAL_PATHS)
    return forward.estimate(n_paths, plan.workers, Purpose.TIME_STEP)


def _raised(figure: Estimate, direction: float, cost: Estimate) -> Estimate:
    """`figure` with a `cost` given back to the player who pushes it in `direction`."""
    value = figure.value + direction * max(cost.value, 0.0)
    return Estimate(value, math.hypot(figure.stderr, cost.stderr), figure.n_paths)


def _dual_end(direction: float, convergence: Convergence, unheld: Estimate, gain: Estimate) -> End:
    """The policy's value, plus what finer steps would add, plus what foresight gains.

    The second is measured in two ways, and the larger is taken: by extrapolation, and by `unheld`,
    which is the value on the dual's dates with the cost of acting only on them given back.
    """
    by_holding = direction * (unheld.value - convergence.fine.value)
    noise = convergence.fine.stderr * math.sqrt(convergence.fine.n_paths)
    return End(
        convergence.fine.value,
        sampling=STANDARD_ERRORS * math.hypot(max(convergence.stderr, unheld.stderr), gain.stderr),
        time_step=max(convergence.to_come(direction), by_holding),
        fit=gain.value + max(gain.value - noise / _LEAST_NOISE, 0.0),
    )


def _policy_end(sign: float, convergence: Convergence, unheld: Estimate, evidence: Evidence) -> End:
    """What the policy is sure to earn."""
    if evidence.is_exact:
        return End(evidence.earned.value, STANDARD_ERRORS * evidence.earned.stderr)
    # The forward pass's own figure is kept inside, even if its grid was not the finest.
    beyond = max(sign * (convergence.fine.value - evidence.earned.value), 0.0)
    # The cost of holding the control shrinks with the step too, and would mask the scheme's error.
    flattery = (
        max(c.to_come(-sign) for c in (convergence, replace(convergence, coarse=unheld))) + beyond
    )
    return End(convergence.fine.value, STANDARD_ERRORS * convergence.stderr, flattery)


def _may_stop(plan: Plan, times: Sequence[float]) -> bool:
    return holder_may_stop(plan.problem, times, plan.start(1))
