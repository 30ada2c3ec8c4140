"""What is read before a contract's script: its dates, its book, its market and its quotes."""

from dataclasses import replace
from itertools import repeat
from typing import Any, NamedTuple

from nnbsde.finance.terms import fields
from nnbsde.finance.terms.assets import Asset, asset_names, read_spot
from nnbsde.finance.terms.book.position import Position, PositionReader
from nnbsde.finance.terms.book.reader import read_positions, weigh_styles
from nnbsde.finance.terms.dates import calendar_date
from nnbsde.finance.terms.market_reader import read_assets, with_stated_yields
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.quotes.quote import Quote
from nnbsde.finance.terms.quotes.reader import Landmarks, QuoteReader
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.schedules import doubt_closed_day
from nnbsde.finance.terms.stated import stated_position
from nnbsde.finance.terms.trade_dates import read_tenor, reading_for


class Outline(NamedTuple):
    """What can be read without fitting any surface. Its times count from the trade date."""

    reader: PositionReader
    spots: tuple[float, ...]
    tenor: float
    legs: list[Position]
    stated_book: Any

    @property
    def maturity(self) -> float:
        """From today."""
        return self.reader.reading.from_today(self.tenor)


class Setting(NamedTuple):
    """Times count from today, and the `tenor` from the trade date."""

    reading: Reading
    tenor: float
    maturity: float
    assets: list[Asset]
    rates: RateCurve
    implying: list[int]  # the assets whose yields come from their quotes
    chain: QuoteReader
    legs: list[Position]
    stated_book: Any


def read_outline(given: dict[str, Any]) -> Outline:
    reading = reading_for(given, names := asset_names(given["assets"]))
    keys = given["assets"].values()
    spots, starts = zip(*map(read_spot, names, keys, repeat(reading)), strict=True)
    by_name = {fields.folded(name): name for name in names}
    reader = PositionReader(by_name, starts, reading, multiplier=None, has_signs=False)
    legs, stated_book = _book(given["book"], reader)
    is_book_alone = given["payoff"] is None and given["events"] is None
    tenor = read_tenor(given["maturity"], legs, reading, is_book_alone)
    return Outline(reader, spots, tenor, legs, stated_book)


def read_setting(given: dict[str, Any]) -> Setting:
    reader, spots, tenor, legs, stated_book = outline = read_outline(given)
    reading, maturity = reader.reading, outline.maturity
    last_day = given["maturity"] is not None and calendar_date(given["maturity"], "maturity")
    doubt_closed_day(given["maturity"], "maturity", reading)
    reading = replace(reading, maturity_as_written=last_day or f"{tenor!r}Y")
    chain = QuoteReader(given["quotes"], reader, spots, maturity)
    assets, rates, implying = read_assets(given, chain, reader, spots)
    legs = [replace(leg, maturity=reading.from_today(leg.maturity or tenor)) for leg in legs]
    weigh_styles([leg for leg in legs if leg.maturity > 0], assets, rates, reading)
    # Schedules give way to these. A surface's expiries must not count, since they are not stored.
    for t in tenor, *(t for asset in assets for t in asset.until(maturity).dividend_dates):
        reading.same_date(t)
    return Setting(reading, tenor, maturity, assets, rates, implying, chain, legs, stated_book)


def read_quotes(
    setting: Setting, stated_assets: dict[str, Any], of_trade: Landmarks, dates: set[float]
) -> list[Quote]:
    """Those to hedge with. Implied yields are then made to change only on the trade's `dates`."""
    assets, rates, chain = setting.assets, setting.rates, setting.chain
    chain.refuse_quantos(assets)
    chosen = chain.chosen(assets, rates, of_trade)
    dates = dates.union(quote.maturity for quote in chosen)
    for i in setting.implying:
        assets[i] = with_stated_yields(stated_assets, i, assets[i], dates.union(of_trade(i)))
    return chain.usable(chosen, assets, rates)


def _book(book: Any, reader: PositionReader) -> tuple[list[Position], Any]:
    """Its positions, with times from the trade date, and the same as plain values."""
    if book is None:
        return [], None
    reading, names = reader.reading.on_trade_date(), list(reader.assets.values())
    n_used = len(reading.used_parameters)
    legs = read_positions(book, replace(reader, reading=reading))
    has_parameters = len(reading.used_parameters) > n_used
    return legs, book if has_parameters else [stated_position(leg, names) for leg in legs]
