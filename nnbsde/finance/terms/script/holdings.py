"""A book's payments and the assets' dividends, as events."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.book.position import Position
from nnbsde.finance.terms.dividends import LEAST_LEFT
from nnbsde.finance.terms.formula.program import Formula, Piecewise, applied, coordinate
from nnbsde.finance.terms.numbers import as_percent, as_typed
from nnbsde.finance.terms.script.script import Event


def dividend_events(assets: Sequence[Asset], positions: Sequence[Position]) -> list[Event]:
    """The spot drops by each dividend, and a book's stock receives it."""
    events = []
    for index, asset in enumerate(assets):
        stock = [leg for leg in positions if leg.type == "stock" and leg.asset == index]
        spot = coordinate(index)
        for t, size, after in _drops(asset, spot):
            shares = sum(_shares(leg, asset, t) for leg in stock)
            pay = applied("*", applied("-", spot, after), shares) if stock else None
            words = f"{asset.name} drops by a dividend of {size}"
            events.append(Event(f"assets.{asset.name}", (t,), words, None, pay, {index: after}))
    return events


def _drops(asset: Asset, spot: Formula) -> Iterator[tuple[float, str, Formula]]:
    """Each dividend's date, its size in words, and the spot after it."""
    for t, amount in asset.cash_dividends:
        least = applied("*", spot, LEAST_LEFT)
        yield t, as_typed(amount), applied("max", applied("-", spot, amount), least)
    for t, share in asset.proportional_dividends:
        yield t, as_percent(share), applied("*", spot, 1 - share)


def book_events(positions: Sequence[Position], assets: Sequence[Asset]) -> list[Event]:
    """Positions on one asset and date add up to one piecewise linear function, so a payment
    costs a binary search however many rows there are."""
    groups = defaultdict(list)
    for position in sorted(positions, key=lambda position: position.strike):
        groups[position.maturity, position.asset].append(position)
    events = []
    for (maturity, index), legs in sorted(groups.items()):
        below, above = np.array([_lines(leg, assets[index]) for leg in legs]).swapaxes(0, 1)
        lines = np.vstack([below.sum(0), above - below]).cumsum(0)
        table = Piecewise(np.array([leg.strike for leg in legs], dtype=float), lines)
        words = f"pay {len(legs)} position{'s' * (len(legs) > 1)} on {assets[index].name}"
        pay = applied("piecewise", coordinate(index), table=table)
        events.append(Event("book", (maturity,), words, pay=pay))
    return events


def _shares(leg: Position, asset: Asset, t: float) -> float:
    """Stock is worth its spot. So it is held to the end with its yield put back into it."""
    return leg.quantity / asset.yields.discount(0, t)


def _lines(leg: Position, asset: Asset) -> tuple[tuple[float, float], tuple[float, float]]:
    """The payoff as (constant, slope) below the strike, and from the strike up."""
    q, k, nothing = leg.quantity, leg.strike, (0.0, 0.0)
    shares = _shares(leg, asset, leg.maturity)
    return {
        "call": (nothing, (-q * k, q)),
        "put": ((q * k, -q), nothing),
        "digital": (nothing, (q, 0.0)),
        "digital_put": ((q, 0.0), nothing),
        "forward": ((-q * k, q), (-q * k, q)),
        "stock": ((0.0, shares), (0.0, shares)),
    }[leg.type]
