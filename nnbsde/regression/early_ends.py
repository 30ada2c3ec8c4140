"""Finds out how a problem's paths can end early: with zero noise, and on peaks between dates."""

from dataclasses import replace

import torch

from nnbsde.problem.base import defines
from nnbsde.problem.calls import is_users, users_functions
from nnbsde.problem.mixins import is_discontinuous
from nnbsde.problem.plan import Plan
from nnbsde.problem.stopping import Stopping, holder_may_stop
from nnbsde.problem.structure import structure_of
from nnbsde.regression.interface import Regressor
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.estimate import ROUGH_STEPS, TRIAL_PATHS
from nnbsde.simulation.randomization import TrainingPaths


def stopping_for(plan: Plan, regressor: Regressor, paths: TrainingPaths) -> Stopping:
    problem, stopping = plan.problem, Stopping(plan.problem, paths.n_noises)
    if not regressor.refines_stopping:
        return stopping
    has_holder = holder_may_stop(problem, paths.times[:-1], paths.at(0)[0][:1])
    # A subclass's own functions may not bear the one long step that values zero noise.
    is_plain = set(users_functions(problem)) <= {"terminal_reward"}
    if not has_holder and is_plain and structure_of(problem).zero_noise():
        stopping = replace(stopping, sign=plan.sign, has_zero_noise=True)
    # A path that jumps need not touch what it crosses. A driver needs the value along the way.
    is_continuous = regressor.reads_coefficients(problem) or not is_users(problem, "transition")
    is_continuous &= not is_discontinuous(problem)
    if (has_holder or stopping.has_zero_noise) and is_continuous and not defines(problem, "driver"):
        stopping = replace(stopping, crossing=plan.time_scales.stop_crossing)
        return replace(stopping, has_peaks=_has_peaks(stopping, paths))
    return stopping


def _has_peaks(stopping: Stopping, paths: TrainingPaths) -> bool:
    """A peak that none of these few paths comes near hardly matters."""
    workers, last = paths.workers, len(paths.times) - 2
    stream, found = workers.stream(Purpose.PROBE, 7), False
    for index in range(last - 1, -1, -max(1, 2 * last // ROUGH_STEPS)):
        x, a = (part[:TRIAL_PATHS] for part in paths.at(index))
        across = torch.nn.functional.normalize(stream.normal(len(x), paths.n_noises), dim=1)
        dates = paths.times[index], paths.times[index + 1]
        found = found or stopping.ridges(dates, x, a, across, any_angle=True) is not None
    return workers.anywhere(found)
