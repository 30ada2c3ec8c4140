"""Widens the bracket of a problem whose own coefficients are only a fit, such as to a surface."""

from dataclasses import replace

import torch

from nnbsde.diagnostics import with_moved_bracket
from nnbsde.evaluation.pricing import policy_pass
from nnbsde.jobs.job import Job, Solver
from nnbsde.problem.structure import structure_of
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.estimate import PROBE_PATHS
from nnbsde.simulation.rollout import TakenStep, weighted
from nnbsde.storage.solution_file import SolutionRecord


def with_model_error(solve: Solver, job: Job) -> SolutionRecord:
    """It comes after any refinement, since no setting could make it smaller."""
    record = solve(job)
    bracket, parts = record.result.bracket, record.result.bracket_parts
    if not (bracket and parts and structure_of(job.problem).has_model_error):
        return record
    margin, (floor, ceiling) = _margin(job, record), record.limits
    low, high = max(bracket[0] - margin, floor), min(bracket[1] + margin, ceiling)
    added = (bracket[0] - low) + (high - bracket[1])
    record = replace(record, diagnostics=with_moved_bracket(record.diagnostics, low, high))
    return record.with_result(bracket=[low, high], bracket_parts=parts | {"surface": added})


def _margin(job: Job, record: SolutionRecord) -> float:
    """To first order: the most that it could change the Hamiltonian, along the policy's paths."""
    policy, x = record.policy, job.start(PROBE_PATHS)
    structure, total = structure_of(policy.task.problem), x.new_zeros(len(x), dtype=torch.float64)

    def add(step: TakenStep) -> None:
        jet = step.decision.jet or policy.fit_at(step.start).jet(step.x)
        rate = structure.model_error(step.start, step.x, step.decision.control, jet.curvature)
        total.add_(weighted(step.weight, rate * (step.end - step.start)))

    forward = policy_pass(policy, record.settings, job.size.noise)
    forward = replace(forward, times=policy.times, control_variate=None)
    with job.workers.failing_together():
        forward.totals(x, job.workers.stream(Purpose.RISK), add)
    return float(job.workers.mean(total.mean()))
