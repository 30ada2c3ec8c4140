"""Gives a fit more work where it has fallen behind steered paths."""

import math

from nnbsde.regression.gauss_newton import training_size
from nnbsde.regression.interface import Step
from nnbsde.regression.network.new_shape import STALLED_FIT, from_random
from nnbsde.regression.network.targets import Targets
from nnbsde.regression.network.training import Effort, Trained, trained_from
from nnbsde.regression.network.value_network import ValueNetwork
from nnbsde.runtime.settings import Settings

_CATCHING_UP = Effort(max_iterations=12, patience=2)
_MUST_LEAVE = 0.7  # of the error, at most; a smaller gain is noise that was fitted
_MOST_RESTARTS = 16  # in one pass, since each takes as long as dozens of dates
_MOST_DRIFT = 2  # of the states since the units were placed: a factor, or standard deviations


def kept_up(step: Step, fit: Trained, targets: Targets, settings: Settings) -> Trained:
    """`fit`, or a better one if it has fallen behind paths that a guide steers.

    Such paths may be a narrow bundle that moves and spreads from date to date. Units that were
    placed for one date are then of no use some dates earlier.
    """

    def better(rival: Trained) -> Trained:
        new, old = (_held_out_error(step, each, targets) for each in (rival, fit))
        return rival if new < _MUST_LEAVE * old else fit

    if fit.losses.curve[-1] > STALLED_FIT**2:
        fit = better(trained_from(fit, step, targets, _CATCHING_UP))
    is_due = step.index % max(len(step.paths.times) // _MOST_RESTARTS, 1) == 0
    if is_due and fit.losses.curve[-1] > STALLED_FIT**2 and _has_moved(step, fit.network):
        return better(from_random(step, fit.network.rank, targets, settings))
    return fit


def _has_moved(step: Step, network: ValueNetwork) -> bool:
    here = step.paths.region_of(step.states)
    ratio, shift = here.spread / network.spread, (here.centre - network.centre) / network.spread
    return bool(((ratio.log().abs() > math.log(_MOST_DRIFT)) | (shift.abs() > _MOST_DRIFT)).any())


def _held_out_error(step: Step, fit: Trained, targets: Targets) -> float:
    """In the value's own units, in which fits of different scales compare."""
    size = training_size(len(step.states))
    errors = fit.network(step.states[size:]) - targets.values[size:]
    return float(step.paths.workers.mean(errors.abs().mean()))
