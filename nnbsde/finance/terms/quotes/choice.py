"""Chooses, from a whole chain on one asset, the few quotes that matter to a trade."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, zip_longest
from typing import TypeVar

import numpy as np

from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.black import forward_price
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.quotes.landmarks import Landmark
from nnbsde.finance.terms.quotes.quote import Quote

_Item = TypeVar("_Item")

MOST_ON_AN_ASSET = 24
_MOST_EXPIRIES, _MOST_LEVELS = 4, 6
# In standard deviations, and in order of merit. A narrow spread follows a jump closely, and a wide
# one costs less to deal, so the search is offered several widths.
_AROUND_A_LEVEL = (0, 1 / 4, -1 / 4, 1 / 16, -1 / 16, 1 / 8, -1 / 8, 1 / 2, -1 / 2, 1 / 32, -1 / 32)
_ACROSS_THE_SMILE = (0, -1, 1, -0.5, 0.5, -1.5, 1.5, -0.25, 0.25, -0.75, 0.75, -1.25, 1.25)

_Wish = tuple[float, str]
"""A strike, and why it is wanted."""


def expiries_for(
    listed: Sequence[float], landmarks: Mapping[float, list[Landmark]]
) -> dict[float, list[Landmark]]:
    """The `listed` expiries on either side of the trade's last date, and some that are nearest its
    other dates, spread over its life. The one that is nearest the last date comes first."""

    def nearest(t: float, among: Sequence[float]) -> float:
        return min(among, key=lambda expiry: abs(expiry - t))

    last = max(landmarks)
    before, after = [t for t in listed if t <= last], [t for t in listed if t >= last]
    chosen = sorted({*sorted(before)[-1:], *sorted(after)[:1]}, key=lambda t: abs(t - last))
    around_the_last = list(chosen)
    others = sorted({nearest(t, listed) for t in landmarks}.difference(chosen))
    count = min(_MOST_EXPIRIES - len(chosen), len(others))
    chosen += [others[int((i + 0.5) * len(others) / count)] for i in range(count)]
    found: dict[float, list[Landmark]] = {expiry: [] for expiry in chosen}
    for t, own in landmarks.items():
        for expiry in around_the_last if t == last else [nearest(t, chosen)]:
            found[expiry] += own
    return found


def chosen_quotes(
    quotes: Sequence[Quote],
    expiries: Mapping[float, list[Landmark]],
    count: int,
    asset: Asset,
    rates: RateCurve,
) -> list[Quote]:
    """The expiries take turns to choose, and the first has two turns."""
    turns = [
        _at_expiry([q for q in quotes if q.maturity == expiry], own, asset, rates)
        for expiry, own in expiries.items()
    ]
    return _in_turn(turns[0], *turns)[:count]


def _at_expiry(
    quotes: list[Quote], landmarks: list[Landmark], asset: Asset, rates: RateCurve
) -> Iterator[Quote]:
    """By parity a call and a put hedge alike. The one out of the money has the narrower spread."""
    expiry, is_plain = quotes[0].maturity, any(not quote.is_digital for quote in quotes)
    forward = forward_price(asset, rates, expiry)

    def merit(quote: Quote) -> tuple[bool, bool, float]:
        is_out = (quote.type == "call") == (quote.strike >= forward)
        return is_out, quote.is_two_sided, quote.listed[0] - quote.listed[1]

    best = {q.strike: q for q in sorted(quotes, key=merit) if q.is_digital != is_plain}
    strikes, taken = np.array(list(best)), set[float]()
    deviation = math.sqrt(asset.variance(0, expiry, 0.5))
    for wanted, reason in _wishes(landmarks, forward, deviation):
        if (strike := float(strikes[abs(strikes - wanted).argmin()])) not in taken:
            taken.add(strike)
            yield replace(best[strike], reason=reason)


def _wishes(landmarks: list[Landmark], forward: float, deviation: float) -> list[_Wish]:
    weights: dict[float, float] = defaultdict(float)
    for level, weight in landmarks:
        if level is not None:
            weights[level] += weight
    levels = sorted(weights, key=weights.__getitem__, reverse=True)[:_MOST_LEVELS]
    around = [
        [(level * math.exp(z * deviation), f"near the level {level:g}") for z in _AROUND_A_LEVEL]
        for level in levels
    ]
    across = [(forward * math.exp(z * deviation), "spans the smile") for z in _ACROSS_THE_SMILE]
    return _in_turn(*map(iter, around), iter(across))


def _in_turn(*queues: Iterator[_Item]) -> list[_Item]:
    return [each for each in chain(*zip_longest(*queues)) if each is not None]
