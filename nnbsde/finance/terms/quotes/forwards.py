"""`dividend: implied`: the yields under which the forwards agree with put-call parity."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from statistics import median

from nnbsde.errors import FieldError
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.black import forward_price
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.quotes.early_exercise import without_premiums
from nnbsde.finance.terms.quotes.quote import Quote
from nnbsde.finance.terms.reading import Reading

_STRIKES = 5  # nearest the money; their median is safe from a stale quote or two
_ROUNDS = 4  # a premium for early exercise depends on the yields, as do cash dividends
_SLIGHT = 1e-4  # of a forward
_Pair = tuple[Quote, Quote]


def implied_yields(
    quotes: Sequence[Quote],
    asset: Asset,
    rates: RateCurve,
    last_date: float,
    reading: Reading,
    uses_all_expiries: bool = False,
) -> RateCurve:
    """From the `quotes` on this asset that have prices. Any cash dividends are paid besides."""
    field = f"assets.{asset.name}.dividend"
    pairs = _pairs(quotes, asset, rates, math.inf if uses_all_expiries else last_date)
    if not pairs:
        raise FieldError(
            field,
            f": implied needs quotes with the prices of a call and a put on {asset.name} at one "
            "strike and expiry; add some, or give the yield",
        )
    mids = [quote.at_mid() for pair in pairs for quote in pair]
    for _ in range(_ROUNDS):
        forwards = _forwards(without_premiums(mids, asset, rates), rates)
        if min(forwards.values()) <= 0:
            raise FieldError(field, ": the quotes imply a negative forward; check their units")
        asset = _through(forwards, asset, rates)
    average = _average(asset.yields, 0, end := max(forwards))
    if end < last_date:
        reading.doubt(
            "forward",
            f"{field}: calls and puts give forwards only up to {reading.moment(end)}, so their "
            f"average yield of {average:.2%} is used after that.",
        )
    reading.weigh_rate(average, field, "implied", "a yield", "check the spot and the rate")
    return asset.yields


def doubt_forwards(
    quotes: Sequence[Quote], asset: Asset, rates: RateCurve, reading: Reading
) -> None:
    """Of a whole chain no call is chosen with its put, so a wrong forward might not clash."""
    pairs = _pairs(quotes, asset, rates, math.inf)
    mids = without_premiums([quote.at_mid() for pair in pairs for quote in pair], asset, rates)
    for expiry, implied in _forwards(mids, rates).items():
        own = (pair for pair in pairs if pair[0].maturity == expiry)
        spreads = median(sum(q.listed[1] - q.listed[0] for q in pair) for pair in own)
        stated = forward_price(asset, rates, expiry)
        if abs(implied - stated) > spreads / 2 + _SLIGHT * stated:
            reading.doubt(
                "forward",
                f"assets.{asset.name}: the forward to {reading.moment(expiry)} is {stated:.6g}, "
                f"but calls and puts imply {implied:.6g}, so prices that rest on them may be off. "
                "Check the spot, the rate and the dividends, or write dividend: implied.",
            )


def on_dates(yields: RateCurve, dates: Iterable[float]) -> RateCurve:
    """Yields that give the same forwards on these dates, and change on no others.

    A chain has dozens of expiries, and each change would cost the solver a date.
    """
    dates = sorted(t for t in dates if t > 0)
    kept = {dates[-1]}
    for end, _ in yields.periods:
        kept.update(dates[: bisect_right(dates, end)][-1:], dates[bisect_left(dates, end) :][:1])
    *early, (_, last) = ((b, _average(yields, a, b)) for a, b in pairwise([0.0, *sorted(kept)]))
    return RateCurve((*early, (math.inf, last)))


def _pairs(quotes: Sequence[Quote], asset: Asset, rates: RateCurve, last: float) -> list[_Pair]:
    """Calls with their puts, near the money, up to the first expiry from the `last` date on."""
    usable = (q for q in quotes if q.is_two_sided and q.listed[0] <= q.listed[1])
    by_terms = {(q.maturity, q.strike, q.type): q for q in usable}
    by_expiry: dict[float, dict[float, _Pair]] = defaultdict(dict)
    for (expiry, strike, kind), call in by_terms.items():
        if kind == "call" and (put := by_terms.get((expiry, strike, "put"))):
            by_expiry[expiry][strike] = call, put
    found = []
    for expiry, pairs in sorted(by_expiry.items()):
        money = forward_price(asset, rates, expiry)
        nearest = sorted((abs(strike - money), strike) for strike in pairs)[:_STRIKES]
        found += [pairs[strike] for _, strike in nearest]
        if expiry >= last:
            break
    return found


def _forwards(mids: list[Quote], rates: RateCurve) -> dict[float, float]:
    by_expiry = defaultdict(list)
    for call, put in zip(mids[::2], mids[1::2], strict=True):
        gap = (call.bid - put.bid) / rates.discount(0, call.maturity)
        by_expiry[call.maturity].append(call.strike + gap)
    return {expiry: median(found) for expiry, found in by_expiry.items()}


def _through(forwards: dict[float, float], asset: Asset, rates: RateCurve) -> Asset:
    """With one yield up to each forward's expiry, and their average after the last."""
    periods, start = list[tuple[float, float]](), 0.0
    for expiry, price in forwards.items():
        periods.append((expiry, 0.0))
        for _ in range(_ROUNDS):
            reached = forward_price(replace(asset, yields=RateCurve(tuple(periods))), rates, expiry)
            periods[-1] = expiry, periods[-1][1] + math.log(reached / price) / (expiry - start)
        start = expiry
    after = math.inf, _average(RateCurve(tuple(periods)), 0, start)
    return replace(asset, yields=RateCurve((*periods, after)))


def _average(curve: RateCurve, start: float, end: float) -> float:
    return -math.log(curve.discount(start, end)) / (end - start)
