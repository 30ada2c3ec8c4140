"""An option chain's quotes as implied volatilities."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.black import forward_price, implied_deviations
from nnbsde.finance.terms.book.entry import MOST_LINES, line_of
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.quotes.early_exercise import without_premiums
from nnbsde.finance.terms.quotes.forwards import doubt_forwards
from nnbsde.finance.terms.quotes.quote import Quote
from nnbsde.finance.terms.quotes.rows import QuoteRow
from nnbsde.finance.terms.quotes.screening import doubt_unknown_style
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.surface.points import Point

_TREES = 6  # for each expiry's calls, and its puts; other premiums are interpolated
_VOLATILITIES = 1e-3, 20.0  # a price that implies less or more has no volatility


def chain_points(
    rows: Sequence[QuoteRow], asset: Asset, rates: RateCurve, last_date: float, reading: Reading
) -> list[Point]:
    """From the options out of the money that have both a bid and an ask."""
    priced = ((row, row.priced(asset, rates)) for row in rows if not row.quote.is_digital)
    quotes = [quote for row, quote in priced if row.filter.admits_spread(quote)]
    crossed = [line_of(quote.where) for quote in quotes if quote.listed[0] > quote.listed[1]]
    reading.note(f"{asset.name}'s surface leaves out as crossed", crossed, MOST_LINES)
    doubt_forwards([q for q in quotes if q.maturity <= last_date], asset, rates, reading)
    forwards = {t: forward_price(asset, rates, t) for t in {quote.maturity for quote in quotes}}
    series = _series(quotes, forwards)
    samples = [_sample(own) for own in series]
    nearest = [own[-1 if own[0].type == "put" else 0] for own in series]
    unsure = [quote for quote in nearest if quote.maturity <= last_date]
    doubt_unknown_style(unsure, asset, rates, reading, "surface")
    european = iter(without_premiums([q for own in samples for q in own], asset, rates))
    return [
        point
        for own, sample in zip(series, samples, strict=True)
        for point in _points(own, [next(european) for _ in sample], forwards, rates)
    ]


def _series(quotes: list[Quote], forwards: dict[float, float]) -> list[list[Quote]]:
    """By expiry, type and strike. One in the money serves only if the chain lacks the other."""

    def is_out(quote: Quote) -> bool:
        return (quote.type == "call") == (quote.strike >= forwards[quote.maturity])

    listed_out, found = {(q.maturity, q.strike) for q in quotes if is_out(q)}, defaultdict(list)
    for quote in sorted(quotes, key=lambda quote: quote.strike):
        is_wanted = is_out(quote) or (quote.maturity, quote.strike) not in listed_out
        if is_wanted and 0 < quote.listed[0] <= quote.listed[1] and quote.ask_size:
            found[quote.maturity, quote.type].append(quote)
    return list(found.values())


def _sample(series: list[Quote]) -> list[Quote]:
    """Evenly spread in the root of their price, and so closer where the premium is larger."""
    roots = np.sqrt([quote.listed[1] for quote in series])
    wanted = np.linspace(roots.min(), roots.max(), _TREES)
    return [series[i].at_mid() for i in np.unique(abs(roots - wanted[:, None]).argmin(1))]


def _points(
    series: list[Quote], sample: list[Quote], forwards: dict[float, float], rates: RateCurve
) -> list[Point]:
    expiry, way = series[0].maturity, 1 if series[0].type == "call" else -1
    forward, strikes = forwards[expiry], np.array([quote.strike for quote in series])
    european = [quote.ask / quote.listed[1] for quote in sample]
    shares = np.interp(strikes, [quote.strike for quote in sample], european)
    prices = np.array([quote.listed for quote in series]).T * shares / rates.discount(0, expiry)
    time_values = (prices - (way * (forward - strikes)).clip(0)) / forward
    bids, asks = implied_deviations(np.log(strikes / forward), time_values) / expiry**0.5
    return [
        Point(expiry, quote.strike, bid, ask, quote.where)
        for quote, bid, ask in zip(series, bids.tolist(), asks.tolist(), strict=True)
        if bid > _VOLATILITIES[0] and ask < _VOLATILITIES[1]
    ]
