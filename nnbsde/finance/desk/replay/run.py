"""Replays one side of a solution, beside a trader who takes the centre of all bands as known."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from nnbsde.errors import ExtrapolationWarning, FieldError
from nnbsde.finance.desk.hedging import contract_of, doubt_greeks, doubt_own_members
from nnbsde.finance.desk.reference import centre_solution
from nnbsde.finance.desk.replay.account import Account, account
from nnbsde.finance.desk.replay.paths import (
    HistoricalPaths,
    date_after,
    laid_out,
    last_day,
    start_days,
    too_short,
)
from nnbsde.finance.desk.replay.rule import TradingRule, read_rule
from nnbsde.finance.desk.replay.trader import Replay, Trader
from nnbsde.finance.model.contract import Contract, terms_of
from nnbsde.finance.model.options.hedged_contract import options_of
from nnbsde.finance.terms.assets import by_asset
from nnbsde.finance.terms.prices.reader import PriceHistory, read_prices, warn_of
from nnbsde.finance.terms.prices.series import day
from nnbsde.finance.terms.times import DAYS_A_YEAR, nearest_day
from nnbsde.runtime.tensors import plain_tensors
from nnbsde.solution import Solution, record_of
from nnbsde.spelling import listed

_DISPERSIONS, _REACH = (0.5, 2), 3  # its range, and the deviations that one unit of it covers
_HESSIAN_NUMBERS = 2**22  # for the starts that are taken at once


def replay(
    solution: Solution,
    prices: Any,
    *,
    every: Any = None,
    cost: Any = 0,
    rebalance: Any = None,
    delta_band: Any = None,
    assets: Mapping[str, str] | None = None,
    first: Any = None,
    last: Any = None,
    adjusted: bool = True,
) -> Replay:
    """Sell at the ask (an upper solution) or buy at the bid (a lower one), and hedge on history.

    `prices` is a file, a DataFrame or a list of them, which is scaled to the trade's spots. The
    trade starts on its first row and, given a span such as "1M", again after `every` such span.
    `assets` maps the trade's names to the history's. See docs/desk/history.md for the rest.
    """
    trading, window = (cost, rebalance, delta_band), (first, last, adjusted)
    return replays([solution], prices, every, trading, assets, window)[0]


@plain_tensors
def replays(
    solutions: Sequence[Solution],
    prices: Any,
    every: Any,
    trading: tuple[Any, Any, Any],
    assets: Any,
    window: tuple[Any, Any, bool],
) -> list[Replay]:
    """Of one run's sides, which share the history and, unless they differ, the reference's fit."""
    contract = contract_of(solutions[0])
    rule, history = (
        read_rule(*trading, terms_of(contract)),
        _history(contract, prices, assets, window),
    )
    for solution in solutions:
        record_of(solution).require_whole_simulation()
        doubt_greeks(solution, 0.0, stacklevel=5)
    doubt_own_members(contract, "replay", stacklevel=5)
    # The sides' options may differ, but their starts must not.
    dates = sorted({t for each in solutions for t in _own_dates(contract_of(each))})
    starts = start_days(history.series, every, dates[-1])
    paths = laid_out(history.series, starts, [asset.spot for asset in contract.assets], dates)
    found, reference, spread = [], None, _dispersion(contract, paths)
    for solution in solutions:
        contract, record = contract_of(solution), record_of(solution)
        if reference is None or solution.result.solved is not None:
            mid = centre_solution(contract, record.settings, record.workers(), dispersion=spread)
            reference = mid, _account(mid, paths, contract, rule)
        found.append(_replayed(solution, *reference, paths, rule, history.notes))
    return found


def _dispersion(contract: Contract, paths: HistoricalPaths) -> float:
    """For a fit that reaches as far as the history, which a model's own paths seldom do."""
    spots = paths.prices("close")
    variances = [asset.variance(0, contract.horizon, 0.5) for asset in contract.assets]
    farthest = abs(np.log(spots / spots[0])).max((0, 1)) / np.sqrt(variances).clip(1e-9)
    return round(float(np.clip(farthest.max() / _REACH, *_DISPERSIONS)), 1)


def _history(contract: Contract, prices: Any, assets: Any, window: Sequence[Any]) -> PriceHistory:
    names = [asset.name for asset in contract.assets]
    if assets is not None and not isinstance(assets, Mapping):
        raise FieldError("assets", f" must map the trade's names to the history's, as {names[0]}=X")
    given = by_asset(assets or {}, names, "assets")
    return read_prices(prices, {n: given.get(i, n) for i, n in enumerate(names)}, *window)


