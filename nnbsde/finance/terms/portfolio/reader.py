"""A whole portfolio's terms: one market, read once, and each trade in it."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from inspect import signature
from typing import Any

from nnbsde.errors import FieldError, InputError, InputWarning, is_made_again
from nnbsde.finance.terms import fields
from nnbsde.finance.terms.assets import asset_names
from nnbsde.finance.terms.contract import (
    Terms,
    Trade,
    completed,
    read_terms,
    rehearse_terms,
    require_few_dates,
)
from nnbsde.finance.terms.correlation import read_correlation
from nnbsde.finance.terms.formula.parser import EACH
from nnbsde.finance.terms.formula.program import constant
from nnbsde.finance.terms.market import MarketData, trade_of
from nnbsde.finance.terms.market_file import MARKET_KEYS, in_market
from nnbsde.finance.terms.market_reader import with_stated_yields
from nnbsde.finance.terms.portfolio.entries import BOOK, Entry, read_entries
from nnbsde.finance.terms.portfolio.netted import in_groups, netted
from nnbsde.finance.terms.quotes.landmarks import landmarks
from nnbsde.finance.terms.script.past import Past, TradeEndedError
from nnbsde.finance.terms.script.script import Script
from nnbsde.finance.terms.script.settlement import read_settlement
from nnbsde.finance.terms.setting import Setting, read_outline, read_quotes, read_setting
from nnbsde.finance.terms.stated import stated_keys
from nnbsde.finance.terms.times import LONGEST_MATURITY
from nnbsde.spelling import listed

_Ended = list[tuple[Entry, TradeEndedError]]


def read_portfolio(
    *,
    trades: Any = None,
    market: Any = None,
    book: Any = None,
    quotes: Any = None,
    name: Any = None,
    assets: Any = None,
    rate: Any = None,
    correlation: Any = None,
    valuation_date: Any = None,
    history: Any = None,
) -> Terms:
    """The arguments are the keys of a portfolio's file; docs/desk/portfolios.md explains them."""
    given = completed(locals())
    entries, ended = read_entries(given.pop("trades"), given["book"]), _Ended()
    shared = {key: given[key] for key in MARKET_KEYS if given[key] is not None}
    entries = _outlined(entries, shared, ended)
    maturity = max(entry.maturity for entry in entries)
    used = {name for entry in entries for name in entry.keys["assets"]}
    if is_made_again():  # options that were bought stay, even if their asset's last trade has ended
        used |= {quote["asset"] for quote in given["quotes"] or ()}
    shared = in_market({"assets": [n for n in asset_names(shared["assets"]) if n in used]}, shared)
    own = {"payoff": 0, "maturity": f"{maturity!r}Y", "quotes": given["quotes"], "name": name}
    setting = read_setting(given := completed(shared | own))
    terms = _with_trades(_market_alone(given, setting), entries, given["history"], ended)

    of_trades = cache(partial(landmarks, terms.script, terms.assets, terms.maturity, False))
    chosen = read_quotes(setting._replace(implying=[]), {}, of_trades, set())
    stated = {"quotes": [quote.stated(terms.assets[quote.asset]) for quote in chosen] or None}
    of_market = setting.reading.doubts(has_one_currency=False)
    terms = replace(
        terms,
        quotes=chosen,
        stated=terms.stated | stated,
        doubts=list(dict.fromkeys([*of_market, *terms.doubts])),
        notes=list(dict.fromkeys([*setting.reading.notes, *terms.notes])),
    )
    require_few_dates(terms)
    for doubt in terms.doubts:
        warnings.warn(doubt, InputWarning, stacklevel=3)  # the line that made the Portfolio
    return terms


PORTFOLIO_KEYS = tuple(signature(read_portfolio).parameters)


def read_stated(stated: Mapping[str, Any]) -> Terms:
    """A contract's terms or a portfolio's, from such keys as their `stated` holds."""
    return read_portfolio(**stated) if "trades" in stated else read_terms(**stated)


def _outlined(entries: Sequence[Entry], market: dict[str, Any], ended: _Ended) -> list[Entry]:
    """The trades that are held and have not matured, with their assets and their maturities."""
    found: list[Entry] = []
    for entry in (each for each in entries if each.quantity):
        # Stock has no last date, so the book is first tried with the latest that there can be.
        is_book = entry.place == BOOK
        keys = entry.keys | ({"maturity": f"{LONGEST_MATURITY}Y"} if is_book else {})
        try:
            with entry.blamed():
                outline = read_outline(completed(in_market(keys, market)))
        except TradeEndedError as error:
            ended.append((entry, error))
            continue
        names, maturity = list(outline.reader.assets.values()), outline.maturity
        if is_book:
            names = [names[i] for i in sorted({leg.asset for leg in outline.legs})]
            if any(leg.type == "stock" for leg in outline.legs):  # it outlives the trades
                lives = [each.maturity for each in found] + [leg.maturity for leg in outline.legs]
                maturity, keys["payoff"] = max(lives) or 1.0, 0
            keys["maturity"] = f"{maturity!r}Y"
        if fields.folded(entry.id) in map(fields.folded, [EACH, *market["assets"]]):
            raise FieldError(
                entry.place, f": a query would take the id {entry.id} for a spot; change it"
            )
        found.append(entry._replace(keys=keys | {"assets": names}, maturity=maturity))
    if not found:
        raise _nothing_left(ended)
    return found


