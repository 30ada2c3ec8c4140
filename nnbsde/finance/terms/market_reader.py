"""Reads a contract's assets and rates, with the surfaces and the yields that its files imply."""

from collections.abc import Sequence
from typing import Any

from nnbsde.finance.terms.assets import (
    Asset,
    has_implied_dividend,
    read_asset,
    stated_surface,
    with_surface,
    with_yields,
)
from nnbsde.finance.terms.book.position import PositionReader
from nnbsde.finance.terms.periods import RateCurve, read_rates
from nnbsde.finance.terms.quotes.forwards import on_dates
from nnbsde.finance.terms.quotes.reader import QuoteReader
from nnbsde.finance.terms.surface.reader import SurfaceReader


def read_assets(
    given: dict[str, Any], chain: QuoteReader, reader: PositionReader, spots: Sequence[float]
) -> tuple[list[Asset], RateCurve, list[int]]:
    """The assets, the rates, and which assets' yields are implied. Each surface is fitted, and
    written into the stated assets."""
    assets, names, reading = given["assets"], list(reader.assets.values()), reader.reading
    market = [
        read_asset(*each, chain.last_date, reading)
        for each in zip(names, assets.values(), reader.starts, strict=True)
    ]
    rates = read_rates(given["rate"], "rate", "a rate", chain.last_date, reading)
    implying = [i for i, terms in enumerate(assets.values()) if has_implied_dividend(terms)]
    for i, (key, terms) in enumerate(assets.items()):
        around = stated_surface(names[i], terms)
        file = SurfaceReader(around["surface"], i, reader, spots) if around else None
        own_rates = market[i].own_rates(rates)  # its options trade in its own currency
        if i in implying and file and file.is_chain:
            market[i] = file.with_implied_yields(market[i], own_rates, chain.last_date)
        elif i in implying:
            market[i] = chain.with_implied_yields(i, market[i], own_rates)
        if file:
            surface = file.surface(market[i], own_rates, chain.last_date)
            market[i], assets[key] = with_surface(market[i].until(chain.last_date), terms, surface)
    return market, rates, implying


def with_stated_yields(
    assets: dict[str, Any], index: int, asset: Asset, dates: set[float]
) -> Asset:
    """Writes the implied yields into the stated `assets`, changing only on these dates."""
    key = list(assets)[index]
    asset, assets[key] = with_yields(asset, assets[key], on_dates(asset.yields, dates))
    return asset
