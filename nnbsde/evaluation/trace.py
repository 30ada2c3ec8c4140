"""Whole paths under a policy, where the forward pass keeps only their rewards."""

from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Tensor

from nnbsde.evaluation.forward import ForwardPass
from nnbsde.problem.check import start_states
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.estimate import Estimate, Means
from nnbsde.simulation.rollout import TakenStep


@dataclass(frozen=True)
class Paths:
    """n paths on m dates. A path that has ended keeps its last state, and its controls are NaN."""

    times: Tensor
    """(m,)."""
    states: Tensor
    """(n, m, d), after any impulse."""
    controls: Tensor
    """(n, m - 1, k), each as chosen on its date."""
    is_alive: Tensor
    """(n, m): false once a path has stopped, or has surely been absorbed."""
    rewards: Tensor
    """(n,): each path's whole discounted reward."""


def trace(
    forward: ForwardPass, n_paths: int, workers: Workers, purpose: Purpose, shown: Collection[float]
) -> tuple[Paths, Estimate]:
    """`n_paths` of this process, seen on the dates `shown`, which include the horizon, and the
    mean reward of all processes' paths."""
    states, controls, alive, dates = list[Tensor](), list[Tensor](), list[Tensor](), set(shown)

    def keep(x: Tensor, weight: Tensor) -> None:
        states.append(torch.where(alive[-1][:, None], x, states[-1]) if alive else x)
        alive.append(weight > 0)

    def observe(step: TakenStep) -> None:
        if step.start in dates:
            keep(step.x, step.weight)
            controls.append(step.decision.control.where(alive[-1][:, None], torch.nan))
        if step.end == forward.times[-1]:
            keep(step.move.state, step.final_weight)

    x, means = start_states(forward.problem, n_paths, workers), Means()
    with workers.failing_together():
        means.add(totals := forward.totals(x, workers.stream(purpose), observe))
    seen, chosen, lived = (torch.stack(part, 1) for part in (states, controls, alive))
    times = x.new_tensor([t for t in forward.times if t in dates])
    return Paths(times, seen, chosen, lived, totals[1].to(x)), means.surest(workers)
