"""The best constant control found: what a policy must beat to be worth having."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.errors import NumericalError
from nnbsde.evaluation.forward import Estimate, ForwardPass
from nnbsde.evaluation.policy import Decision, FeedbackPolicy
from nnbsde.evaluation.pricing import policy_pass
from nnbsde.problem.base import decision_times, defines
from nnbsde.problem.check import start_states
from nnbsde.problem.plan import Plan
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.grid import landmark_times

_SEARCH_DATES = 8  # a constant control changes nothing between dates, so a coarse grid ranks it
_SEARCH_NUMBERS = 2**19  # candidates times paths times coordinates
_SHARES = (1.0, 0.5, 0.1)  # of a constant control, tried until its rewards are finite
_MOST_PATHS = 65536  # the baseline is only a yardstick, so it is not given millions of paths


class Baseline(NamedTuple):
    control: list[float]
    estimate: Estimate


def best_constant_control(plan: Plan, policy: FeedbackPolicy, visited: Tensor) -> Baseline:
    """The best of a few candidates. `visited` (m, d) are typical states at the middle date.

    The candidates are compared on common noise. The winner is priced on other paths, so that
    choosing it does not bias its figure.
    """
    problem, workers, times = plan.problem, plan.workers, policy.times
    forward = policy_pass(policy, plan.settings, plan.size.noise)
    if policy.task.stopping.rests:  # to rest is to change the control
        forward = replace(forward, exit=None, peak=None)

    def holding(controls: Tensor) -> ForwardPass:
        def decide(t: float, x: Tensor) -> Decision:
            admissible = problem.controls_at(t).project(controls)
            return policy.decide(t, x, admissible.repeat_interleave(len(x) // len(controls), dim=0))

        return replace(forward, times=times, decide=decide)

    def priced(control: Tensor) -> Baseline:
        n_paths = min(plan.settings.n_eval_paths, _MOST_PATHS)
        estimate = holding(control[None]).estimate(n_paths, workers, Purpose.BASELINE)
        return Baseline(control.tolist(), estimate)

    if span := policy.task.span:
        # Exploration has searched already, but on few paths. A constant amount can ruin a rare one.
        for share in _SHARES if workers.size == 1 else ():  # one process must not fail alone
            with suppress(NumericalError):
                return priced(problem.controls.project(share * span.steady.to(visited)[None])[0])
        return priced(span.steady.to(visited))

    candidates = _candidates(policy, visited, workers)
    winner = candidates[:1]
    if len(candidates) > 1:
        dates = sorted({*times[:: max(1, len(times) // _SEARCH_DATES)], *landmark_times(problem)})
        race = replace(holding(candidates), times=decision_times(problem) or dates)
        if not defines(problem, "driver"):  # the fits are then not needed, and cost the most
            race = replace(race, control_variate=None)
        each = min(8192, max(256, _SEARCH_NUMBERS // (len(candidates) * visited.shape[1])))
        x = start_states(problem, each * len(candidates), workers)
        rewards = race.rewards(x, workers.stream(Purpose.BASELINE_SEARCH), len(candidates))
        scores = policy.task.sign * workers.mean(rewards.view(-1, each).mean(1))
        winner = candidates[scores.argmax()][None]
    return priced(winner[0])


def _candidates(policy: FeedbackPolicy, visited: Tensor, workers: Workers) -> Tensor:
    """The set's landmarks, and the policy's own first, average and most usual choices."""
    problem = policy.task.problem
    low, high = problem.controls.low.to(visited), problem.controls.high.to(visited)
    first = policy(0.0, start_states(problem, 1, workers))[0]
    average = workers.mean(policy(policy.times[len(policy.fits) // 2], visited).mean(0))
    usual = torch.where(average > (low + high) / 2, high, low)
    own = problem.controls.project(torch.stack([first, average, usual]))
    return torch.cat([problem.controls.landmarks().to(own), own]).unique(dim=0)
