"""Decides how finely the bundled network must resolve the range of the controls.

Over a short step Q is nearly a quadratic in the control. Over a long one, or with a fixed cost or
a threshold, it has kinks and jumps, and a coarse lattice would put the best control elsewhere.
"""

import torch
from torch import Tensor

from nnbsde.regression.q_network.control_features import ControlFeatures, features_for
from nnbsde.regression.q_network.regressor import Lesson

_STATES = 256  # enough to see a gain that matters, at a tenth of the cost of a date
_DATES_BETWEEN_TRIES = 8  # where the value changes only gradually
_WORTHWHILE = 0.0005  # of the value, if every date gained as much
_NOISE = 2.5  # standard errors; a needless refinement costs only time


def needed_detail(lesson: Lesson, detail: int) -> int:
    """The later date's `detail`, raised for as long as finer features choose better controls."""
    step, workers = lesson.step, lesson.step.paths.workers
    if not lesson.is_new_shape and step.index % _DATES_BETWEEN_TRIES:
        return detail
    x, controls = step.states[:_STATES], step.task.problem.controls_at(step.start)
    while (coarse := features_for(controls, x, detail)).has_finer:
        chosen = [
            _best(lesson, x, each) for each in (coarse, features_for(controls, x, detail + 1))
        ]
        before, after = lesson.outcomes(x, torch.stack(chosen)).double()
        gains = step.task.sign * (after - before)
        moments = torch.stack([gains.mean(), gains.var() / len(x), before.abs().median()])
        gain, variance, size = workers.mean(moments).tolist()
        least = _WORTHWHILE * size / (len(step.paths.times) - 1)
        if not gain > max(_NOISE * (variance / workers.size) ** 0.5, least):
            break
        detail += 1
    return detail


def _best(lesson: Lesson, x: Tensor, features: ControlFeatures) -> Tensor:
    """The controls (n, k) that these features prefer, from each state's own outcomes."""
    task = lesson.step.task
    tried = lesson.outcomes(x, features.trials[:, None].expand(-1, len(x), -1))
    coefficients = task.sign * features.interpolator() @ (tried - tried.mean(0))
    return task.best_controls(features.combined(x, coefficients), lesson.step.start)
