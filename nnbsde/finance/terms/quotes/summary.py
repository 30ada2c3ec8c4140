"""Each quote's implied volatility beside the band, so that a band can be chosen from the market."""

import math
from dataclasses import replace
from functools import partial

from nnbsde.finance.terms.contract import Terms
from nnbsde.finance.terms.grid_driver import convex_prices
from nnbsde.finance.terms.numbers import as_typed
from nnbsde.finance.terms.quotes.quote import Quote
from nnbsde.finance.terms.summary import aligned, short_time

_NODES = 301


def quote_lines(terms: Terms) -> list[str]:
    """A table. If a band has periods, it shows their root mean square up to the expiry."""
    header = [
        "quotes:",
        "expiry",
        "style",
        "bid",
        "ask",
        "premium",
        "implied volatility",
        "band",
        "",
    ]
    columns = zip(header, *map(partial(_row, terms), terms.quotes, _bands(terms)), strict=True)
    filled = [column for column in columns if any(column[1:])]
    lines = aligned(list(zip(*filled, strict=True)))
    if any(quote.style is None for quote in terms.quotes):
        lines.append("an option of unknown style is taken as European")
    if any(any(quote.premiums or ()) for quote in terms.quotes):
        lines.append(
            "the premium is for early exercise, and comes off those prices before they are used"
        )
    return lines


def _bands(terms: Terms) -> list[list[float]]:
    """For each quote. With a surface they are the implied volatilities of the band's two ends."""
    found = {}
    for index, asset in enumerate(terms.assets):
        own = [quote for quote in terms.quotes if quote.asset == index]
        if not asset.surface:
            for quote in own:
                t = quote.maturity
                found[quote] = [math.sqrt(asset.variance(0, t, level) / t) for level in (0, 1)]
        elif own:
            puts = [replace(quote, type="put") for quote in own]
            ends = convex_prices(asset, terms.rates, puts, _NODES).T
            for quote, put, prices in zip(own, puts, ends, strict=True):
                found[quote] = [put.implied(price, asset, terms.rates) for price in prices]
    return [found[quote] for quote in terms.quotes]


def _row(terms: Terms, quote: Quote, band: list[float]) -> list[str]:
    asset, t, (low, high) = terms.assets[quote.asset], quote.maturity, band
    sides = (quote.listed[0], quote.bid_size), (quote.listed[1], quote.ask_size)
    prices = [f"{price:.6g}" if size else "none" for price, size in sides]
    prices = [
        text + f" x {as_typed(size)}" * (0 < size < math.inf)
        for text, (_, size) in zip(prices, sides, strict=True)
    ]
    implied, remark = "", ""
    if not quote.is_digital:
        bid, ask = (quote.implied(max(price, 0), asset, terms.rates) for price in quote.limits)
        implied = " to ".join(f"{v:.2%}" if 0 < v < math.inf else "none" for v in (bid, ask))
        remark = "above the band" if bid > high else "below the band" if ask < low else ""
    name = f"  {asset.name} {as_typed(quote.strike)} {quote.type}"
    premium = f"{max(quote.premiums):.4f}" if quote.premiums and any(quote.premiums) else ""
    option = [name, short_time(t, terms), str(quote.style or "unknown"), *prices, premium]
    remark = "; ".join(filter(None, (quote.reason, remark)))
    return [*option, implied, f"{low:.2%} to {high:.2%}", remark]
