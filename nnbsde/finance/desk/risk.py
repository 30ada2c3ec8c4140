"""Where a contract hurts: what each end of each band costs, and when the trade ends.

Both are means over paths of the worst-case market. To first order the worst case need not be found
again when a band moves. So the price moves by the discounted sum of the Hamiltonian's slope in that
volatility, over the moments at which the market presses against the end that moved.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.pricing import crowding
from nnbsde.finance.desk.hedging import contract_of, doubt_greeks, doubt_plain_paths
from nnbsde.finance.model.contract import Contract, call_times, terms_of
from nnbsde.finance.model.walk import POINT, contract_in, walk_times, worst_walk
from nnbsde.problem.check import start_states
from nnbsde.runtime.settings import count
from nnbsde.runtime.streams import Purpose, Stream
from nnbsde.runtime.tensors import plain_tensors
from nnbsde.simulation.estimate import Estimate, Means
from nnbsde.solution import Solution, record_of

_SUBSTEPS = 4
_CHUNK = 4096  # paths


class BandRisk(NamedTuple):
    """The change in price if the `low` or the `high` end of one `band` rises by one point, 0.01.

    The band holds `until` that time. `low` is None if that end is zero: the price has a kink there.
    Around a surface its ends are offsets, which may be shares of the local volatility.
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
    trade has either. `calls` has the part of each earlier date's chance that is the issuer's call.
    The chances are those of this side's worst-case market, and no forecast.
    """

    side: str
    bands: list[BandRisk]
    endings: dict[float, Estimate]
    ending_between_dates: Estimate | None
    calls: dict[float, Estimate] = field(default_factory=dict)


@plain_tensors
def risk(solution: Solution, *, n_paths: int = 4096, seed: int = 1) -> Risk:
    """A contract's sensitivity to its volatility bands, and its chance of ending on each date.

    The standard errors are those of sampling. The sensitivities also rest on the fitted gamma.
    """
    contract, record = contract_of(solution), record_of(solution)
    n_paths, workers = count(n_paths, "n_paths", 16), record.workers(count(seed, "seed", 0))
    record.require_simulation()
    doubt_greeks(solution, 0.0)
    doubt_plain_paths(solution)
    policy, terms = record.policy, terms_of(contract)
    times = walk_times(policy, max(1, round(_SUBSTEPS / crowding(policy, record.settings))))
    dates, slopes, chances = _ending_dates(contract), Means(), Means()
    for index, size in enumerate(map(len, torch.empty(n_paths, 0).split(_CHUNK))):
        x, stream = start_states(contract, size, workers), workers.stream(Purpose.RISK, index + 1)
        by_band, by_date = _by_path(policy, times, dates, x, stream)
        slopes.add(by_band.T)
        chances.add(by_date.T)

    ends, flat = iter(slopes.estimates(workers)), [a.name for a in terms.assets if not a.surface]
    bands = [
        BandRisk(asset.name, min(until, terms.last_date), (low, high), next(ends), next(ends))
        for asset in contract.assets
        for until, low, high in asset.periods
    ]
    found = chances.estimates(workers)
    on_dates, between, called = found[: len(dates)], found[len(dates)], found[len(dates) + 1 :]
    return Risk(
        solution.result.side,
        [b._replace(low=None) if b.band[0] == 0 and b.asset in flat else b for b in bands],
        dict(zip(dates, on_dates, strict=True)),
        between if terms.script.knock_outs or terms.american else None,
        dict(zip(_call_dates(contract), called, strict=True)),
    )


def _call_dates(contract: Contract) -> list[float]:
    return sorted(call_times(contract))


def _ending_dates(contract: Contract) -> list[float]:
    terms = terms_of(contract)
    dated = (t for event in terms.script.events if event.ends for t in event.dates)
    return sorted({*dated, *terms.exercise_dates, *terms.script.calls, contract.horizon})


def _by_path(
    policy: FeedbackPolicy, times: list[float], dates: list[float], x: Tensor, stream: Stream
) -> tuple[Tensor, Tensor]:
    """Each path's slopes (n, 2 bands), low end first, and when it ends (n, dates + 1 + calls).

    After the dates comes a column for endings between them, and then one for each call.
    """
    contract, columns = contract_in(policy), {t: column for column, t in enumerate(dates)}
    n_bands = sum(len(asset.periods) for asset in contract.assets)
    slopes = x.new_zeros(len(x), n_bands, 2, dtype=torch.float64)
    endings = x.new_zeros(len(x), len(dates) + 1, dtype=torch.float64)
    calls = dict.fromkeys(_call_dates(contract), endings[:, 0].clone())
    for stride, worst in worst_walk(policy, times, x, stream):
        t, end, alive = stride.start, stride.end, stride.alive
        for when, ends in zip((t, None, end), alive[:-1] & ~alive[1:], strict=True):
            endings[:, -1 if when is None else columns.get(when, -1)] += ends
        if t in calls:
            calls[t] = stride.is_called.double()
        slope = worst.slope * (contract.rates.discount(0, t) * (end - t) * POINT)
        wants_more = policy.task.sign * slope > 0
        by_end = torch.stack([~wants_more, wants_more], 2) * slope[..., None]
        slopes[:, _bands_at(contract, t)] += by_end
    return slopes.flatten(1), torch.column_stack([endings, *calls.values()])


def _bands_at(contract: Contract, t: float) -> list[int]:
    """Each asset's band from `t` on, by its place among all bands."""
    places, first = [], 0
    for asset in contract.assets:
        places.append(first + asset.period_at(t))
        first += len(asset.periods)
    return places