def _replayed(
    solution: Solution,
    mid: Solution,
    other: Account,
    paths: HistoricalPaths,
    rule: TradingRule,
    notes: list[str],
) -> Replay:
    """`other` is the account of the trader who hedges by `mid`."""
    contract, series, starts = contract_of(solution), paths.series, paths.starts
    own = _account(solution, paths, contract, rule)
    latest = paths.times[int(max(own.end.max(), other.end.max()))]
    latest = max([latest, *(options.expiries if (options := options_of(contract)) else ())])
    if (last := starts[-1] + nearest_day(latest)) > last_day(series):
        raise too_short(series, starts[-1], paths.times[-1])
    doubts = [text for each in series for text in each.between(day(starts[0]), day(last)).doubts()]
    doubts += [f"the reference's solve warned: {text}" for text in mid.result.warnings]
    warn_of(doubts, 5)
    side, wider = solution.result.side, record_of(mid).settings.dispersion
    fix = f"; solver.dispersion={wider:g} trains on a wider range"
    fix *= record_of(solution).settings.dispersion < wider
    for fit, each, advice in (f"{side} side", own, fix), ("reference", other, ""):
        if beyond := _extrapolation(contract, fit, each, paths):
            warnings.warn(beyond + advice, ExtrapolationWarning, stacklevel=5)
            doubts.append(beyond + advice)
    sign = record_of(solution).policy.task.sign
    return Replay(
        side,
        list(map(day, starts)),
        _trader(solution, sign, own, paths),
        _trader(mid, sign, other, paths),
        [asset.name for asset in contract.assets],
        np.array(paths.times),
        paths.prices("close").swapaxes(0, 1),
        [*notes, rule.words, *_notes(contract, paths)],
        doubts,
    )


def _own_dates(contract: Contract) -> Sequence[float]:
    """On which anything happens, up to the end of the trade and of its options."""
    expiries = options.expiries if (options := options_of(contract)) else []
    last = max([contract.horizon, *expiries])
    dates = {*contract.event_times, *terms_of(contract).market_dates, *expiries, contract.horizon}
    return sorted(t for t in dates if t <= last)


def _account(
    solution: Solution, paths: HistoricalPaths, banded: Contract, rule: TradingRule
) -> Account:
    record = record_of(solution)
    size = max(_HESSIAN_NUMBERS // record.low.shape[1] ** 2, 1)
    chunks = (paths.some(slice(i, i + size)) for i in range(0, len(paths), size))
    accounts = [account(record, each, banded, rule) for each in chunks]
    return Account(*(torch.cat(own).cpu() for own in zip(*accounts, strict=True)))


def _trader(solution: Solution, sign: float, own: Account, paths: HistoricalPaths) -> Trader:
    discounts = np.array([contract_of(solution).rates.discount(0, t) for t in paths.times])
    gains, costs, held, gaps, outside, end, _ = (each.numpy() for each in own)
    parts = {"inside": gains[:, -1] - gaps - outside, "outside": outside, "gaps": gaps}
    parts = {name: sign * part for name, part in parts.items()} | {"costs": 0 - costs[:, -1]}
    running = (sign * gains - costs) / discounts[end, None]
    return Trader(
        solution.result.value,
        running[:, -1],
        {name: part / discounts[end] + 0.0 for name, part in parts.items()},
        [date_after(start, paths.times[i]) for start, i in zip(paths.starts, end, strict=True)],
        own.is_untrained.any(1).numpy(),
        sign * held,
        running,
    )


def _extrapolation(contract: Contract, fit: str, own: Account, paths: HistoricalPaths) -> str:
    if not len(rows := own.is_untrained.any(1).nonzero()[:, 0].tolist()):
        return ""
    columns = own.is_untrained.any(0).nonzero()[:, 0].tolist()
    return (
        f"history takes {listed([contract.state_names[i] for i in columns])} outside the "
        f"range that the {fit} was trained on, from {len(rows)} of "
        f"{len(paths)} starts: {listed([str(day(paths.starts[i])) for i in rows], 3)}. The hedge "
        "is an extrapolation there"
    )


def _notes(contract: Contract, paths: HistoricalPaths) -> list[str]:
    terms, notes, term = terms_of(contract), [], contract.horizon * DAYS_A_YEAR
    if len(paths) > 1 and np.diff(paths.starts).min() < term:
        apart = int((paths.starts[-1] - paths.starts[0]) // term) + 1
        notes.append(
            f"the {len(paths)} starts overlap, so they are not independent: the history holds only "
            f"{apart} whole term{'s' * (apart > 1)}, and one bad spell counts in many starts"
        )
    scripts = [terms.script, *(trade.terms.script for trade in terms.trades)]
    if any(script.watched or any(each.way for each in script.running) for script in scripts):
        bare = [each.name for each in paths.series if (each.low == each.high).all()]
        notes += [f"with no lows and highs, only closes are watched for {listed(bare)}"] * bool(
            bare
        )
    if any(asset.quanto for asset in contract.assets):
        notes.append("each exchange rate is taken to move as at the centre of its quanto's band")
    return notes
