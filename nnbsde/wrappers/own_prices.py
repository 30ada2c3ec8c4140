"""What each part of a sum adds to its value, and what it would be worth on its own."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from nnbsde.diagnostics import Diagnostic, Doubt, among
from nnbsde.errors import NnbsdeError
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.groups.policy import policies_by_part, summed_policies
from nnbsde.jobs.by_parts import job_of, settings_for
from nnbsde.jobs.job import Job, Solver, unbracketed
from nnbsde.jobs.separate_jobs import run_separately
from nnbsde.parts.shares import shares
from nnbsde.problem.structure import Part, structure_of, value_on_a_grid
from nnbsde.runtime.settings import Settings
from nnbsde.simulation.estimate import TRIAL_PATHS, Estimate
from nnbsde.spelling import listed
from nnbsde.storage.solution_file import SolutionRecord

_SUBSTEPS, _ITERATIONS = 4, 6
_OWN_STREAMS = 2**16  # past the numbers of the parts within the sum
_Row = dict[str, Any]


def with_own_prices(solve: Solver, alone: Solver, job: Job) -> SolutionRecord:
    """`alone` solves one part."""
    if not (parts := structure_of(job.problem).parts()):
        return solve(job)
    job.regressor.require_movable("a portfolio")
    trades = [part for part in parts if part.weight is not None]
    record, quantities = solve(job), {part.label: part.quantity for part in trades}
    chosen = trades if len(job.problem.controls.free) else []  # or else each is just its share
    own, doubts = _own_prices(alone, chosen, replace(job, precedent=record.policy))
    netted: list[_Row] = [
        {"id": label, "quantity": quantities.get(label), "netted": True}
        | {"share": share.value, "share_stderr": share.stderr}
        for label, share in _by_label(_shares(record.policy, job)).items()
    ]
    unnetted = record.result.trades or []
    _add_up(netted, record.result.value - sum(row["share"] for row in unnetted))
    alone_prices = [_own_price(row, own, job.sign) for row in netted + unnetted]
    rows = [
        row | {"standalone_value": e and e.value, "standalone_stderr": e and e.stderr}
        for row, e in zip(netted + unnetted, alone_prices, strict=True)
    ]
    total = _sum(filter(None, alone_prices)) if all(alone_prices) else None
    return record.adding(*doubts).with_result(
        trades=rows,
        standalone_value=total and total.value,
        standalone_stderr=total and total.stderr,
    )


def _own_prices(
    alone: Solver, parts: Sequence[Part], job: Job
) -> tuple[dict[str, Estimate | None], list[Diagnostic]]:
    """With their quantities, by label. One that fails is None, and is named in a warning."""
    settings = _own_settings(job.settings)
    known, jobs = policies_by_part(job.precedent), []
    for number, part in enumerate(parts, 1):
        own = job_of(part, _OWN_STREAMS + number, job, settings)
        folder = job.within(f"alone-{number}").checkpoint
        jobs.append(replace(own, checkpoint=folder, precedent=known.get(part.key)))

    def progress(done: int, _: int) -> None:
        job.monitor.jobs_done("own prices", done, len(jobs))

    prices, failed, doubtful = [], {}, []
    found = run_separately(partial(priced_alone, alone), jobs, job, progress)
    for part, each in zip(parts, found, strict=True):
        if isinstance(each, NnbsdeError):
            failed[part.label] = Doubt.NO_OWN_PRICE(label=part.label, error=each)
            continue
        value, stderr = part.quantity * each["value"], abs(part.quantity) * each["stderr"]
        prices.append((part.label, Estimate(value, stderr, 0)))
        doubtful += [part.label] * each["is_doubtful"]
    doubts = list(failed.values())
    if doubtful:
        doubts.append(Doubt.OWN_PRICES(labels=listed(doubtful)))
    return {**_by_label(prices), **dict.fromkeys(failed)}, doubts


def _own_settings(settings: Settings) -> Settings:
    """A part's own price is only a yardstick, so it gets the least that a part ever does.

    It starts from that part's fits, which have the right shape at each event already.
    """
    return replace(
        unbracketed(settings_for(0, 1, settings)),
        first_iterations=min(settings.first_iterations, _ITERATIONS),
        n_substeps=min(settings.n_substeps, _SUBSTEPS),
        n_eval_paths=min(settings.n_eval_paths, TRIAL_PATHS),
        relative_step_error=0.0,
    )


def priced_alone(solve: Solver, job: Job) -> dict[str, Any]:
    """On a grid if one serves, and otherwise by a solve."""
    if known := value_on_a_grid(job.problem, job.side):
        return {"value": known[0], "stderr": known[1], "is_doubtful": False}
    record = solve(job)
    figures = {"value": record.result.value, "stderr": record.result.policy_stderr}
    return figures | {"is_doubtful": bool(among(record.diagnostics, Doubt))}


def _own_price(row: _Row, own: dict[str, Estimate | None], sign: float) -> Estimate | None:
    """The whole's policy is open to the part alone too, so the better of the two counts."""
    if row["quantity"] is None:  # options, which hedge only the whole
        return Estimate(0.0, 0.0, 0)
    share = Estimate(row["share"], row["share_stderr"], 0)
    solved = own.get(row["id"], share)
    return solved and max(solved, share, key=lambda each: sign * each.value)


def _shares(policy: FeedbackPolicy, job: Job) -> Iterator[tuple[str, Estimate]]:
    for number, each in enumerate(summed_policies(policy), 1):
        found = shares(each, job.settings, replace(job.workers, group=number))
        yield from zip((part.label for part in each.parts), found, strict=True)


def _sum(estimates: Iterable[Estimate]) -> Estimate:
    values, errors = zip(*((each.value, each.stderr) for each in estimates), strict=True)
    return Estimate(math.fsum(values), math.hypot(*errors), 0)


def _by_label(estimates: Iterable[tuple[str, Estimate]]) -> dict[str, Estimate]:
    found: dict[str, list[Estimate]] = {}
    for label, each in estimates:
        found.setdefault(label, []).append(each)
    return {label: _sum(own) for label, own in found.items()}


def _add_up(rows: Sequence[_Row], total: float) -> None:
    """The shares have their own paths and steps. What they miss goes to the least certain."""
    missed = total - math.fsum(row["share"] for row in rows)
    weights = [row["share_stderr"] + 1e-300 for row in rows]
    for row, weight in zip(rows, weights, strict=True):
        row["share"] += missed * (weight / sum(weights))
