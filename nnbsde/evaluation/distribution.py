"""The state's distribution over time, with and without control."""

from itertools import pairwise

import torch
from torch import Tensor

from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.problem.check import check_problem, start_states
from nnbsde.problem.move import advance
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers

QUANTILES = (0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99)


def state_quantiles(
    policy: FeedbackPolicy, workers: Workers, coordinate: int, n_paths: int
) -> dict[str, Tensor]:
    """`QUANTILES` of one coordinate (quantiles, dates), on common noise. Without control, the
    control rests at the admissible point nearest to zero."""
    problem = policy.task.problem
    size = check_problem(problem, workers)

    def resting(t: float, x: Tensor) -> Tensor:
        return problem.controls_at(t).project(x.new_zeros(1, size.control)).repeat(len(x), 1)

    fans = {}
    for name, control in (("without control", resting), ("with control", policy)):
        stream, x = workers.stream(Purpose.DISPLAY), start_states(problem, n_paths, workers)
        levels = x.new_tensor(QUANTILES)
        columns = [x[:, coordinate].quantile(levels)]
        for t, end in pairwise(policy.times):
            dw = stream.normal(n_paths, size.noise) * (end - t) ** 0.5
            x = advance(problem, t, end, x, control(t, x), dw).state
            columns.append(x[:, coordinate].quantile(levels))
        fans[name] = torch.stack(columns, 1).cpu()
    return fans
