"""Prices a solved contract on nearby terms: with its policy kept, or else trained again."""

from dataclasses import replace
from typing import Any

from nnbsde.diagnostics import Diagnostic, Doubt, Note, Retraining
from nnbsde.errors import NumericalError
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.remedy import PART_NAMES
from nnbsde.evaluation.result import Result, total_seconds
from nnbsde.finance.desk.hedging import contract_of
from nnbsde.finance.desk.reference import price_at_centre
from nnbsde.finance.model.contract import Contract, require_plain, terms_of
from nnbsde.finance.model.contract_structure import remade
from nnbsde.finance.model.walk import contract_in
from nnbsde.finance.terms.market import MarketData, trade_of
from nnbsde.finance.terms.market_file import in_market
from nnbsde.finance.terms.times import after_days, nearest_day
from nnbsde.jobs.job import Job, unbracketed
from nnbsde.nearby.moved_policy import NO_DELAY, Delay, has_sound_groups, moved_training
from nnbsde.problem.check import check_problem
from nnbsde.runtime.monitor import current_monitor
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.tensors import rounding
from nnbsde.simulation.estimate import PROBE_PATHS, STANDARD_ERRORS, TRIAL_PATHS
from nnbsde.solution import Solution, record_of
from nnbsde.solver import solve_as_stated
from nnbsde.storage.solution_file import SolutionRecord, Trained

# A policy is kept while the fit's part of its bracket is within this many times the whole width
# that training left, or this share of the side's reserve. The dual sees the old market's value, and
# so overstates the policy's loss about four times.
_MOST_WIDENING, _SHARE_OF_RESERVE = 3, 0.1
_SUBSTEPS, _DUAL_STRIDE, _DUAL_PATHS = 4, 4, 128  # for a kept policy


def require_movable(solution: Solution, purpose: str) -> None:
    """Refuse a solution whose policy, or whose contract, cannot go to another market."""
    contract, record = contract_of(solution), record_of(solution)
    record.require_simulation()
    record.policy.regressor.require_movable(purpose)
    require_plain(contract)


def moved_to(contract: Contract, market: MarketData, **changes: Any) -> Contract:
    """The same trade, with its levels, its state and any options that it holds."""
    terms = terms_of(contract)
    trade = trade_of(terms) | {"quotes": terms.stated.get("quotes")} | changes
    return remade(contract, in_market(trade, market.stated()))


def delay_between(old: Contract, new: Contract) -> Delay:
    """An event is over on its day, even if a span put it a few hours later."""
    if not (old.valuation_date and new.valuation_date):
        return NO_DELAY
    if not (days := (new.valuation_date - old.valuation_date).days):
        return NO_DELAY
    # A portfolio's last trade may have ended.
    length = after_days(days) if terms_of(new).trades else old.horizon - new.horizon
    return Delay(length, max([length, *(t for t in old.event_times if nearest_day(t) <= days)]))


def trained_for(record: SolutionRecord, contract: Contract, seed: int) -> FeedbackPolicy:
    """A policy that is trained again from the record's weights, and hardly priced."""
    job = job_like(record, contract, seed)
    job = job.with_settings(
        replace(unbracketed(job.settings), n_eval_paths=PROBE_PATHS, n_substeps=1)
    )
    return solve_as_stated(replace(job, precedent=record.policy)).policy


def job_like(record: SolutionRecord, contract: Contract, seed: int) -> Job:
    workers, side = record.workers(seed), record.result.side
    # Any substeps that the first solve added are in its settings already.
    settings = replace(record.settings, relative_step_error=0.0)
    regressor = replace(record.policy.regressor, settings=settings)
    memory = regressor.memory_budget(size := check_problem(contract, workers), workers)
    return Job(contract, side, size, settings, workers, memory, current_monitor(), regressor)


def marked(
    record: SolutionRecord, contract: Contract, seed: int, retrain: bool = False
) -> SolutionRecord:
    job = job_like(record, contract, seed)
    delay, settings = delay_between(contract_in(record.policy), contract), job.settings
    trained = moved_training(record, job, delay)

    reason, tried = Retraining.ASKED() if retrain else _obstacle(job, trained), []
    if reason is None:
        quick = job.with_settings(_quick(settings))
        try:
            kept = solve_as_stated(
                replace(quick, trained=trained, is_moved=True, dual_stride=_DUAL_STRIDE)
            )
        except NumericalError:
            reason = Retraining.FAILED()
        else:
            width = record.result.trained_width or _width(record.result) or _noise(record.result)
            if _holds_up(kept, record, width, seed):
                kept = replace(kept, settings=record.settings).with_result(trained_width=width)
                return kept.adding(Note.KEPT())
            reason, tried = Retraining.WIDE(was=width, now=_width(kept.result)), [kept.result]
    anew = solve_as_stated(replace(job, precedent=trained.policy if trained else None))
    anew = anew.with_result(seconds=total_seconds([anew.result, *tried]))
    start = " from its old weights" * bool(trained)
    return anew.adding(Note.RETRAINED(start=start, reason=reason))


def _quick(settings: Settings) -> Settings:
    """It always has a bracket, which alone can tell whether the policy will do."""
    return replace(
        settings,
        n_substeps=min(settings.n_substeps, _SUBSTEPS),
        n_dual_paths=min(settings.n_dual_paths, _DUAL_PATHS),
        relative_stderr=0.0,
        bracket=True,
        tolerance=None,
    )


def _obstacle(job: Job, trained: Trained | None) -> Diagnostic | None:
    """Why the policy cannot be kept, if that is known without pricing it."""
    if trained is None or not has_sound_groups(trained.policy):
        return Retraining.GROUPS()
    x = job.start(1)[0]
    outside = (trained.low.amin(0) - x).maximum(x - trained.high.amax(0))
    return Retraining.OUTSIDE() if (outside > rounding(x.dtype) * x.abs()).any() else None


def _holds_up(kept: SolutionRecord, old: SolutionRecord, trained_width: float, seed: int) -> bool:
    result, tolerance = kept.result, old.settings.tolerance
    if not result.bracket_parts or (tolerance and _width(result) > tolerance * abs(result.value)):
        return False
    if any(each.kind is Doubt.WIDE and not each.group for each in kept.diagnostics):
        return False
    if (fit := result.bracket_parts["fit"]) <= _MOST_WIDENING * trained_width:
        return True
    centre = price_at_centre(kept, TRIAL_PATHS, seed)
    return centre is not None and fit <= _SHARE_OF_RESERVE * abs(result.value - centre.value)


def _width(result: Result) -> float:
    """Without any part for a surface's fit, which no training changes."""
    parts = result.bracket_parts or {}
    return sum(part for name, part in parts.items() if name in PART_NAMES)


def _noise(result: Result) -> float:
    return 2 * STANDARD_ERRORS * result.policy_stderr
