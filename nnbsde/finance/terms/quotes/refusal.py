"""Refuses quotes that no volatility within the band can explain, and says what would.

Some portfolio of them would then gain for sure. The best hedge would hold as much of it as it may,
and the price would measure only that limit. Quotes on different assets cannot clash.
"""

import math
from collections.abc import Sequence

from nnbsde.errors import FieldError
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.quotes.arbitrage import MOST_NAMED, admitting_band, outside, sure_gain
from nnbsde.finance.terms.quotes.clashes import look_american
from nnbsde.finance.terms.quotes.quote import Quote


def require_explained(quotes: Sequence[Quote], assets: Sequence[Asset], rates: RateCurve) -> None:
    by_asset = ([quote for quote in quotes if quote.asset == i] for i in range(len(assets)))
    pairs = zip(assets, by_asset, strict=True)
    if faults := [fault for asset, own in pairs if own and (fault := _fault(asset, rates, own))]:
        raise FieldError("quotes", ": " + "\nquotes: ".join(faults))


def _fault(asset: Asset, rates: RateCurve, quotes: list[Quote]) -> str | None:
    if beyond := outside(quotes, asset, rates):
        listed = [f"{quote.name} {implies(quote, asset, rates)}" for quote in beyond]
        reason = "lie outside its band"
    elif portfolio := sure_gain(asset, rates, *quotes):
        listed = [f"{q.name}, {'buy' if n > 0 else 'sell'} {abs(n):.2g}" for q, n in portfolio]
        reason = "allow a sure gain, whatever volatility does within its band"
    else:
        return None
    rest = [f"and {len(listed) - MOST_NAMED} more"] * (len(listed) > MOST_NAMED)
    lines = "".join(f"\n  {line}" for line in [*listed[:MOST_NAMED], *rest])
    fix = _fix(asset, rates, quotes)
    return f"these on {asset.name} {reason}, so no price exists:{lines}\n{fix}"


def _fix(asset: Asset, rates: RateCurve, quotes: list[Quote]) -> str:
    if look_american(asset, rates, quotes):
        return (
            "Their style is unknown, so they were taken as European, and early exercise would "
            "explain this. If they are American, add style: american to each, or beside their file"
        )
    out = "take them out" if quotes[0].is_typed else "leave them out, as by min_strike"
    if band := admitting_band(asset, rates, quotes):
        return f"A band of [{band[0]:g}%, {band[1]:g}%] would admit them; widen it, or {out}"
    return (
        f"No sensible band would admit them, since the quotes hold an arbitrage; {out}, or check "
        "the spot, the rate and the dividends, which dividend: implied takes from the quotes"
    )


def implies(quote: Quote, asset: Asset, rates: RateCurve) -> str:
    bid, ask = (quote.implied(price, asset, rates) for price in (quote.bid, quote.ask))
    if ask == 0:
        return "is offered below its intrinsic value"
    return "is bid above any value" if math.isinf(bid) else f"implies {bid:.2%} to {ask:.2%}"
