"""A portfolio's keys with one more trade, or with fewer."""

from collections.abc import Collection, Mapping
from typing import Any

from nnbsde.errors import InputError
from nnbsde.finance.terms import fields
from nnbsde.finance.terms.assets import asset_names, read_spot
from nnbsde.finance.terms.contract import Terms
from nnbsde.finance.terms.market import trade_of
from nnbsde.finance.terms.market_file import in_market, read_market
from nnbsde.finance.terms.portfolio.table import KEYS
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.times import read_date

ADDED = "the new trade"


def with_trade(terms: Terms, trade: Any, market: Any) -> dict[str, Any]:
    """`trade` is one of the `trades`, or else its contract. A `market` may have more assets."""
    trade = fields.plain_values(trade)
    is_entry = isinstance(trade, Mapping) and "contract" in map(fields.keyword, trade)
    entry = fields.mapping(trade, "trade", KEYS) if is_entry else {"contract": trade}
    stated = terms.stated
    if market is not None:
        stated = in_market(trade_of(terms) | {"assets": None}, read_market(market)[0])
        _require_same_day(terms, stated)
        stated["quotes"] = terms.stated.get("quotes")
    return stated | {"trades": [*stated["trades"], entry | {"id": ADDED}]}


def with_only(terms: Terms, ids: Collection[str]) -> dict[str, Any]:
    return terms.stated | {"trades": [each for each in terms.stated["trades"] if each["id"] in ids]}


def _require_same_day(terms: Terms, stated: Mapping[str, Any]) -> None:
    reading, assets = Reading(terms.valuation_date), stated["assets"]
    spots = {
        n: read_spot(n, k, reading)[0]
        for n, k in zip(asset_names(assets), assets.values(), strict=True)
    }
    is_same = all(spots.get(asset.name) == asset.spot for asset in terms.assets)
    if (
        not is_same
        or read_date(stated.get("valuation_date"), "valuation_date") != terms.valuation_date
    ):
        raise InputError(
            "market has another date or other spots than the portfolio was solved in; give the "
            "same market, or reprice the portfolio first"
        )
