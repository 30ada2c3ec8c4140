"""Finds the few quotes of a file that are stale, or clash with the others or with the band."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import lru_cache
from statistics import median

from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.quotes.arbitrage import ROUNDING, outside, sure_gain
from nnbsde.finance.terms.quotes.early_exercise import if_american
from nnbsde.finance.terms.quotes.quote import Quote

_ONE_IN = 4  # if more clash, the fault is not in single rows but in the band, or the whole file
_MOST_SEARCHES = 8
_NEIGHBOURS = 4


def are_few(n_faulty: int, n_quotes: int) -> bool:
    return n_faulty <= n_quotes // _ONE_IN


def out_of_line(quotes: Sequence[Quote], spot: float) -> list[Quote]:
    """Those that give a butterfly with their neighbours a negative price, in either style.

    A stale quote might otherwise be chosen without the neighbours that show it up.
    """
    series, found = defaultdict(list), []
    for quote in sorted(quotes, key=lambda quote: quote.strike):
        if not quote.is_digital and quote.ask_size:
            series[quote.maturity, quote.type].append(quote)
    for rest in series.values():
        while blame := _blame(rest, ROUNDING * spot):
            found.append(rest.pop(blame.most_common(1)[0][0]))
    return found


def _blame(series: list[Quote], rounding: float) -> Counter[int]:
    """An ask that is too low spoils the butterflies on both sides, and a high bid only its own."""
    blame = Counter[int]()
    for i, (left, body, right) in enumerate(zip(series, series[1:], series[2:], strict=False), 1):
        share = (body.strike - left.strike) / ((right.strike - left.strike) or 1)
        wings = (1 - share) * left.listed[1] + share * right.listed[1]
        if body.bid_size and body.listed[0] > wings + rounding:
            blame.update({i - 1: 2, i: 3, i + 1: 2})
    return blame


@lru_cache(maxsize=64)  # a contract is made again for each side, and whenever it is stored
def clashing(asset: Asset, rates: RateCurve, *quotes: Quote) -> tuple[Quote, ...] | None:
    """Those without which the band explains the rest. None if they are typed, or are many."""
    found = outside(quotes, asset, rates)
    n_in_files = sum(not quote.is_typed for quote in quotes)
    for _ in range(_MOST_SEARCHES + 1):
        if any(quote.is_typed for quote in found) or not are_few(len(found), n_in_files):
            return None
        rest = [quote for quote in quotes if quote not in found]
        if not (suspects := [quote for quote, _ in sure_gain(asset, rates, *rest)]):
            return tuple(found)
        found.append(max(suspects, key=lambda q: (not q.is_typed, _oddness(q, rest, asset, rates))))
    return None


def look_american(asset: Asset, rates: RateCurve, quotes: Sequence[Quote]) -> bool:
    """Whether fewer would clash if those of unknown style were American."""
    if (as_read := clashing(asset, rates, *quotes)) == ():
        return False
    american = if_american(quotes, asset, rates)
    if all(new.limits == old.limits for new, old in zip(american, quotes, strict=True)):
        return False
    left = clashing(asset, rates, *american)
    return left is not None and (as_read is None or len(left) < len(as_read))


def _oddness(quote: Quote, quotes: list[Quote], asset: Asset, rates: RateCurve) -> float:
    """How far its implied volatility is from those of its neighbours."""

    def volatility(each: Quote) -> float:
        return min(each.implied((each.bid + each.ask) / 2, asset, rates), 10.0)

    others = [each for each in quotes if each is not quote and not each.is_digital]
    if quote.is_digital or not others:
        return 0.0
    others.sort(key=lambda q: (abs(q.maturity - quote.maturity), abs(q.strike - quote.strike)))
    return abs(volatility(quote) - median(map(volatility, others[:_NEIGHBOURS])))
