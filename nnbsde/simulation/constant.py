"""The one comparison of constant controls: all on the same noise, which all processes share."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.problem.base import defines
from nnbsde.problem.move import unchecked
from nnbsde.problem.plan import Plan
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.estimate import CHUNK_NUMBERS, PROBE_PATHS, ROUGH_STEPS
from nnbsde.simulation.mixture import NoiseMixture, mixed
from nnbsde.simulation.rollout import Decision, Rollout, TakenStep


class Race(NamedTuple):
    """Some of the m controls are expected to fail, so nothing here need be finite."""

    rewards: Tensor  # (m, paths)
    scores: Tensor  # (m,): their means, signed so that more is better, or else -inf
    states: Tensor  # (dates, m, paths, d), on a few dates from the first to the last


def race(
    plan: Plan,
    controls: Tensor,
    times: Sequence[float],
    n_paths: int = PROBE_PATHS // 4,
    decide: Callable[[float, float, Tensor, Tensor], Decision] | None = None,
    mixture: NoiseMixture | None = None,
) -> Race:
    """`controls` is (m, k). Given a control, a policy's `decide` says when to stop under it."""
    problem, q = plan.problem, plan.size.noise
    distinct, rows = controls.unique(dim=0, return_inverse=True)
    stream, x = plan.workers.stream(Purpose.RACE, shared=True), plan.start(len(distinct) * n_paths)
    # With no fit, y and z are unknown. A driver may still hold the control's cost.
    unknown = (x[:, 0] * 0, x.new_zeros(len(x), q)) if defines(problem, "driver") else None

    def held(t: float, end: float, x: Tensor) -> Decision:
        a = problem.controls_at(t).project(distinct).repeat_interleave(n_paths, 0)
        return decide(t, end, x, a) if decide else Decision(a, driver_arguments=unknown)

    def noise(t: float, end: float) -> Tensor:
        """Its mean and variance are exact, which few paths need."""
        dw = stream.normal(n_paths // 2, q)
        dw = torch.cat([dw, -dw]) * ((end - t) / dw.square().mean(0)).sqrt()
        return dw.repeat(len(distinct), 1)

    n_kept = min(ROUGH_STEPS, math.ceil(2**7 * CHUNK_NUMBERS / x.numel()))
    states, kept = [x], set(times[:: -math.ceil(len(times) / n_kept)])

    def keep(step: TakenStep) -> None:
        states.extend([step.move.state] * (step.end in kept))

    rollout = Rollout(problem, times, held, unchecked)
    drawn = mixed(mixture, noise, n_paths, stream, len(distinct))
    rewards = rollout.rewards(x, drawn, keep).view(-1, n_paths)[rows]
    visited = torch.stack(states).unflatten(1, (-1, n_paths))[:, rows]
    scores = plan.sign * rewards.mean(1)
    is_finite = scores.isfinite() & visited.isfinite().flatten(2).all(2).all(0)
    return Race(rewards, scores.where(is_finite, -torch.inf), visited)
