"""Where a contract hurts: what each end of each band costs, and when the trade ends.

Both are means over paths of the worst-case market. To first order the worst case need not be found
again when a band moves. So the price moves by the discounted sum of the Hamiltonian's slope in that
volatility, over the moments at which the market presses against the end that moved.
"""

from bisect import bisect_right
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.evaluation.forward import Estimate, ForwardPass
from nnbsde.evaluation.policy import Decision, FeedbackPolicy
from nnbsde.evaluation.pricing import forward_times
from nnbsde.finance.desk.hedging import contract_of, doubt_greeks
from nnbsde.finance.model.contract import Contract, terms_of
from nnbsde.heads.objective import Hamiltonian
from nnbsde.problem.check import start_states
from nnbsde.runtime.settings import count
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.tensors import plain_tensors
from nnbsde.solution import Solution, record_of

_POINT = 0.01  # of volatility, the unit in which a desk counts vega
_MOST_SUBSTEPS = 4  # more change these figures by less than their sampling error
_CHUNK = 4096  # paths


class BandRisk(NamedTuple):
    """The change in price if the `low` or the `high` end of one `band` rises by one point, 0.01.

    The band holds `until` that time. `low` is None if that end is zero: the price has a kink there.
    """

    asset: str
    until: float
    band: tuple[float, float]
    low: Estimate | None
    high: Estimate


@dataclass(frozen=True)
class Risk:
    """`endings` maps each date on which the trade can end, maturity too, to the chance of that.

    `ending_between_dates` is the chance of a continuous knock-out or an American exercise, if the
    trade has either. The chances are those of this side's worst-case market, and no forecast.
    """

    side: str
    bands: list[BandRisk]
    endings: dict[float, Estimate]
    ending_between_dates: Estimate | None


@plain_tensors
def risk(solution: Solution, *, n_paths: int = 4096, seed: int = 1) -> Risk:
    """A contract's sensitivity to its volatility bands, and its chance of ending on each date.

    The standard errors are those of sampling. The sensitivities also rest on the fitted gamma.
    """
    contract, record = contract_of(solution), record_of(solution)
    n_paths, workers = count(n_paths, "n_paths", 16), record.workers(count(seed, "seed", 0))
    record.require_simulation()
    doubt_greeks(solution, 0.0)
    settings = replace(record.settings, n_substeps=min(record.settings.n_substeps, _MOST_SUBSTEPS))
    policy, times = record.policy, forward_times(record.policy, settings)
    dates, slopes, chances = _ending_dates(contract), _Moments(), _Moments()
    for index, size in enumerate(map(len, torch.empty(n_paths, 0).split(_CHUNK))):
        x = start_states(contract, size, workers)
        ledger = _Ledger(contract, policy, times, dates, x)
        forward = ForwardPass(
            contract, times, record.n_noises, ledger.decide, policy.exit, policy.peak
        )
        replace(forward, observe=ledger.observe).rewards(x, workers.stream(Purpose.RISK, index))
        slopes.add(ledger.slopes.flatten(1) * _POINT)
        chances.add(ledger.chances)

    ends = iter(slopes.estimates())
    bands = [
        BandRisk(asset.name, min(until, contract.horizon), (low, high), next(ends), next(ends))
        for asset in contract.assets
        for until, low, high in asset.periods
    ]
    *on_dates, between = chances.estimates()
    terms = terms_of(contract)
    if terms.script.knock_outs and policy.task.stopping.rests:
        on_dates, dates = [], []  # a path that rests is not followed to the barrier
    return Risk(
        solution.result.side,
        [band if band.band[0] else band._replace(low=None) for band in bands],
        dict(zip(dates, on_dates, strict=True)),
        between if dates and (terms.script.knock_outs or terms.exercise_dates is None) else None,
    )


def _ending_dates(contract: Contract) -> list[float]:
    terms = terms_of(contract)
    dated = (t for event in terms.script.events if event.ends for t in event.dates)
    return sorted({*dated, *(terms.exercise_dates or ()), contract.horizon})


class _Ledger:
    """Follows n paths through a forward pass.

    `slopes` is (n, bands, 2), for the low end and the high one. `chances` is (n, dates + 1), and
    its last column is for endings between the dates.
    """

    def __init__(
        self,
        contract: Contract,
        policy: FeedbackPolicy,
        times: list[float],
        dates: list[float],
        x: Tensor,
    ) -> None:
        self._contract, self._policy = contract, policy
        self._steps = {t: end - t for t, end in pairwise(times)}
        self._columns = {t: column for column, t in enumerate(dates)}
        self._band_ends = [[period[0] for period in asset.periods] for asset in contract.assets]
        n_bands = sum(map(len, self._band_ends))
        self.slopes = x.new_zeros(len(x), n_bands, 2, dtype=torch.float64)
        self.chances = x.new_zeros(len(x), len(dates) + 1, dtype=torch.float64)
        self._alive = torch.ones_like(self.chances[:, 0])
        self._decision: Decision

    def decide(self, t: float, x: Tensor) -> Decision:
        self._decision = self._policy.decide(t, x)
        return self._decision

    def observe(self, t: float, x: Tensor, a: Tensor | None, weight: Tensor, _: Tensor) -> None:
        contract, policy = self._contract, self._policy
        alive = weight / contract.rates.discount(0, t) if a is not None else 0 * weight
        has_rested = policy.task.stopping.rests and t not in self._columns
        column = self._columns[contract.horizon] if has_rested else self._columns.get(t, -1)
        self.chances[:, column] += self._alive - alive
        self._alive = alive
        if a is None:
            return
        jet = self._decision.jet or policy.fit_at(t).jet(x)
        slope = Hamiltonian(contract, 1.0, t, x, jet).with_slope(a)[1][:, : contract.n_assets]
        slope = torch.where(weight[:, None] > 0, slope * weight[:, None] * self._steps[t], 0.0)
        wants_more = policy.task.sign * slope > 0
        self.slopes[:, self._bands_at(t)] += (
            torch.stack([~wants_more, wants_more], 2) * slope[..., None]
        )

    def _bands_at(self, t: float) -> list[int]:
        """Each asset's band from `t` on, by its place among all bands."""
        places, first = [], 0
        for ends in self._band_ends:
            places.append(first + min(bisect_right(ends, t), len(ends) - 1))
            first += len(ends)
        return places


class _Moments:
    """The means of some columns, gathered a chunk of rows at a time."""

    def __init__(self) -> None:
        self._n_rows, self._sums = 0, list[Tensor]()

    def add(self, rows: Tensor) -> None:
        self._n_rows += len(rows)
        self._sums.append(torch.stack([rows.sum(0), rows.square().sum(0)]))

    def estimates(self) -> list[Estimate]:
        n = self._n_rows
        means, squares = torch.stack(self._sums).sum(0) / n
        errors = ((squares - means**2).clamp_min(0) / (n - 1)).sqrt()
        return [Estimate(*each, n) for each in zip(means.tolist(), errors.tolist(), strict=True)]
