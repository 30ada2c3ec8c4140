"""What each part earns under the whole problem's policy, on fresh paths."""

import torch
from torch import Tensor

from nnbsde.parts.policy import SummedPolicy
from nnbsde.problem.check import start_states
from nnbsde.problem.move import settle
from nnbsde.problem.structure import structure_of
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.estimate import Estimate, Means
from nnbsde.simulation.mixture import mixed
from nnbsde.simulation.rollout import Rollout, TakenStep, brownian

_MOST_PATHS = 2048


def shares(policy: SummedPolicy, settings: Settings, workers: Workers) -> list[Estimate]:
    """Each with its quantity. Its own delta hedge cuts the noise."""
    task, stream = policy.task, workers.stream(Purpose.PARTS)
    n = workers.share(min(settings.n_eval_paths, _MOST_PATHS))
    noise = mixed(task.survey.mixture, brownian(stream, n, task.stopping.n_noises), n, stream)
    rollout, x = (
        Rollout(task.problem, policy.times, policy.decide),
        start_states(task.problem, n, workers),
    )
    means = Means()
    with workers.failing_together():
        means.add(sum((_earned(policy, step) for step in rollout.steps(x, noise)), x.new_zeros(())))
    return means.estimates(workers)


def _earned(policy: SummedPolicy, step: TakenStep) -> Tensor:
    """(parts, n), in float64."""
    t, end, x, a, arrival = step.start, step.end, step.x, step.decision.control, step.move.arrival
    surprise = structure_of(policy.task.problem).surprise(t, x, a, end - t, step.dw, arrival)
    earned, ratio = x.new_zeros(len(policy.parts), len(x)), 1 if step.ratio is None else step.ratio
    for row, part, own in zip(earned, policy.parts, policy.policies, strict=True):
        if t >= part.problem.horizon:
            continue
        jet = own.fit_at(t).jet(states := x[:, part.states])
        move = settle(part.problem, t, end, states, a[:, part.controls], arrival[:, part.states])
        paid = move.reward - (jet.gradient * surprise[:, part.states]).sum(1)
        if end == part.problem.horizon:
            paid = paid + move.weight * part.problem.terminal_reward(move.state)
        weight = x.new_ones(()) if part.weight is None else x[:, part.weight]
        row += torch.where(weight > 0, weight * (ratio * paid - (ratio - 1) * jet.value), 0.0)
        row *= part.quantity
    return step.weight * earned
