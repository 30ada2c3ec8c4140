"""From the rows under `quotes` to the European quotes that a hedge may use."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from nnbsde.errors import FieldError
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.book.entry import MOST_LINES, line_of
from nnbsde.finance.terms.book.position import PositionReader
from nnbsde.finance.terms.numbers import as_typed
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.quotes.choice import MOST_ON_AN_ASSET, chosen_quotes, expiries_for
from nnbsde.finance.terms.quotes.early_exercise import without_premiums
from nnbsde.finance.terms.quotes.forwards import doubt_forwards, implied_yields
from nnbsde.finance.terms.quotes.landmarks import Landmark
from nnbsde.finance.terms.quotes.quote import MOST_QUOTES, Quote
from nnbsde.finance.terms.quotes.rows import QuoteRow, QuoteRows
from nnbsde.finance.terms.quotes.screening import agreeing, doubt_unknown_style, fresh, uncrossed

Landmarks = Callable[[int], dict[float, list[Landmark]]]
"""Those of the trade, for an asset."""


class QuoteReader:
    """The rows are read first, since they say how long the market must last, and may imply its
    dividends. The quotes come last, since the trade decides which of them matter."""

    def __init__(
        self, stated: Any, positions: PositionReader, spots: Sequence[float], maturity: float
    ) -> None:
        self._reading, found = positions.reading, QuoteRows(positions, spots)
        found.read([] if stated is None else stated)
        self._all, self._useless = found.rows, found.useless
        self._reading.note(
            "quotes left out as adjusted", [*map(line_of, found.adjusted)], MOST_LINES
        )
        if found.adjusted and not found.rows:
            raise FieldError("quotes", ": all are of adjusted series; give standard ones")
        self._rows = [
            row
            for row in self._all
            if row.filter.admits_terms(row.quote.strike, row.quote.maturity, spots[row.quote.asset])
        ]
        self._is_whole_chain = (
            sum(row.filter.admits_spread(row.quote) for row in self._rows) > MOST_QUOTES
        )
        if self._is_whole_chain:
            self._rows = _up_to(maturity, self._rows)
        self.last_date = max([maturity, *(row.quote.maturity for row in self._rows)])

    def with_implied_yields(self, index: int, asset: Asset, rates: RateCurve) -> Asset:
        """The filters do not apply, since a forward needs the quotes at the money."""
        own = (row for row in self._all if row.quote.asset == index)
        quotes = [row.quote for row in own if not any(row.are_volatilities)]
        yields = implied_yields(quotes, asset, rates, self.last_date, self._reading)
        return replace(asset, yields=yields)

    def refuse_quantos(self, assets: Sequence[Asset]) -> None:
        for asset in (assets[row.quote.asset] for row in self._rows):
            if asset.quanto:
                raise FieldError(
                    "quotes",
                    f": {asset.name} is a quanto, so its listed options pay in another currency "
                    "and are no hedge here; drop them, or use them as its surface",
                )

    def chosen(
        self, assets: Sequence[Asset], rates: RateCurve, landmarks: Landmarks
    ) -> list[Quote]:
        """All within the filters or, of a whole chain, those that matter."""
        priced = ((row, row.priced(assets[row.quote.asset], rates)) for row in self._rows)
        found = uncrossed([q for row, q in priced if row.filter.admits_spread(q)], self._reading)
        self._account_for_the_rest(found)
        chosen, by_asset = [], _by_asset(found)
        for index, own in by_asset.items():
            if self._is_whole_chain:
                count = min(MOST_ON_AN_ASSET, MOST_QUOTES // len(by_asset))
                own = self._mattering(own, landmarks(index), count, assets[index], rates)
            chosen += without_premiums(own, assets[index], rates)
        if len(chosen) > MOST_QUOTES:
            raise FieldError(
                "quotes", f": {len(chosen)} are over the limit of {MOST_QUOTES}; list fewer"
            )
        return self._in_order(chosen)

    def usable(self, chosen: list[Quote], assets: Sequence[Asset], rates: RateCurve) -> list[Quote]:
        """Without those that clash."""
        used = []
        for index, own in _by_asset(chosen).items():
            used += (own := agreeing(own, assets[index], rates, self._reading))
            doubt_unknown_style(own, assets[index], rates, self._reading)
        self._doubt_rows(used, assets)
        return self._in_order(used)

    def _in_order(self, quotes: list[Quote]) -> list[Quote]:
        places = {row.quote.where: i for i, row in enumerate(self._rows)}
        return sorted(quotes, key=lambda quote: places[quote.where])

    def _account_for_the_rest(self, found: list[Quote]) -> None:
        """A whole chain always has rows that are empty or expired, so there they are only noted."""
        lines = [line_of(where) for where in self._useless]
        self._reading.note("quotes left out as empty or expired", lines, MOST_LINES)
        for where, fault in () if len(self._all) > MOST_QUOTES else self._useless.items():
            self._reading.doubt("quote", f"{where}: the quote {fault}, so it is left out.")
        if self._all and not found:
            raise FieldError("quotes", ": none is within the limits on expiry, strike and spread")
        if self._useless and not found:
            raise FieldError(
                "quotes",
                f": all are empty or expired ({', '.join(lines[:MOST_LINES])}); "
                "check valuation_date, or give newer ones",
            )

    def _mattering(
        self,
        quotes: list[Quote],
        landmarks: dict[float, list[Landmark]],
        count: int,
        asset: Asset,
        rates: RateCurve,
    ) -> list[Quote]:
        """Any that were typed are kept."""
        typed, listed = ([q for q in quotes if q.is_typed == each] for each in (True, False))
        if not listed:
            return typed
        expiries = expiries_for(sorted({quote.maturity for quote in listed}), landmarks)
        near = [quote for quote in listed if quote.maturity in expiries]
        near = fresh(near, asset, self._reading)
        doubt_forwards(near, asset, rates, self._reading)
        chosen = chosen_quotes(near, expiries, count, asset, rates)
        n_read = sum(row.quote.asset == quotes[0].asset for row in self._all)
        days = ", ".join(map(self._reading.moment, sorted(expiries)))
        self._reading.notes.append(
            f"{len(chosen)} of the {n_read:,} quotes on {asset.name} are chosen: those that expire "
            f"nearest the trade's dates ({days}), and are struck around its levels or span "
            "the smile"
        )
        return [*typed, *chosen]

    def _doubt_rows(self, used: list[Quote], assets: Sequence[Asset]) -> None:
        places, reading = {quote.where for quote in used}, self._reading
        for row in (row for row in self._rows if row.quote.where in places):
            where, strike, asset = row.quote.where, row.quote.strike, assets[row.quote.asset]
            reading.weigh_level(strike, f"{where}: strike", asset.start)
            if row.missing_side:
                only = "bought" if row.missing_side == "bid" else "sold"
                message = f"{where}: the {row.missing_side} is empty, so it is only {only}."
                reading.doubt("one-sided quote", message)
            if row.is_struck_in_percent and asset.start != asset.spot:
                reading.doubt(
                    "strike",
                    f"{where}: the strike is a share of the start, {as_typed(asset.start)}, and so "
                    f"is {as_typed(strike)}. If you mean today's spot, write the price.",
                )


def _by_asset(quotes: list[Quote]) -> dict[int, list[Quote]]:
    found = defaultdict(list)
    for quote in quotes:
        found[quote.asset].append(quote)
    return found


def _up_to(maturity: float, rows: list[QuoteRow]) -> list[QuoteRow]:
    """Those up to each asset's first expiry from the `maturity` on, and any that were typed."""
    last: dict[int, float] = {}
    for quote in (row.quote for row in rows if row.quote.maturity >= maturity):
        last[quote.asset] = min(last.get(quote.asset, quote.maturity), quote.maturity)
    return [
        row
        for row in rows
        if row.quote.is_typed or row.quote.maturity <= last.get(row.quote.asset, maturity)
    ]
