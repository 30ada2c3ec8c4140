"""Decides how finely the bundled network must resolve the range of the controls.

Over a short step Q is nearly a quadratic in the control. Over a long one, or with a fixed cost or
a threshold, it has kinks and jumps, and a coarse lattice would put the best control elsewhere.
"""

import torch
from torch import Tensor

from nnbsde.regression.q_network.control_features import ControlFeatures, features_for
from nnbsde.regression.q_network.regressor import TrainingBatch
from nnbsde.simulation.estimate import PROBE_PATHS, STANDARD_ERRORS

_DATES_BETWEEN_TRIES = 8  # where the value changes only gradually
_WORTHWHILE = 0.0005  # of the value, if every date gained as much


def needed_detail(batch: TrainingBatch, detail: int) -> int:
    """The later date's `detail`, raised for as long as finer features choose better controls."""
    step, workers = batch.step, batch.step.paths.workers
    if not batch.is_new_shape and step.index % _DATES_BETWEEN_TRIES:
        return detail
    x, controls = step.states[:PROBE_PATHS], step.task.problem.controls_at(step.start)
    while (coarse := features_for(controls, x, detail)).has_finer:
        chosen = [_best(batch, x, each) for each in (coarse, features_for(controls, x, detail + 1))]
        before, after = batch.outcomes(x, torch.stack(chosen)).double()
        gains = step.task.sign * (after - before)
        moments = torch.stack([gains.mean(), gains.var() / len(x), before.abs().median()])
        gain, variance, size = workers.mean(moments).tolist()
        least = _WORTHWHILE * size / (len(step.paths.times) - 1)
        if not gain > max(STANDARD_ERRORS * (variance / workers.size) ** 0.5, least):
            break
        detail += 1
    return detail


def _best(batch: TrainingBatch, x: Tensor, features: ControlFeatures) -> Tensor:
    """The controls (n, k) that these features prefer, from each state's own outcomes."""
    task, coefficients = batch.step.task, batch.coefficients(x, features)[1]
    return task.best_controls(features.combined(x, task.sign * coefficients), batch.step.start)
