"""Adds trades up to one script, in which each keeps its own variables and ends on its own.

Each trade gets one more coordinate, its *weight*: 1 while it lives, and 0 once it has ended.
A trade that is not netted has none. Its variables move in this script, but it pays nothing here.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.contract import Terms, Trade
from nnbsde.finance.terms.formula.program import applied, constant, coordinate
from nnbsde.finance.terms.formula.scope import Touch
from nnbsde.finance.terms.groups import asset_groups, states_of_group, terms_of_group
from nnbsde.finance.terms.script.holdings import dividend_events
from nnbsde.finance.terms.script.script import Event, Running, Script, Variable


def netted(terms: Terms, trades: Sequence[Trade]) -> Terms:
    """The market and the quotes of `terms`, with these trades."""
    maturity = max((trade.terms.maturity for trade in trades), default=terms.maturity)
    script = _summed(trades, [asset.until(maturity) for asset in terms.assets])
    return replace(terms, maturity=maturity, script=script, trades=trades)


class Placed(NamedTuple):
    """Where the portfolio's state has a trade's weight, and its spots and variables."""

    trade: Trade
    weight: int | None
    states: list[int]


def placed_trades(trades: Sequence[Trade], n_assets: int) -> Iterator[Placed]:
    first = n_assets
    for trade in trades:
        own = range(
            first + trade.is_netted, first + trade.is_netted + len(trade.terms.script.variables)
        )
        yield Placed(trade, first if trade.is_netted else None, [*trade.assets, *own])
        first = own.stop


def on_assets(terms: Terms, assets: Sequence[int]) -> tuple[Terms, list[int]]:
    """The portfolio of the netted trades on these `assets`, and where the whole has its state."""
    places, trades, states = {i: place for place, i in enumerate(assets)}, [], list(assets)
    for trade, weight, own in placed_trades(terms.trades, len(terms.assets)):
        if weight is not None and trade.assets[0] in places:
            trades.append(trade._replace(assets=[places[i] for i in trade.assets]))
            states += [weight, *own[len(trade.assets) :]]
    return netted(market_of(terms, assets), trades), states


def market_of(terms: Terms, assets: Sequence[int]) -> Terms:
    """These assets with their quotes, and nothing that pays."""
    own = [quote for quote in terms.quotes if quote.asset in assets]
    chosen = [terms.assets[i] for i in assets]
    return replace(
        terms,
        assets=chosen,
        correlation=terms.correlation.among(assets),
        script=_summed([], [asset.until(terms.maturity) for asset in chosen]),
        quotes=[replace(quote, asset=assets.index(quote.asset)) for quote in own],
        stated={},
        doubts=[],
        trades=(),
    )


def in_groups(trade: Trade) -> Iterator[Trade]:
    """Each of the groups into which it falls, without any asset that it does not read."""
    terms = trade.terms
    if not trade.is_netted:
        yield trade
        return
    if len(groups := asset_groups(terms)) > 1:
        for number, group in enumerate(groups):
            own = terms_of_group(terms, states_of_group(terms, group, not number), not number)
            yield trade._replace(terms=own, assets=[trade.assets[i] for i in group])
        return
    d, used = len(terms.assets), _assets_read(terms) or [0]
    states = [*used, *range(d, d + len(terms.script.variables))]
    script = terms.script.renumbered({index: place for place, index in enumerate(states)})
    own = replace(market_of(terms, used), script=script, positions=[], knock_outs=[], knock_ins=[])
    yield trade._replace(terms=own, assets=[trade.assets[i] for i in used])


def _assets_read(terms: Terms) -> list[int]:
    script, d = terms.script, len(terms.assets)
    events = (event for event in script.events if event.pay or not _is_dividend(event, d))
    formulas = [script.payoff, *(each.observed for each in script.running)]
    formulas += [formula for event in events for formula in event.formulas]
    read = {level.asset for level in script.watched}.union(*(f.coordinates for f in formulas))
    return sorted(i for i in read if i < d)


def _is_dividend(event: Event, n_assets: int) -> bool:
    return min(event.sets, default=n_assets) < n_assets


def _summed(trades: Sequence[Trade], assets: Sequence[Asset]) -> Script:
    d, variables = len(assets), list[Variable]()
    on_stock, events, touches, running = [], [], list[Touch](), list[Running]()
    for trade, weight, states in placed_trades(trades, d):
        script, name = trade.terms.script.renumbered(dict(enumerate(states))), _name(trade, trades)
        variables += [Variable(name, 1.0, "flag")] * trade.is_netted
        variables += [each._replace(name=f"{name}.{each.name}") for each in script.variables]
        last = Event("payoff", (trade.terms.maturity,), "", None, script.payoff, ends=True)
        for event in [*script.events, last]:
            if weight is None:
                events += [replace(event, pay=None, ends=False)] * (not _is_dividend(event, d))
            elif not _is_dividend(event, d):
                events.append(_weighted(event, trade, weight))
            elif event.pay:
                on_stock.append(_weighted(replace(event, sets={}), trade, weight))
        touches += script.touches
        running += script.running
    events = [*on_stock, *dividend_events(assets, []), *events]
    return Script(variables, events, constant(0), touches, running=running)


def _name(trade: Trade, trades: Sequence[Trade]) -> str:
    is_split = sum(other.id == trade.id for other in trades) > 1
    return f"{trade.id}.{trade.terms.assets[0].name}" if is_split else trade.id


def _weighted(event: Event, trade: Trade, index: int) -> Event:
    weight = coordinate(index)
    return replace(
        event,
        field=trade.id,
        when=applied("if", weight, event.when, 0) if event.when else weight,
        pay=event.pay and applied("*", applied("*", weight, trade.quantity), event.pay),
        sets={**event.sets, index: constant(0)} if event.ends else event.sets,
        ends=False,
    )
