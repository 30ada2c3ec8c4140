"""Finds the holdings of a problem's instruments that give the best price.

Each round solves roughly with the present holdings, builds a local model from one forward pass, and
steps to that model's optimum. The first solve and the last are full ones.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from nnbsde.errors import InputError, NumericalError
from nnbsde.evaluation.verdict import range_words
from nnbsde.problem.plan import Plan
from nnbsde.regression.interface import Regressor
from nnbsde.runtime.monitor import Monitor
from nnbsde.runtime.settings import Settings
from nnbsde.static_hedge.instruments import Instruments
from nnbsde.static_hedge.local_model import LocalModel, Proposal
from nnbsde.storage.solution_file import SolutionRecord

Solve = Callable[[Plan, Regressor, Monitor, Path | None], SolutionRecord]

_MOST_ROUNDS = 10  # of about an eighth of a full solve each
# These are shares of the local model's stake.
_REACH, _SETTLED, _SETBACK = 2.0, 0.002, 0.03
_HEDGED_AWAY = 0.002  # of the unhedged stake; with so little left, the trade is as good as matched
_SHRINKAGE = 3  # of the reach, after a step that made the price worse
_CAUTION = 2  # times the gain that the last model still sees is added to the bracket
_UNSETTLED = 0.05  # of the stake; a larger addition warns
_FEWEST_STEPS, _FEWEST_PATHS, _ROUGH_EVAL_PATHS = 16, 1024, 1024


def solved_with_hedge(
    plan: Plan,
    instruments: Instruments,
    regressor: Regressor,
    solve: Solve,
    monitor: Monitor,
    folder: Path | None,
) -> SolutionRecord:
    """A resumed run finds each solve's finished steps, and so takes the same steps again."""
    if plan.settings.basis is not None or not plan.settings.gives_greeks:
        raise InputError("quotes need a network's gammas; use solver=default, fast or accurate")
    search, started = _Search(plan, instruments, regressor, solve, folder), time.perf_counter()
    nothing = [0.0] * len(instruments)
    unhedged = search.solved(nothing, replace(plan.settings, tolerance=None), monitor, "unhedged")
    first = last = search.model(unhedged, plan.settings)
    quantities, record = search.best_from(unhedged, first, monitor), unhedged
    if any(quantities) or plan.settings.tolerance is not None:
        hedged = search.solved(quantities, plan.settings, monitor, "hedged")
        if not any(quantities) or plan.sign * (hedged.result.value - unhedged.result.value) < 0:
            record, last = hedged, search.model(hedged, plan.settings)

    listed, result = instruments.listed(last.quantities), record.result
    seconds = {
        key: sum(each.result.seconds[key] for each in search.records)
        for key in ("forward", "bracket")
    }
    seconds = {"backward": time.perf_counter() - started - sum(seconds.values())} | seconds
    result = replace(
        result,
        seconds=seconds,
        policy_is_bound=False,  # a better hedge may do better than this policy lets this one
        quotes=listed,
        hedge_cost=sum(each["cost"] for each in listed),
        unhedged_value=unhedged.result.value,
        unhedged_bracket=unhedged.result.bracket,
        exposure={"unhedged": first.exposure, "hedged": last.exposure},
    )
    left = _CAUTION * search.proposal(last, _REACH * last.stake).gain
    return _with_room_for(left, left > _UNSETTLED * first.stake, replace(record, result=result))


