"""What a book would cost if each leg were priced at its own worst case."""

from functools import cache

from nnbsde.errors import already_warned
from nnbsde.finance.desk.finite_difference import finite_difference
from nnbsde.finance.model.contract import Contract, terms_of
from nnbsde.finance.terms.black import black_price
from nnbsde.finance.terms.book.position import Position
from nnbsde.finance.terms.grid_driver import convex_prices
from nnbsde.finance.terms.market import MarketData
from nnbsde.finance.terms.quotes.quote import Quote
from nnbsde.problem.base import sign_of

_MANY_DIGITALS = 50  # each takes a grid of its own, so beyond this the grids are coarser
_NODES, _FEWER_NODES = 1201, 301


def leg_by_leg(contract: Contract, side: str) -> float | None:
    """The sum of the legs' own prices on `side`; None unless the contract is a plain book.

    Calls and puts are convex, so each takes one end of its band. Digitals go on a grid.
    """
    terms = terms_of(contract)
    is_plain = all(event.field == "book" for event in terms.script.events)
    is_plain &= not terms.script.calls and not any(asset.quanto for asset in terms.assets)
    if terms.has_payoff or terms.trades or terms.knock_outs or terms.quotes or not is_plain:
        return None
    legs = terms.positions
    n_digitals = sum(leg.type.startswith("digital") for leg in legs)

    @cache
    @already_warned()
    def digital(index: int, kind: str, strike: float, maturity: float, dear: bool) -> float:
        market, asset = MarketData.of(terms).stated(), contract.assets[index]
        row = {"asset": "S", "type": kind, "strike": strike, "maturity": maturity, "quantity": 1}
        alone = Contract(
            assets={"S": market["assets"][asset.name]},
            rate=market["rate"],
            book=[row],
        )
        n_nodes = _NODES if n_digitals <= _MANY_DIGITALS and not asset.surface else _FEWER_NODES
        grid = finite_difference(alone, "upper" if dear else "lower", n_nodes=n_nodes)
        return grid.value(asset.spot)

    @cache
    def convex(index: int) -> dict[Position, list[float]]:
        own = [leg for leg in legs if leg.asset == index and leg.type in ("call", "put")]
        options = [Quote(0, o.type, o.strike, o.maturity, (0, 0), 0, 0, "", True) for o in own]
        prices = convex_prices(contract.assets[index], terms.rates, options, _FEWER_NODES)
        return dict(zip(own, prices.T.tolist(), strict=True))

    def unit_price(leg: Position) -> float:
        asset, dear = contract.assets[leg.asset], sign_of(side) * leg.quantity > 0
        if leg.type == "stock":
            return asset.spot
        if leg.type == "forward":
            return black_price(asset, terms.rates, leg.type, leg.strike, leg.maturity, 0)
        if leg.type.startswith("digital"):
            return digital(leg.asset, leg.type, leg.strike, leg.maturity, dear)
        return convex(leg.asset)[leg][dear]

    return sum(leg.quantity * unit_price(leg) for leg in legs)