def _left_out(ended: _Ended) -> list[str]:
    return [f"{entry.id} is left out, since {error.how}." for entry, error in ended]


def _nothing_left(ended: _Ended) -> InputError:
    return FieldError("trades", f": none is left to net. {' '.join(_left_out(ended[:3]))}".strip())


def _market_alone(given: dict[str, Any], setting: Setting) -> Terms:
    reading, _, maturity, assets, rates, *_ = setting
    for i in setting.implying:
        dates = {end for end, _ in assets[i].yields.periods[:-1]}
        assets[i] = with_stated_yields(given["assets"], i, assets[i], dates)
    names, spots = [asset.name for asset in assets], [asset.spot for asset in assets]
    stated = stated_keys(given, maturity, None, Past(assets, spots, {}), reading)
    return Terms(
        name=stated["name"],
        valuation_date=reading.today,
        maturity=maturity,
        rates=rates,
        assets=assets,
        correlation=read_correlation(given["correlation"], names),
        script=Script([], [], constant(0)),
        positions=[],
        knock_outs=[],
        knock_ins=[],
        exercise_dates=[],
        american=None,
        quotes=[],
        parameters=[],
        target=None,
        trade_date=None,
        paid={},
        notes=[],
        settlement=read_settlement(given, rates, maturity, reading),
        trade_spots=spots,
        stated={key: value for key, value in stated.items() if key in ("name", *MARKET_KEYS)},
        doubts=reading.doubts(has_one_currency=False),
    )


def _with_trades(market: Terms, entries: Sequence[Entry], history: Any, ended: _Ended) -> Terms:
    read = list(_trades(market, entries, history, ended))
    if not any(entry.is_netted for entry, _ in read):
        raise _nothing_left(ended)
    _require_nettable(read)
    names, paid = [asset.name for asset in market.assets], dict[float, float]()
    trades: list[Trade] = []
    for entry, terms in read:
        assets = [names.index(asset.name) for asset in terms.assets]
        trades += in_groups(Trade(entry.id, entry.quantity, terms, assets, entry.is_netted))
        for t, amount in terms.paid.items():
            paid[t] = paid.get(t, 0.0) + entry.quantity * amount
    stated = [
        {"id": e.id, "quantity": e.quantity, "netted": e.is_netted, "contract": trade_of(terms)}
        for e, terms in read
    ]
    doubts = _shared_out([(entry.id, terms.doubts) for entry, terms in read], market.doubts)
    return replace(
        netted(market, trades),
        paid=paid,
        settlement=replace(market.settlement, currency=_currency(read)),
        stated=market.stated | {"trades": fields.plain_values(stated)} | _history(read),
        left_out={e.id: e.quantity * error.last_payment for e, error in ended},
        doubts=_left_out(ended) + doubts,
        notes=_shared_out([(e.id, terms.notes) for e, terms in read], []),
    )


def _trades(
    market: Terms, entries: Sequence[Entry], history: Any, ended: _Ended
) -> Iterator[tuple[Entry, Terms]]:
    data = replace(MarketData.of(market), history=history)
    for entry in entries:
        own = replace(data, assets=[asset.until(entry.maturity) for asset in data.assets]).stated()
        try:
            with entry.blamed(), warnings.catch_warnings():
                warnings.simplefilter("ignore", InputWarning)  # they are given with the trade's id
                terms = read_terms(**in_market(entry.keys, own))
                if not entry.keys.keys() & {"events", "callable"}:  # reading rehearses only those
                    rehearse_terms(terms, with_payoff=True)
        except TradeEndedError as error:
            ended.append((entry, error))
            continue
        yield entry, terms


def _history(read: Sequence[tuple[Entry, Terms]]) -> dict[str, Any]:
    """As much of it as the trades have used."""
    days: dict[str, dict[str, Any]] = {}
    for _, terms in read:
        for day, bars in terms.stated.get("history", {}).items():
            days.setdefault(day, {}).update(bars)
    return {"history": days} if days else {}


def _require_nettable(read: Sequence[tuple[Entry, Terms]]) -> None:
    if choosing := [entry for entry, terms in read if entry.is_netted and terms.has_choices]:
        raise FieldError(
            "trades",
            f": {listed([entry.id for entry in choosing])} cannot be netted, since the holder or "
            "the issuer may end it early, by a choice that is not the market's. To add such a "
            "trade at its own worst case, give it netted: false",
            choosing[0].place,
        )


def _currency(read: Sequence[tuple[Entry, Terms]]) -> str | None:
    first: dict[str, tuple[str, str]] = {}
    for entry, terms in read:
        if currency := terms.settlement.currency:
            first.setdefault(fields.folded(currency), (entry.id, currency))
    if len(first) > 1:
        (one, its), (other, theirs), *_ = first.values()
        raise InputError(
            f"{one} is in {its}, and {other} in {theirs}. No currency is converted, so give each "
            "currency a portfolio of its own"
        )
    return next((currency for _, currency in first.values()), None)


def _shared_out(remarks: Sequence[tuple[str, list[str]]], known: Sequence[str]) -> list[str]:
    """Each different remark once, after the trades that have it."""
    ids: dict[str, list[str]] = {}
    for name, texts in remarks:
        for text in (each for each in texts if each not in known):
            ids.setdefault(text, []).append(name)
    return [f"{listed(names)}: {text}" for text, names in ids.items()]
