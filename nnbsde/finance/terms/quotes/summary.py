"""Each quote's implied volatility beside the band, so that a band can be chosen from the market."""

import math

from nnbsde.finance.terms.contract import Terms
from nnbsde.finance.terms.numbers import as_typed
from nnbsde.finance.terms.quotes.quote import Quote
from nnbsde.finance.terms.summary import short_time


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
    columns = zip(header, *(_row(quote, terms) for quote in terms.quotes), strict=True)
    filled = [column for column in columns if any(column[1:])]
    widths = [max(map(len, column)) for column in filled]
    lines = ["   ".join(map(str.ljust, row, widths)).rstrip() for row in zip(*filled, strict=True)]
    if any(quote.style is None for quote in terms.quotes):
        lines.append("an option of unknown style is taken as European")
    if any(any(quote.premiums or ()) for quote in terms.quotes):
        lines.append(
            "the premium is for early exercise, and comes off those prices before they are used"
        )
    return lines


def _row(quote: Quote, terms: Terms) -> list[str]:
    asset, t = terms.assets[quote.asset], quote.maturity
    low, high = (math.sqrt(asset.variance(0, t, level) / t) for level in (0, 1))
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
