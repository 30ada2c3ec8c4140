"""Two figures between which the true value lies: the policy's value, and the dual's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.evaluation.control_variate import control_variate_for
from nnbsde.evaluation.dual.figures import dual_figures
from nnbsde.evaluation.dual.search import Foresight
from nnbsde.evaluation.forward import Estimate
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.pricing import crowding, forward_times, policy_pass, regression_estimate
from nnbsde.evaluation.time_step import Trend, is_discrete
from nnbsde.problem.base import defines
from nnbsde.problem.check import start_states
from nnbsde.problem.plan import Plan
from nnbsde.problem.stopping import holder_may_stop
from nnbsde.runtime.monitor import Monitor
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.grid import refine, thinned

STANDARD_ERRORS = 3  # at each end; chance alone passes that once in about 750 runs
# The constant control's figure is taken just when it is high, so it is a second chance to miss.
_ERRORS_OF_A_RIVAL = 4
# Foresight gains more than any policy could, which covers what a local search leaves unfound. But
# it needs noise. If the totals vary by less than this share of the gain, the gain is up to doubled.
_LEAST_NOISE = 0.1
_ROUNDING = 32  # times the precision's own, which a thousand steps gather at random
# On fewer dates than this, too much of the value would be left to extrapolation.
FEWEST_DATES = 32
_GROWTH_POWER = 0.75  # below 1, so that the dual stays the smaller part of the time
_USUAL_FINE_STEPS = 1024  # with fewer, added paths are cheap and earn the dual less time
_LEAST_RATIO = 4  # between two grids; closer ones would magnify the noise of their difference
_MOST_FINE_PATHS = 2048  # for a pass that only measures the time step's error


class End(NamedTuple):
    """A simulated figure, and three amounts by which the true value may lie beyond it."""

    figure: float
    sampling: float
    time_step: float = 0.0
    fit: float = 0.0

    @property
    def margin(self) -> float:
        return self.sampling + self.time_step + self.fit


@dataclass(frozen=True)
class Bracket:
    low: float
    high: float
    parts: dict[str, float]  # of the width: "sampling", "time_step" and "fit"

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


class NoBracket(NamedTuple):
    reason: str
    is_failure: bool = False


class Evidence(NamedTuple):
    """What the forward passes found."""

    earned: Estimate  # by the policy
    constant: Estimate  # by the best constant control
    is_exact: bool  # whether the steps of those passes are the problem's own, with no error
    limits: tuple[float, float]


def missing_bracket(plan: Plan) -> NoBracket | None:
    """Why this plan has no bracket, if that is known before solving."""
    if not plan.settings.bracket:
        return NoBracket("solver.bracket is false")
    if defines(plan.problem, "driver"):
        return NoBracket("the reward has a driver in y or z")
    return None


def dual_paths(settings: Settings, n_priced: int) -> int:
    """What made the forward pass add paths, up to `n_priced`, makes the dual noisy too."""
    work = min(settings.n_steps * settings.n_substeps / _USUAL_FINE_STEPS, 1)
    growth = max(work * n_priced / settings.n_eval_paths, 1)
    return round(settings.n_dual_paths * growth**_GROWTH_POWER)


def is_game(plan: Plan, times: Sequence[float]) -> bool:
    """Whether the control lowers the value while a holder, who may stop, raises it."""
    return plan.sign < 0 and _may_stop(plan, times[:-1])


def find_bracket(
    plan: Plan, policy: FeedbackPolicy, evidence: Evidence, visited: Tensor, monitor: Monitor
) -> Bracket | NoBracket:
    """`visited` (m, d) are typical training states."""
    if missing := missing_bracket(plan):
        return missing
    times, sign = _dual_times(plan, policy), plan.sign
    # In a game, each player in turn sees the future while the other keeps to the policy.
    game = is_game(plan, times)
    seers = [Foresight(policy, sign, steers=True, stops=policy.task.stopping.sign == sign)]
    seers += [Foresight(policy, 1.0, steers=False, stops=True)] * game
    sized = replace(plan.settings, n_dual_paths=dual_paths(plan.settings, evidence.earned.n_paths))
    found = dual_figures(replace(plan, settings=sized), seers, times, visited, monitor)
    if found is None:
        return NoBracket("the problem's functions are not finite on the dual's paths", True)
    coarse, unheld, delay, gains = found
    if is_discrete(plan):  # the forward pass has measured both, on more paths
        coarse = unheld = evidence.earned

    trend = _trend(plan, policy, times, coarse, evidence.earned)
    if game:
        for_control, for_holder = _by_player(plan, policy, times, trend)
        far = _dual_end(-1, for_control, unheld, gains[0])
        near = _dual_end(1, for_holder, _raised(for_holder.coarse, 1, delay), gains[1])
    else:
        far = _dual_end(sign, trend, _raised(unheld, sign, delay), gains[0])
        near = _policy_end(sign, trend, evidence)
    # A policy that loses to a constant control is too far from the best for one pass of a local
    # search. The gain that the search found is then counted from the constant control.
    constant = evidence.constant
    behind = sign * (constant.value - far.figure) - STANDARD_ERRORS * constant.stderr
    far = far._replace(fit=far.fit + max(behind, 0.0))
    # A fit that promises more than the search found is believed, up to as much again. The search
    # falls short by a share of the gain, so a small gain shows that only the fit's level is off.
    promised = sign * (regression_estimate(plan, policy) - far.figure) - far.margin
    far = far._replace(fit=far.fit + min(max(promised, 0.0), far.fit))
    rounding = _ROUNDING * torch.finfo(plan.workers.dtype).eps * abs(evidence.earned.value)
    near, far = (end._replace(sampling=end.sampling + rounding) for end in (near, far))
    return Bracket.between(*((near, far) if sign > 0 else (far, near)), evidence.limits)


def _dual_times(plan: Plan, policy: FeedbackPolicy) -> Sequence[float]:
    """The training dates, unless those are very few, or crowded by events."""
    if is_discrete(plan):
        return policy.times
    if crowding(policy, plan.settings) > 1:
        return thinned(plan.problem, policy.times, plan.settings.n_steps)
    return refine(policy.times, math.ceil(FEWEST_DATES / len(policy.fits)))


def _trend(
    plan: Plan, policy: FeedbackPolicy, times: Sequence[float], coarse: Estimate, earned: Estimate
) -> Trend:
    """From the dual's dates to the forward pass's, or to finer ones if those are too near."""
    if is_discrete(plan):
        return Trend(earned, earned, math.inf)
    ratio = (len(forward_times(policy, plan.settings)) - 1) / (len(times) - 1)
    if ratio >= _LEAST_RATIO:
        return Trend(coarse, earned, ratio)
    return Trend(coarse, _fine_value(plan, policy, refine(times, _LEAST_RATIO)), _LEAST_RATIO)


def _by_player(
    plan: Plan, policy: FeedbackPolicy, times: Sequence[float], both: Trend
) -> tuple[Trend, Trend]:
    """The control's and the holder's own parts of a trend, in which they would cancel."""
    fine_times = refine(times, _LEAST_RATIO)
    if is_discrete(plan) or not _may_stop(plan, sorted(set(fine_times) - set(times))):
        return both, Trend(both.fine, both.fine, math.inf)
    control_only = _fine_value(plan, policy, fine_times, stop_dates=set(times))
    return Trend(both.coarse, control_only, _LEAST_RATIO), replace(both, coarse=control_only)


def _fine_value(
    plan: Plan, policy: FeedbackPolicy, times: Sequence[float], stop_dates: set[float] | None = None
) -> Estimate:
    forward = policy_pass(policy, plan.settings, plan.size.noise)
    forward = replace(forward, times=times, control_variate=control_variate_for(policy))
    if stop_dates is not None:
        forward = replace(
            forward, exit=lambda t, *rest: policy.exit(t, *rest) if t in stop_dates else None
        )
    n_paths = min(plan.settings.n_eval_paths, _MOST_FINE_PATHS)
    return forward.estimate(n_paths, plan.workers, Purpose.TIME_STEP)


def _raised(figure: Estimate, direction: float, cost: Estimate) -> Estimate:
    """`figure` with a `cost` given back to the player who pushes it in `direction`."""
    value = figure.value + direction * max(cost.value, 0.0)
    return Estimate(value, math.hypot(figure.stderr, cost.stderr), figure.n_paths)


def _dual_end(direction: float, trend: Trend, unheld: Estimate, gain: Estimate) -> End:
    """The policy's value, plus what finer steps would add, plus what foresight gains.

    The second is measured in two ways, and the larger is taken: by the trend, and by `unheld`,
    which is the value on the dual's dates with the cost of acting only on them given back.
    """
    by_holding = direction * (unheld.value - trend.fine.value)
    noise = trend.fine.stderr * math.sqrt(trend.fine.n_paths)
    return End(
        trend.fine.value,
        sampling=STANDARD_ERRORS * math.hypot(max(trend.stderr, unheld.stderr), gain.stderr),
        time_step=max(trend.to_come(direction), by_holding),
        fit=gain.value + max(gain.value - noise / _LEAST_NOISE, 0.0),
    )


def _policy_end(sign: float, trend: Trend, evidence: Evidence) -> End:
    """What some policy is sure to earn."""
    if evidence.is_exact:
        earned, constant = evidence.earned, evidence.constant
        ends = [
            End(earned.value, STANDARD_ERRORS * earned.stderr),
            End(constant.value, _ERRORS_OF_A_RIVAL * constant.stderr),
        ]
        return max(ends, key=lambda end: sign * end.figure - end.margin)
    # The forward pass's own figure is kept inside, even if its grid was not the finest.
    flattery = trend.to_come(-sign) + max(sign * (trend.fine.value - evidence.earned.value), 0.0)
    return End(trend.fine.value, STANDARD_ERRORS * trend.stderr, flattery)


def _may_stop(plan: Plan, times: Sequence[float]) -> bool:
    return holder_may_stop(plan.problem, times, start_states(plan.problem, 1, plan.workers))
