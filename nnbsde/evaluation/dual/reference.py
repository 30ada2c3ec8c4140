"""The dual's paths under the policy itself, against which the gain of foresight is measured."""

from collections.abc import Sequence
from itertools import pairwise
from statistics import mean
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.evaluation.dual.cubature import phases
from nnbsde.evaluation.dual.residual import DualStep, weighted
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.problem.check import start_states
from nnbsde.problem.plan import Plan
from nnbsde.runtime.streams import Stream

# The dual's paths are thinned where each costs more than one state, on this many dates, with this
# many pairs of draws for each noise.
_DATES_A_SHARE, _PAIRS_A_SHARE = 256, 4
_NOISES_A_SHARE = 3  # likewise, unless a hedge stands in for the draws along each noise
_EDGE_COST = 4  # of a path that may end within any step: more draws, or a search for peaks
_STEPS_SAMPLED = 6  # which include an event, if events are many enough to matter
_FEWEST_PATHS = 32  # for a standard error that means something
_PATHS_A_SEARCH = 2  # that follow the policy for each that is searched; they cost far less


class Reference(NamedTuple):
    """The lists have an entry for each step, and hold only the paths that will be searched."""

    steps: list[DualStep]
    states: list[Tensor]  # (kept, d), at the step's start
    controls: list[Tensor]  # (kept, k)
    spreads: list[Tensor]  # (d,): the states' standard deviation at the step's end
    totals: Tensor  # (n,), in float64: rewards less charges, whose mean is the policy's value
    holding: Tensor  # (n,): what the policy loses by holding its control from date to date
    delay: Tensor  # (n,): what whoever stops loses by doing so only on these dates


def follow_policy(
    plan: Plan, policy: FeedbackPolicy, times: Sequence[float], is_discrete: bool, stream: Stream
) -> Reference:
    """This process's paths on the dates `times`. It waits for no other, since any may fail."""
    problem, steps, states, controls, spreads = plan.problem, [], [], [], []
    n_kept = _paths_to_search(plan, policy, times, is_discrete, stream)
    x = start_states(problem, _PATHS_A_SEARCH * n_kept, plan.workers)
    totals = policy.blended_value(0.0, x).double()
    weight = torch.ones_like(totals)
    holding, delay = torch.zeros_like(totals), torch.zeros_like(totals)
    for (t, end), phase in zip(pairwise(times), phases(len(x), stream), strict=False):
        value = policy.blended_value(t, x)
        a, jet, _ = policy.decide(t, x)
        peak = policy.peak(t, end, x, a)
        step = DualStep.drawn(plan, policy, (t, end), x, a, phase, stream, is_discrete)
        if leaving := policy.exit(t, x, peak):
            if not is_discrete:
                delay += weighted(weight, step.delay_cost(x, a, leaving))
            totals += weight * torch.where(leaving.stops, leaving.reward - value, 0.0)
            weight = weight * ~leaving.stops
        steps.append(step.leading(n_kept))
        states.append(x[:n_kept].clone())
        controls.append(a[:n_kept].clone())
        holding += weighted(weight, step.holding_cost(x, a, peak))
        q, x, kept = step.outlook(x, [a], jet, peak)
        totals += weighted(weight, q - value)
        weight = weight * kept
        spreads.append(x.std(0))
    return Reference(steps, states, controls, spreads, totals, holding, delay)


def _paths_to_search(
    plan: Plan, policy: FeedbackPolicy, times: Sequence[float], is_discrete: bool, stream: Stream
) -> int:
    """The draws of the first few steps stand for those of all."""
    x = start_states(plan.problem, _FEWEST_PATHS, plan.workers)
    a, phase = policy(0.0, x), next(phases(len(x), stream))
    steps = [
        DualStep.drawn(plan, policy, dates, x, a, phase, stream, is_discrete)
        for dates in pairwise(times[: _STEPS_SAMPLED + 1])
    ]
    pairs = mean(len(step.draws.noise) for step in steps) / plan.size.noise
    cost = plan.size.state**0.5 * max(1, pairs / _PAIRS_A_SHARE)
    cost *= 1 if steps[0].is_hedged else max(1, plan.size.noise / _NOISES_A_SHARE)
    cost *= max(1, len(times) / _DATES_A_SHARE) * (_EDGE_COST if policy.task.has_edges else 1)
    return max(plan.workers.share(round(plan.settings.n_dual_paths / cost**0.5)), _FEWEST_PATHS)
