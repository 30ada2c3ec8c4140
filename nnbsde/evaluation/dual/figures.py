"""Runs the dual, and pools its figures across the processes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.errors import NumericalError
from nnbsde.evaluation.dual.reference import follow_policy
from nnbsde.evaluation.dual.search import Foresight
from nnbsde.evaluation.forward import Estimate
from nnbsde.evaluation.time_step import is_discrete
from nnbsde.problem.check import require_finite
from nnbsde.problem.plan import Plan
from nnbsde.runtime.monitor import Monitor
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.grid import thinned

_SPARSE_STEPS = 128  # about the best number for one and two assets
# Times the usual draws. On that grid their noise is most of what foresight can still gain from.
_SPARSE_FACTOR = 4
_TRIAL_PATHS = 384  # enough to tell two grids apart


class DualFigures(NamedTuple):
    held: Estimate  # the policy's value on the dual's dates
    unheld: Estimate  # the same, with the cost of holding the control given back
    delay: Estimate  # what whoever stops loses by doing so only on those dates
    gains: list[Estimate]  # of each seer over the policy


def dual_figures(
    plan: Plan, seers: list[Foresight], times: Sequence[float], visited: Tensor, monitor: Monitor
) -> DualFigures | None:
    """None if the problem is not finite on the dual's paths. `visited` (m, d) are typical states.

    Each date gives foresight another error of the fit to gain from, above all just before a kink.
    So a solve with many dates also tries a sparser, even grid. Either gives a valid dual, and the
    one with the smaller gain is taken.
    """
    settings, done = plan.settings, count()
    has_choice = settings.n_steps >= 2 * _SPARSE_STEPS and not is_discrete(plan)
    needs_trial = has_choice and settings.n_dual_paths > _TRIAL_PATHS
    planned = (1 + has_choice) * (1 + needs_trial)

    def run(is_sparse: bool, n_paths: int, is_searched: bool = True) -> DualFigures:
        monitor.dual_passes(next(done), planned)
        changed = replace(
            settings,
            n_dual_paths=n_paths,
            n_pairs=settings.n_pairs * (_SPARSE_FACTOR if is_sparse else 1),
        )
        grid = thinned(plan.problem, times, _SPARSE_STEPS) if is_sparse else times
        return _on_grid(replace(plan, settings=changed), seers, grid, visited, is_searched)

    try:
        found = run(False, _TRIAL_PATHS if needs_trial else settings.n_dual_paths)
        if has_choice:
            sparse = run(True, min(settings.n_dual_paths, _TRIAL_PATHS))
            is_better = sum(g.value for g in sparse.gains) < sum(g.value for g in found.gains)
            if needs_trial:
                found = run(False, settings.n_dual_paths, is_searched=not is_better)
                sparse = run(True, settings.n_dual_paths) if is_better else sparse
            found = found._replace(gains=sparse.gains) if is_better else found
    except _NotFiniteError:
        return None
    monitor.dual_passes(planned, planned)
    return found


class _NotFiniteError(Exception):
    """Raised in every process at once."""


def _on_grid(
    plan: Plan, seers: list[Foresight], times: Sequence[float], visited: Tensor, is_searched: bool
) -> DualFigures:
    workers, discrete = plan.workers, is_discrete(plan)
    stream = workers.stream(Purpose.DUAL, len(times) * plan.settings.n_dual_paths)
    try:
        reference = follow_policy(plan, seers[0].policy, times, discrete, stream)
        totals = reference.totals
        samples = [totals, totals + plan.sign * reference.holding, reference.delay]
        samples += [seer.gains(reference, visited, stream) for seer in seers if is_searched]
        require_finite(torch.cat(samples), "the dual", 0.0)
    except NumericalError:
        samples = []
    if not workers.reduce(workers.tensor(len(samples)), "min"):
        raise _NotFiniteError
    held, unheld, delay, *gains = (_estimate(each, workers) for each in samples)
    return DualFigures(held, unheld, delay, gains)


def _estimate(samples: Tensor, workers: Workers) -> Estimate:
    """The processes may hold different numbers of samples."""
    n, total = workers.reduce(
        torch.stack([torch.ones_like(samples), samples]).sum(1), "sum"
    ).tolist()
    squares = float(workers.reduce((samples - total / n).square().sum(), "sum"))
    return Estimate(total / n, math.sqrt(squares / n / (n - 1)), round(n))