class _Search:
    def __init__(
        self,
        plan: Plan,
        instruments: Instruments,
        regressor: Regressor,
        solve: Solve,
        folder: Path | None,
    ) -> None:
        self._plan, self._instruments, self._regressor = plan, instruments, regressor
        self._solve, self._folder = solve, folder
        self.records: list[SolutionRecord] = []

    def solved(
        self,
        quantities: Sequence[float],
        settings: Settings,
        monitor: Monitor,
        name: str,
        like: SolutionRecord | None = None,
    ) -> SolutionRecord:
        """Its fits start from those of `like`."""
        problem = self._instruments.holding(self._plan.side, quantities)
        regressor = self._regressor.with_settings(settings)
        regressor = (
            regressor.started_from(like.policy.times, like.policy.fits) if like else regressor
        )
        plan, folder = replace(self._plan, problem=problem, settings=settings), self._folder
        self.records.append(self._solve(plan, regressor, monitor, folder and folder / name))
        return self.records[-1]

    def model(self, record: SolutionRecord, settings: Settings) -> LocalModel:
        return self._instruments.local_model(record.policy, settings, self._plan.workers)

    def proposal(self, model: LocalModel, reach: float) -> Proposal:
        """The first process's, so that all take the same step to the last digit."""
        return self._plan.workers.gathered(model.proposal(reach))[0]

    def best_from(
        self, unhedged: SolutionRecord, model: LocalModel, monitor: Monitor
    ) -> list[float]:
        rough, sign, whole = _rough(self._plan.settings), self._plan.sign, model.stake
        price, reach, latest = unhedged.result.value, _REACH, None
        for number in range(_MOST_ROUNDS + 1):
            step = self.proposal(model, reach * model.stake)
            is_settled = step.gain <= _SETTLED * model.stake or model.stake < _HEDGED_AWAY * whole
            is_last = is_settled or number == _MOST_ROUNDS
            monitor.hedge_round(number, number if is_last else _MOST_ROUNDS, price)
            print(
                "DBG",
                number,
                sign,
                round(price, 4),
                "stake",
                round(model.stake, 4),
                "gain",
                round(step.gain, 4),
                step.quantities[:20],
                round(time.perf_counter() % 1000, 1),
                flush=True,
            )
            if is_last:
                break
            try:
                tried = self.solved(
                    step.quantities, rough, Monitor(), f"hedge-{number + 1}", latest
                )
            except NumericalError:  # these holdings are beyond a rough fit
                reach /= _SHRINKAGE
                continue
            noise = _SETBACK * model.stake + 3 * tried.result.policy_stderr
            if sign * (tried.result.value - price) > noise:
                reach /= _SHRINKAGE
            else:
                price, model, latest = tried.result.value, self.model(tried, rough), tried
        return step.quantities


def _rough(settings: Settings) -> Settings:
    """An error in the holdings costs only its square, so the search can do with coarse solves."""
    return replace(
        settings,
        n_paths=max(settings.n_paths // 2, min(settings.n_paths, _FEWEST_PATHS)),
        n_steps=max(settings.n_steps // 4, min(settings.n_steps, _FEWEST_STEPS)),
        first_iterations=max(settings.first_iterations * 2 // 5, 1),
        n_substeps=min(settings.n_substeps, 2),
        n_eval_paths=min(settings.n_eval_paths, _ROUGH_EVAL_PATHS),
        relative_stderr=0.0,
        relative_step_error=0.0,
        bracket=False,
        tolerance=None,
    )


def _with_room_for(left: float, is_large: bool, record: SolutionRecord) -> SolutionRecord:
    """A better hedge could only narrow the quote, so the bracket gives way at that end alone."""
    result = record.result
    is_upper, warnings = result.side == "upper", list(result.warnings)
    if is_large:
        warnings.append(
            "The search for the hedge has not settled: other quantities may narrow this side by "
            f"up to {left:.3g}. The price holds for those shown. Fewer quotes are easier to search."
        )
    if result.bracket is None or result.bracket_parts is None:
        return replace(record, result=replace(result, warnings=warnings))
    low, high = result.bracket
    ends = [low - left, high] if is_upper else [low, high + left]
    note = (
        f" The {'low' if is_upper else 'high'} end also allows for a better hedge, by an estimate."
    )
    result = replace(
        result,
        bracket=ends,
        bracket_parts=result.bracket_parts | {"hedge": left},
        bracket_note=f"For the quantities shown: {result.bracket_note}{note}",
        warnings=[each.replace(range_words(low, high), range_words(*ends)) for each in warnings],
    )
    return replace(record, result=result)
