"""The dual's paths under the policy itself, against which the gain of foresight is measured."""

from collections.abc import Iterator, Sequence
from itertools import islice
from statistics import mean
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.evaluation.dual.residual import DualStep
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.time_step import is_discrete
from nnbsde.problem.impulses import date_reward
from nnbsde.problem.plan import Plan
from nnbsde.runtime.streams import Stream
from nnbsde.simulation.draws import phases
from nnbsde.simulation.mixture import mixed
from nnbsde.simulation.rollout import Rollout, TakenStep, brownian, weighted

# The dual's paths are thinned where each costs more than one state, on this many dates, with this
# many pairs of draws.
_DATES_A_SHARE, _PAIRS_A_SHARE = 256, 8
_FEWEST_PATHS = 32  # for a standard error that means something


class Reference(NamedTuple):
    """The lists have an entry for each step, and hold only the paths that will be searched."""

    start: Tensor  # (kept, d)
    steps: list[DualStep]
    states: list[Tensor]  # (kept, d), at the step's start and after any impulse
    controls: list[Tensor]  # (kept, k)
    spreads: list[Tensor]  # (d,): the states' standard deviation at the step's end
    totals: Tensor  # (n,), in float64: rewards less charges, whose mean is the policy's value
    holding: Tensor  # (n,): what the policy loses by holding its control from date to date
    delay: Tensor  # (2, n): what a holder and an issuer lose by stopping only on these dates


def follow_policy(
    plan: Plan, policy: FeedbackPolicy, times: Sequence[float], n_paths: int, stream: Stream
) -> Reference:
    """This process's paths on the dates `times`. Half of them are kept, as a search costs more."""
    discrete = is_discrete(plan)

    def steps(n: int) -> Iterator[tuple[TakenStep, DualStep]]:
        noise = mixed(policy.task.survey.mixture, brownian(stream, n, plan.size.noise), n, stream)
        taken = Rollout(plan.problem, times, policy.decide).steps(plan.start(n), noise)
        for each, phase in zip(taken, phases(n, stream), strict=False):
            yield each, DualStep.drawn(plan, policy, each, phase, stream, discrete)

    # The first few steps include an event, if events are many enough to matter.
    pairs = mean(len(step.draws.noise) for _, step in islice(steps(_FEWEST_PATHS), 6))
    cost = max(1, pairs / _PAIRS_A_SHARE) * max(1, len(times) / _DATES_A_SHARE)
    cost *= plan.size.state**0.5
    cost *= 4 if policy.task.has_edges else 1  # for more draws, or a search for peaks
    n_kept = max(plan.workers.share(round(n_paths / cost**0.5)), _FEWEST_PATHS)

    totals = policy.blended_value(0.0, plan.start(2 * n_kept)).double()
    found = Reference(
        plan.start(n_kept), [], [], [], [], totals, 0 * totals, 0 * totals.repeat(2, 1)
    )
    weight = torch.ones_like(totals)
    for taken, step in steps(len(totals)):
        x, (a, jet, leaving, peak, *_) = taken.x, taken.decision
        t, impulse = taken.start, taken.decision.impulse
        value = policy.task.stopping.best(t, x, policy.going_on(t, x))
        if impulse:
            earned = impulse.reward + date_reward(plan.problem, t, x) + value
            totals += weighted(weight, earned - policy.blended_value(t, impulse.start))
        if leaving:
            totals += weight * torch.where(leaving.stops, leaving.reward - value, 0.0)
            found.delay.add_(0.0 if discrete else weighted(weight, step.delay_costs(x, a, leaving)))
        totals += weighted(taken.weight, step.mean_outcome(x, a, jet, peak) - value)
        found.holding.add_(weighted(taken.weight, step.holding_cost(x, a, peak)))
        found.steps.append(step.leading(n_kept))
        found.states.append(x[:n_kept].clone())
        found.controls.append(a[:n_kept].clone())
        found.spreads.append(taken.move.state.std(0))
        weight = taken.final_weight
    return found
