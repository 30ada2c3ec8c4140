"""Finds the holdings of a problem's instruments that give the best price.

The first solve is unhedged, and the last has the holdings that were found. In between, each round
solves roughly, builds a local model from one forward pass, and steps towards that model's optimum.
Instruments that can be priced exactly make their own search.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nnbsde.diagnostics import Doubt
from nnbsde.errors import InputError, NumericalError
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.result import total_seconds
from nnbsde.jobs.job import Job, Solver, rough
from nnbsde.runtime.monitor import Monitor
from nnbsde.runtime.settings import Settings
from nnbsde.simulation.estimate import STANDARD_ERRORS
from nnbsde.static_hedge.instruments import Instruments, instruments_of
from nnbsde.static_hedge.local_model import LocalModel, Proposal
from nnbsde.storage.solution_file import SolutionRecord
from nnbsde.wrappers.hedged_result import is_far_wider, with_known_price, with_room_for

_MOST_ROUNDS = 8  # of about a fifth of a full solve each
# These are shares of the trade's model risk. A rough solve's own error is about the second.
_SETTLED, _SETBACK = 0.002, 0.03
_CAUTION = 2  # times the gain that is still in sight is added to the bracket
# Of the narrowing. A local model cannot see far along a narrow valley of the price, and
# tried against a grid, rough solves have left about this much.
_UNSEEN = 0.05
_SHARES = 1.0, 0.5, 0.25  # of the holdings that were found, which are tried in turn
_LEAST_AT_RISK = 0.01  # of the model risk; a perfect hedge leaves only rounding to judge against
_MOST_MORE_PATHS = 3  # times those of the unhedged forward pass


def with_static_hedge(solve: Solver, job: Job) -> SolutionRecord:
    """A resumed run finds each solve's finished steps, and so takes the same steps again."""
    if not (instruments := instruments_of(job.problem)):
        return solve(job)
    if job.settings.basis is not None or not job.settings.gives_greeks:
        raise InputError("quotes need a network's gammas; use solver=default, fast or accurate")
    search, started, monitor = _Search(solve, job, instruments), time.perf_counter(), job.monitor
    nothing = [0.0] * len(instruments)
    unhedged = search.solved(nothing, replace(job.settings, tolerance=None), "unhedged")
    first = last = search.model(unhedged.policy)
    monitor.hedge_searched(0.0)
    exact = instruments.exact_holdings(job.sign, first, job.settings, monitor.hedge_searched)
    found = exact or search.by_rough_solves(unhedged.result.value, first)
    quantities, left, known = job.workers.gathered(found)[0]
    monitor.hedge_searched(1.0)
    record, share = search.confirmed(quantities, unhedged, first, is_exact=bool(exact))
    if record is not unhedged:
        last = search.model(record.policy)
        record = with_known_price(known, unhedged.result.value, record) if share == 1 else record

    listed, result = instruments.listed(last.quantities), record.result
    seconds = total_seconds([each.result for each in search.records])
    seconds["backward"] = time.perf_counter() - started - seconds["forward"] - seconds["bracket"]
    record = record.with_result(
        seconds=seconds,
        policy_is_bound=False,  # it bounds the price with these holdings, and not with the best
        quotes=listed,
        hedge_cost=sum(each["cost"] for each in listed),
        unhedged_value=unhedged.result.value,
        unhedged_bracket=unhedged.result.bracket,
        exposure={"unhedged": first.exposure, "hedged": last.exposure},
    )
    left *= _CAUTION
    if not exact or share < 1:
        narrowing = abs(result.value - unhedged.result.value)
        left += _CAUTION * last.proposal().gain + _UNSEEN * narrowing
    if share < 1:
        record = record.adding(Doubt.HEDGE_UNCONFIRMED(share=share))
    left = min(left, first.model_risk)  # no hedge can take off more than the bands cost
    return with_room_for(left, first.model_risk, job.settings.tolerance, record)


