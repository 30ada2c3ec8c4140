"""`horizon = math.inf`: one fit serves all times, and what lies past the last date is added."""

import time
from collections.abc import Callable
from dataclasses import replace

import torch

from nnbsde.diagnostics import Note
from nnbsde.errors import InputError, NumericalError
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.jobs.job import Job, Solver
from nnbsde.problem.endless import cut_off, is_cut_off
from nnbsde.regression.backward import Learned
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.estimate import TRIAL_PATHS, Means
from nnbsde.simulation.grid import refine
from nnbsde.simulation.rollout import Rollout, brownian, weighted
from nnbsde.storage.solution_file import SolutionRecord, Trained

_LARGEST_TAIL = 0.005  # of the rewards' size
_DOUBLINGS = 3  # of the horizon, for a value that grows nearly as fast as it is discounted

Learn = Callable[[Job], tuple[Job, Trained]]


def with_no_horizon(learn: Learn, solve: Solver, job: Job) -> SolutionRecord:
    if not is_cut_off(job.problem):
        return solve(job)
    job = job.with_settings(replace(job.settings, grading=1.0))  # its last date is no kink
    started = time.perf_counter()
    for doubling in range(_DOUBLINGS + 1):
        try:
            trained = job.trained or _stationary(learn(job)[1])
        except NumericalError:
            if not doubling:
                raise
            break  # the states have outgrown their precision
        job = replace(job, problem=trained.policy.task.problem)
        (tail, size), reached = _tail(job, trained.policy), job.problem.horizon
        if job.trained or abs(tail) <= _LARGEST_TAIL * size:
            learning, record = time.perf_counter() - started, solve(replace(job, trained=trained))
            seconds = record.result.seconds | {"backward": learning}
            return _with_tail(record.with_result(seconds=seconds), tail)
        longer = job.within(f"longer-{doubling + 1}", is_derived=True)
        job = replace(longer, problem=cut_off(job.problem, 2 * job.problem.horizon))
    raise InputError(
        f"horizon is infinite, but {abs(tail) / size:.1%} of the value still lies beyond t = "
        f"{reached:.3g}, so it may have no finite value; raise discount_rate, or give a horizon"
    )


def _stationary(trained: Trained) -> Trained:
    """The first date's fit has the most time ahead of it, and has seen the states of all dates."""
    old = trained.policy
    learned = Learned(old.task, old.regressor, old.times, [old.fits[0]] * len(old.fits), old.limits)
    return replace(trained, policy=FeedbackPolicy(learned))


def _tail(job: Job, policy: FeedbackPolicy) -> tuple[float, float]:
    """What the fit adds to the reward where the policy's paths end, and their rewards' size."""
    n, stream = job.workers.share(TRIAL_PATHS), job.workers.stream(Purpose.PILOT, 1)
    rollout, means = Rollout(job.problem, refine(policy.times, 2), policy.decide), Means()
    with job.workers.failing_together():
        for step in rollout.steps(job.start(n), brownian(stream, n, job.size.noise)):
            last = step
        x = last.move.state
        tail = weighted(last.final_weight, policy.value(0.0, x) - job.problem.terminal_reward(x))
        means.add(torch.stack([tail, last.earned.abs() + tail.abs()]))
    tail_value, size = (each.value for each in means.estimates(job.workers))
    return tail_value, size


def _with_tail(record: SolutionRecord, tail: float) -> SolutionRecord:
    """It rests on the fit alone, so the bracket allows for none of it, and for twice as much."""
    result, horizon = record.result, record.policy.times[-1]
    changes = {"value": result.value + tail, "policy_value": result.policy_value + tail}
    record = record.with_result(policy_is_bound=False, **changes)
    if result.bracket and result.bracket_parts:
        ends = [result.bracket[0] + min(2 * tail, 0), result.bracket[1] + max(2 * tail, 0)]
        parts = result.bracket_parts | {"fit": result.bracket_parts["fit"] + 2 * abs(tail)}
        record = record.with_result(bracket=ends, bracket_parts=parts)
    return record.adding(Note.NO_HORIZON(horizon=horizon, tail=tail))
