"""Finds the holdings of a problem's instruments that give the best price.

The first solve is unhedged, and the last has the holdings that were found. In between, each round
solves roughly, builds a local model from one forward pass, and steps towards that model's optimum.
Instruments that can be priced exactly make their own search.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from nnbsde.errors import InputError, NumericalError
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.verdict import range_words
from nnbsde.problem.plan import Plan
from nnbsde.regression.interface import Regressor
from nnbsde.runtime.monitor import Monitor
from nnbsde.runtime.settings import Settings
from nnbsde.static_hedge.instruments import Instruments
from nnbsde.static_hedge.local_model import LocalModel, Proposal
from nnbsde.storage.solution_file import SolutionRecord

Solve = Callable[[Plan, Regressor, Monitor, Path | None], SolutionRecord]

_MOST_ROUNDS = 8  # of about a fifth of a full solve each
# These are shares of the local model's stake. A rough solve's own error is about the second.
_SETTLED, _SETBACK = 0.002, 0.03
_CAUTION = 2  # times the gain that is still in sight is added to the bracket
# Of the narrowing. A local model cannot see far along a narrow valley of the price, and
# tried against a grid, rough solves have left about this much.
_UNSEEN = 0.05
_UNSETTLED = 0.1  # of the unhedged stake; a larger addition warns
_MOST_MORE_PATHS = 3  # times those of the unhedged forward pass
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
    first = last = search.model(unhedged.policy)
    monitor.hedge_searched(0.0)
    exact = instruments.exact_holdings(plan.sign, first, plan.settings, monitor.hedge_searched)
    found = exact or search.by_rough_solves(unhedged.result.value, first, monitor)
    (quantities, left, known), record = plan.workers.gathered(found)[0], unhedged
    monitor.hedge_searched(1.0)
    if any(quantities) or plan.settings.tolerance is not None:
        hedged = search.solved(quantities, _final(plan.settings, unhedged), monitor, "hedged")
        is_better = plan.sign * (hedged.result.value - unhedged.result.value) < 0
        if is_better or exact or not any(quantities):
            record, last = _kept_within(known, hedged), search.model(hedged.policy)

    listed, result = instruments.listed(last.quantities), record.result
    seconds = {
        key: sum(each.result.seconds[key] for each in search.records)
        for key in ("forward", "bracket")
    }
    seconds = {"backward": time.perf_counter() - started - sum(seconds.values())} | seconds
    result = replace(
        result,
        seconds=seconds,
        policy_is_bound=False,  # it bounds the price with these holdings, and not with the best
        quotes=listed,
        hedge_cost=sum(each["cost"] for each in listed),
        unhedged_value=unhedged.result.value,
        unhedged_bracket=unhedged.result.bracket,
        exposure={"unhedged": first.exposure, "hedged": last.exposure},
    )
    left *= _CAUTION
    if not exact:
        narrowing = abs(result.value - unhedged.result.value)
        left += _CAUTION * last.proposal().gain + _UNSEEN * narrowing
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
        like: FeedbackPolicy | None = None,
    ) -> SolutionRecord:
        """Its fits start from those of `like`."""
        problem = self._instruments.holding(self._plan.side, quantities)
        regressor = self._regressor.with_settings(settings)
        regressor = regressor.started_from(like.times, like.fits) if like else regressor
        plan, folder = replace(self._plan, problem=problem, settings=settings), self._folder
        self.records.append(self._solve(plan, regressor, monitor, folder and folder / name))
        return self.records[-1]

    def model(self, policy: FeedbackPolicy) -> LocalModel:
        return self._instruments.local_model(policy, self._plan.settings, self._plan.workers)

    def proposal(self, model: LocalModel) -> Proposal:
        """The first process's, so that all take the same step to the last digit."""
        return self._plan.workers.gathered(model.proposal())[0]

    def by_rough_solves(self, price: float, model: LocalModel, monitor: Monitor) -> Proposal:
        """Takes a share of each step, which halves if the price worsens or the search turns back.

        What it may yet gain is taken to be what its last model promised.
        """
        settings, latest = _rough(self._plan.settings), None
        share, proposal = 1.0, self.proposal(model)
        for number in range(1, _MOST_ROUNDS + 2):
            step = np.subtract(proposal.quantities, model.quantities)
            quantities = model.rounded(model.quantities + share * step)
            if share * proposal.gain <= _SETTLED * model.stake or number > _MOST_ROUNDS:
                break
            try:
                tried = self.solved(quantities, settings, Monitor(), f"round-{number}", latest)
            except NumericalError:  # these holdings are beyond a rough fit
                tried = None
            monitor.hedge_searched(number / _MOST_ROUNDS)
            noise = _SETBACK * model.stake + (3 * tried.result.policy_stderr if tried else 0)
            if tried is None or self._plan.sign * (tried.result.value - price) > noise:
                share /= 2
                continue
            latest, price, model = tried.policy, tried.result.value, self.model(tried.policy)
            proposal = self.proposal(model)
            ahead = np.subtract(proposal.quantities, quantities) * model.weights() ** 2
            share = share / 2 if ahead @ step < 0 else min(2 * share, 1.0)
        return Proposal(quantities, proposal.gain)


def _rough(settings: Settings) -> Settings:
    """Near the best holdings the price changes little, so the search can do with coarse solves."""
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


def _final(settings: Settings, unhedged: SolutionRecord) -> Settings:
    """The options' kinks add noise, for which the forward pass may add only so many paths."""
    most = _MOST_MORE_PATHS * unhedged.result.n_eval_paths
    return replace(settings, max_eval_paths=min(settings.max_eval_paths, most))


def _kept_within(known: tuple[float, float], record: SolutionRecord) -> SolutionRecord:
    """A close hedge is hard to fit. An exact search's own price then corrects the value.

    As always, the value is no worse than what the policy earns.
    """
    result = record.result
    better = max if result.side == "upper" else min
    value = better(float(np.clip(result.value, *known)), result.policy_value)
    return replace(record, result=replace(result, value=value))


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
    unhedged = result.unhedged_bracket or result.bracket  # to hold nothing is a hedge too
    ends = (
        [low - left, min(high, unhedged[1])] if is_upper else [max(low, unhedged[0]), high + left]
    )
    parts = result.bracket_parts | {"hedge": left}
    scale = (ends[1] - ends[0]) / (sum(parts.values()) or 1)
    note = (
        f" The {'low' if is_upper else 'high'} end also allows for a better hedge, by an estimate."
    )
    result = replace(
        result,
        value=float(np.clip(result.value, ends[0], ends[1])),
        bracket=ends,
        bracket_parts={name: part * scale for name, part in parts.items()},
        bracket_note=f"For the quantities shown: {result.bracket_note}{note}",
        warnings=[each.replace(range_words(low, high), range_words(*ends)) for each in warnings],
    )
    return replace(record, result=result)