class _Search:
    def __init__(self, solve: Solver, job: Job, instruments: Instruments) -> None:
        self._solve, self._job, self._instruments = solve, job, instruments
        self.records: list[SolutionRecord] = []

    def solved(
        self, quantities: Sequence[float], settings: Settings, name: str, **changes: Any
    ) -> SolutionRecord:
        problem = self._instruments.holding(self._job.side, quantities)
        job = replace(self._job, problem=problem, **changes).with_settings(settings)
        self.records.append(self._solve(job.within(name, is_derived=bool(self.records))))
        return self.records[-1]

    def confirmed(
        self,
        quantities: Sequence[float],
        unhedged: SolutionRecord,
        first: LocalModel,
        is_exact: bool,
    ) -> tuple[SolutionRecord, float]:
        """The full solve of the largest share of the `quantities` that it prices, and the share.

        Large holdings can be beyond the fit. The price is convex, so a share of a gain is a gain.
        """
        settings, before = _final(self._job.settings, unhedged), unhedged.result
        if not any(quantities) and settings.tolerance is None:
            return unhedged, 1.0
        least_at_risk = _LEAST_AT_RISK * first.model_risk
        for share in _SHARES:
            held = quantities if share == 1 else first.rounded(share * np.array(quantities))
            name = "hedged" if share == 1 else f"hedged-{share}"
            try:
                hedged = self.solved(held, settings, name, least_at_risk=least_at_risk)
            except NumericalError:
                continue
            is_better = self._job.sign * (hedged.result.value - before.value) < 0
            is_sure = not is_far_wider(hedged.result.bracket, before.bracket, first.model_risk)
            if not any(quantities) or (is_better and (is_sure or is_exact)):
                return hedged, share
            if is_sure:  # there is nothing to gain
                return unhedged, 1.0
        return unhedged, 0.0

    def model(self, policy: FeedbackPolicy) -> LocalModel:
        return self._instruments.local_model(policy, self._job.settings, self._job.workers)

    def proposal(self, model: LocalModel) -> Proposal:
        """The first process's, so that all take the same step to the last digit."""
        return self._job.workers.gathered(model.proposal())[0]

    def by_rough_solves(self, price: float, model: LocalModel) -> Proposal:
        """Takes a share of each step, which halves if the price worsens or the search turns back.

        What it may yet gain is taken to be what its last model promised.
        """
        settings, regressor = rough(self._job.settings), self._job.regressor
        share, proposal = 1.0, self.proposal(model)
        for number in range(1, _MOST_ROUNDS + 2):
            step = np.subtract(proposal.quantities, model.quantities)
            quantities = model.rounded(model.quantities + share * step)
            if share * proposal.gain <= _SETTLED * model.model_risk or number > _MOST_ROUNDS:
                break
            try:
                tried = self.solved(
                    quantities, settings, f"round-{number}", regressor=regressor, monitor=Monitor()
                )
            except NumericalError:  # these holdings are beyond a rough fit
                tried = None
            self._job.monitor.hedge_searched(number / _MOST_ROUNDS)
            stderr = tried.result.policy_stderr if tried else 0
            noise = _SETBACK * model.model_risk + STANDARD_ERRORS * stderr
            if tried is None or self._job.sign * (tried.result.value - price) > noise:
                share /= 2
                continue
            regressor = regressor.started_from(tried.policy.times, tried.policy.fits)
            price, model = tried.result.value, self.model(tried.policy)
            proposal = self.proposal(model)
            ahead = np.subtract(proposal.quantities, quantities) * model.weights() ** 2
            share = share / 2 if ahead @ step < 0 else min(2 * share, 1.0)
        return Proposal(quantities, proposal.gain)


def _final(settings: Settings, unhedged: SolutionRecord) -> Settings:
    """The options' kinks add noise, for which the forward pass may add only so many paths."""
    most = _MOST_MORE_PATHS * unhedged.result.n_eval_paths
    return replace(settings, max_eval_paths=min(settings.max_eval_paths, most))
