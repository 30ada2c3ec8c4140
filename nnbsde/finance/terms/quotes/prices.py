"""Reads each quote's bid, ask and sizes. A price may be given as an implied volatility."""

import math
from collections.abc import Sequence

from nnbsde.errors import FieldError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.black import black_price
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.quotes.quote import Quote
from nnbsde.finance.terms.quotes.rows import QuoteRow, leave_out
from nnbsde.finance.terms.reading import Reading

MOST_QUOTES = 200  # each adds a dimension to the search, and near strikes add little
_LARGEST_PLAIN_VOLATILITY = 3.0  # a bare number above it is in percent
_SIDES = ("bid", "ask")


def read_quotes(
    rows: Sequence[QuoteRow], assets: Sequence[Asset], rates: RateCurve, reading: Reading
) -> list[Quote]:
    found = (_quote(row, assets[row.option.asset], rates) for row in rows)
    quotes = [quote for quote in found if quote]
    if crossed := [quote for quote in quotes if quote.bid > quote.ask]:
        first, others = crossed[0], ", ".join(quote.where for quote in crossed[1:10])
        raise FieldError(
            first.where,
            f": the quote is crossed, with a bid of {first.bid:.6g} above its ask of "
            f"{first.ask:.6g}; correct it, or take it out{others and f'. So is {others}'}",
        )
    reading.note("quotes left out as empty or expired", reading.left_out)
    if not quotes and reading.left_out:
        raise FieldError(
            "quotes",
            f": all are empty or expired ({', '.join(reading.left_out[:10])}); "
            "check valuation_date, or give newer ones",
        )
    if len(quotes) > MOST_QUOTES:
        raise FieldError(
            "quotes",
            f": {len(quotes)} are over the limit of {MOST_QUOTES}; keep the strikes and "
            "maturities near those of the trade",
        )
    return quotes


def _quote(row: QuoteRow, asset: Asset, rates: RateCurve) -> Quote | None:
    option, where = row.option, row.entry.where
    bid, ask = (_price(row, side, asset, rates) for side in _SIDES)
    bid_size, ask_size = (_size(row, side) for side in _SIDES)
    if not bid and not ask:
        leave_out(where, "is empty", row.reading, row.is_typed)
        return None
    if bid is None or not ask:
        fault = f": the {'ask' if bid else 'bid'} is empty"
        if row.is_typed:
            raise FieldError(where, f"{fault}; add it, with a size of 0 if it cannot be dealt on")
        row.reading.doubt(
            "one-sided quote", f"{where}{fault}, so it is only {'sold' if bid else 'bought'}."
        )
    prices = bid or 0.0, ask or bid or 0.0
    sizes = bid_size if bid else 0.0, ask_size if ask else 0.0
    return Quote(option.asset, option.type, option.strike, option.maturity, *prices, *sizes, where)


def _price(row: QuoteRow, side: str, asset: Asset, rates: RateCurve) -> float | None:
    """If a row gives both a price and a volatility, the price counts."""
    option, field = row.option, f"{row.entry.where}: {side}"
    prices, volatilities = row.entry.values(side), row.entry.values(f"{side}_volatility")
    if not prices and not volatilities:
        return None
    text = [*prices, *volatilities][0]
    written = numbers.written(text, field, row.reading.mark)
    if written.value < 0:
        raise FieldError(field, f" must not be negative, as {fields.shown(text)} is")
    if written.value == 0 or (prices and not written.is_share):
        return written.value
    if option.type not in ("call", "put"):
        raise FieldError(field, ": a digital has no one implied volatility; give its price")
    is_percent = not written.is_share and written.value > _LARGEST_PLAIN_VOLATILITY
    variance = (written.value / (100 if is_percent else 1)) ** 2 * option.maturity
    return black_price(asset, rates, option.type, option.strike, option.maturity, variance)


def _size(row: QuoteRow, side: str) -> float:
    field = f"{row.entry.where}: size"
    texts = [*row.entry.values(f"{side}_size"), *row.entry.values("size")]
    size = min((numbers.number(text, field, row.reading.mark) for text in texts), default=math.inf)
    if size < 0:
        raise FieldError(field, " must not be negative")
    return size * row.option.quantity
