"""What a book would cost if each leg were priced at its own worst case."""

from functools import cache

from nnbsde.errors import already_warned
from nnbsde.finance.desk.finite_difference import finite_difference
from nnbsde.finance.model.contract import Contract, terms_of
from nnbsde.finance.terms.black import black_price
from nnbsde.finance.terms.book.position import Position
from nnbsde.problem.base import sign_of

_MANY_DIGITALS = 50  # each takes a grid of its own, so beyond this the grids are coarser


def leg_by_leg(contract: Contract, side: str) -> float | None:
    """The sum of the legs' own prices on `side`; None unless the contract is a plain book.

    Calls and puts are convex, so each takes one end of its band. Digitals go on a grid.
    """
    terms = terms_of(contract)
    is_plain = all(event.field == "book" for event in terms.script.events)
    if terms.has_payoff or terms.knock_outs or terms.quotes or not is_plain:
        return None
    legs = terms.positions
    n_digitals = sum(leg.type.startswith("digital") for leg in legs)

    @cache
    @already_warned()
    def digital(index: int, kind: str, strike: float, maturity: float, dear: bool) -> float:
        stated, asset = terms.stated, contract.assets[index]
        row = {"asset": "S", "type": kind, "strike": strike, "maturity": maturity, "quantity": 1}
        alone = Contract(
            assets={"S": list(stated["assets"].values())[index]},
            rate=stated["rate"],
            valuation_date=stated["valuation_date"],
            book=[row],
        )
        n_nodes = 1201 if n_digitals <= _MANY_DIGITALS else 301
        grid = finite_difference(alone, "upper" if dear else "lower", n_nodes=n_nodes)
        return grid.value(asset.spot)

    def unit_price(leg: Position) -> float:
        asset, dear = contract.assets[leg.asset], sign_of(side) * leg.quantity > 0
        if leg.type == "stock":
            return asset.spot
        if leg.type.startswith("digital"):
            return digital(leg.asset, leg.type, leg.strike, leg.maturity, dear)
        variance = asset.variance(0, leg.maturity, float(dear))
        return black_price(asset, terms.rates, leg.type, leg.strike, leg.maturity, variance)

    return sum(leg.quantity * unit_price(leg) for leg in legs)
