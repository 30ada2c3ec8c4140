"""Why a price changed: the market is changed one cause at a time, and the policy is kept."""

from collections.abc import Iterator
from dataclasses import replace

from nnbsde.errors import InputError
from nnbsde.finance.desk.marking import delay_between, moved_to
from nnbsde.finance.model.contract import Contract, terms_of
from nnbsde.finance.model.contract_structure import remade
from nnbsde.finance.model.walk import contract_in
from nnbsde.finance.terms.market import MarketData
from nnbsde.finance.terms.portfolio.additions import with_only
from nnbsde.nearby.common_noise import CommonNoise, Variant
from nnbsde.nearby.moved_policy import moved_policy
from nnbsde.simulation.estimate import Estimate
from nnbsde.storage.solution_file import SolutionRecord

TIME, CASH, LEFT_OVER = "time", "cash paid", "left over"
ENDED = "trades that ended"
_Step = tuple[str, MarketData, list[int] | None]  # a cause, the market after it, and whom it moves


def explained(record: SolutionRecord, new: Contract, seed: int) -> dict[str, Estimate]:
    """Each cause's part of the change from `record` to `new`.

    What two causes do together goes to the later one. If the policy cannot be priced in one of the
    markets on the way, only the cash is known.
    """
    old = contract_in(record.policy)
    noise = CommonNoise(record.settings, record.settings.n_eval_paths, record.workers(seed))
    variants, causes = [Variant(record.policy)], list[tuple[str, list[int] | None]]()
    if terms_of(new).left_out:
        old = remade(old, with_only(terms_of(old), [each.id for each in terms_of(new).trades]))
    paid = sum(terms_of(new).paid.values()) - sum(terms_of(old).paid.values())
    delay, nothing = delay_between(old, new), Estimate(0.0, 0.0, 0)
    parts = {TIME: nothing, CASH: Estimate(-paid or 0.0, 0.0, 0)}
    if terms_of(new).left_out:
        if (policy := moved_policy(record.policy, old)) is None:
            return {CASH: parts[CASH]}
        parts = {ENDED: nothing} | parts
        variants.append(Variant(policy))
        causes.append((ENDED, None))
    last = MarketData.of(terms_of(old)).stated()
    for cause, market, assets in _steps(old, new):
        parts[cause] = nothing
        if last == (last := market.stated()):
            continue
        try:
            policy = moved_policy(record.policy, moved_to(old, market), delay)
        except InputError:  # as with the new spot below an old dividend
            policy = None
        if policy is None:
            return {CASH: parts[CASH]}
        variants.append(Variant(policy, delay=delay.length))
        causes.append((cause, assets))
    changes = noise.changes(variants, [assets for _, assets in causes])
    parts |= {cause: change for (cause, _), change in zip(causes, changes, strict=True)}
    return parts | {TIME: replace(parts[TIME], value=parts[TIME].value + paid)}


def _steps(old: Contract, new: Contract) -> Iterator[_Step]:
    market, goal = MarketData.of(terms_of(old)), MarketData.of(terms_of(new))
    if goal.valuation_date and terms_of(new).trade_date != goal.valuation_date:
        # The trade's state moves with the date, by the true fixings.
        market = replace(market.on(goal.valuation_date), history=goal.history)
    yield TIME, market, None
    for i, asset in enumerate(goal.assets):
        yield f"spot {asset.name}", (market := market.with_spot(i, asset.spot)), [i]
    for i, asset in enumerate(goal.assets):
        own = {key: getattr(asset, key) for key in ("periods", "surface", "is_relative")}
        yield f"volatility {asset.name}", (market := market.with_asset(i, **own)), [i]
    yield "correlation", (market := replace(market, correlation=goal.correlation)), None
    yield "rates", (market := replace(market, rates=goal.rates)), None
    for i, asset in enumerate(goal.assets):
        if asset.quanto or market.assets[i].quanto:
            yield f"quanto {asset.name}", (market := market.with_asset(i, quanto=asset.quanto)), [i]
    yield "dividends", replace(market, assets=goal.assets), None
