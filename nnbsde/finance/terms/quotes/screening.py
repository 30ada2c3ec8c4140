"""Leaves out the rows of a file that are crossed, stale or clashing, and says so."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from nnbsde.errors import FieldError
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.book.entry import line_of
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.quotes.arbitrage import ROUNDING, outside
from nnbsde.finance.terms.quotes.clashes import are_few, clashing, look_american, out_of_line
from nnbsde.finance.terms.quotes.early_exercise import if_american
from nnbsde.finance.terms.quotes.quote import Quote
from nnbsde.finance.terms.quotes.refusal import implies
from nnbsde.finance.terms.reading import Reading


def uncrossed(quotes: list[Quote], reading: Reading) -> list[Quote]:
    crossed = [quote for quote in quotes if quote.listed[0] > quote.listed[1]]
    typed = [quote for quote in crossed if quote.is_typed]
    if typed or not are_few(len(crossed), len(quotes)):
        first, *others = typed or crossed
        more = ", ".join(quote.where for quote in others[:9])
        raise FieldError(
            first.where,
            f": the quote is crossed, with a bid of {first.listed[0]:.6g} above its ask of "
            f"{first.listed[1]:.6g}; correct it, or take it out{more and f'. So is {more}'}",
        )
    _leave_out(reading, crossed, "crossed", lambda _: "is crossed")
    return [quote for quote in quotes if quote.listed[0] <= quote.listed[1]]


def fresh(quotes: list[Quote], asset: Asset, reading: Reading) -> list[Quote]:
    stale = out_of_line(quotes, asset.spot)
    _leave_out(reading, stale, "stale", lambda _: "is out of line with its neighbours")
    return [quote for quote in quotes if quote not in stale]


def agreeing(quotes: list[Quote], asset: Asset, rates: RateCurve, reading: Reading) -> list[Quote]:
    """Without the few of a file that clash. If many do, they all stay, and are refused."""
    if all(quote.is_typed for quote in quotes):
        return quotes
    if (found := clashing(asset, rates, *quotes)) == () or look_american(asset, rates, quotes):
        return quotes
    # Whoever pays an American ask in full, and waits, is sure of the European payoff.
    dearer = [replace(q, premiums=q.premiums and (q.premiums[0], 0.0)) for q in quotes]
    if dearer != quotes and clashing(asset, rates, *dearer) == ():
        reading.doubt(
            "style",
            f"quotes: the American options on {asset.name} clash once their premium for early "
            "exercise is taken out, so it is left in their asks. Check their style, the rate "
            "and the dividends.",
        )
        return dearer

    def fault(quote: Quote) -> str:
        if outside([quote], asset, rates):
            return f"{implies(quote, asset, rates)}, outside the band"
        return "allows a sure gain against the others, within the band"

    _leave_out(reading, found or (), "clashing", fault)
    return [quote for quote in quotes if quote not in (found or ())]


def doubt_unknown_style(
    quotes: list[Quote], asset: Asset, rates: RateCurve, reading: Reading, key: str = "quotes"
) -> None:
    """Only where the premium would take a price out of its spread."""
    unknown = [quote for quote in quotes if not (quote.style or quote.is_typed)]
    pairs = zip(unknown, if_american(unknown, asset, rates), strict=True)
    gaps = [(old.bid - new.ask, old.ask - new.ask, old) for old, new in pairs]
    gap, premium, quote = max(gaps, key=lambda each: each[0], default=(0, 0, None))
    if quote and gap > ROUNDING * asset.spot:
        reading.doubt(
            "style",
            f"{quote.name} has no style, and is taken as European. If it is American, "
            f"{premium:.3g} of its price is for early exercise. Say which, with "
            f"{key}: {{file: ..., style: european}} or american.",
        )


def _leave_out(
    reading: Reading, quotes: Sequence[Quote], kind: str, fault: Callable[[Quote], str]
) -> None:
    for quote in quotes:
        reading.doubt(f"{kind} quote", f"{quote.name} {fault(quote)}, so it is left out.")
    reading.note(f"quotes left out as {kind}", [line_of(quote.where) for quote in quotes])
