"""The state's distribution over time, with and without control."""

import torch
from torch import Tensor

from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.problem.check import start_states
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.rollout import Decision, Rollout, brownian

QUANTILES = (0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99)


def state_quantiles(
    policy: FeedbackPolicy, workers: Workers, coordinate: int, n_paths: int
) -> dict[str, Tensor]:
    """`QUANTILES` of one coordinate (quantiles, dates), on common noise. Without control, the
    control is the admissible one nearest to zero."""
    problem, x = policy.task.problem, start_states(policy.task.problem, n_paths, workers)

    def fan(is_controlled: bool) -> Tensor:
        def decide(t: float, end: float, x: Tensor) -> Decision:
            idle = problem.controls_at(t).project(x.new_zeros(1, problem.controls.dim))
            return Decision(policy(t, x) if is_controlled else idle.repeat(len(x), 1))

        noise = brownian(workers.stream(Purpose.DISPLAY), n_paths, policy.task.stopping.n_noises)
        steps = Rollout(problem, policy.times, decide).steps(x, noise)
        columns = [x[:, coordinate], *(step.move.state[:, coordinate].clone() for step in steps)]
        return torch.stack([each.quantile(x.new_tensor(QUANTILES)) for each in columns], 1).cpu()

    return {"without control": fan(False), "with control": fan(True)}
