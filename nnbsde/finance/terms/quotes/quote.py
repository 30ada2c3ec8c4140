"""One option that can be bought or sold today."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nnbsde.finance.terms.arrays import Array
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.black import implied_volatility
from nnbsde.finance.terms.book.styles import Style
from nnbsde.finance.terms.numbers import as_typed
from nnbsde.finance.terms.periods import RateCurve

TYPES = ("call", "put", "digital", "digital_put")
MOST_QUOTES = 200  # each adds a dimension to the search, and near strikes add little


@dataclass(frozen=True)
class Quote:
    """Prices are for one unit, and sizes count units. A side whose size is 0 cannot be dealt on."""

    asset: int
    type: str
    strike: float
    maturity: float
    listed: tuple[float, float]  # the bid and the ask, as the market shows them
    bid_size: float  # the most that we can sell
    ask_size: float  # the most that we can buy
    where: str
    is_typed: bool  # by hand, so that a useless one is a mistake and no feature of an export
    style: Style | None = None  # None if it is unknown
    premiums: tuple[float, float] | None = None  # for early exercise, in each; None until known
    reason: str = ""  # for which it was chosen from a whole chain

    @property
    def bid(self) -> float:
        """This and the `ask` are those of a European option."""
        return self.listed[0] - (self.premiums or (0, 0))[0]

    @property
    def ask(self) -> float:
        return self.listed[1] - (self.premiums or (0, 0))[1]

    @property
    def is_digital(self) -> bool:
        return self.type.startswith("digital")

    @property
    def is_two_sided(self) -> bool:
        return bool(self.bid_size and self.ask_size)

    @property
    def limits(self) -> tuple[float, float]:
        """Between these its fair price must lie, or dealing on the quote would be a sure gain."""
        return self.bid if self.bid_size else -math.inf, self.ask if self.ask_size else math.inf

    @property
    def name(self) -> str:
        return f"{self.where}: the {as_typed(self.strike)} {self.type}"

    def payoff(self, spots: Array) -> Array:
        if self.is_digital:
            return ((spots >= self.strike) == (self.type == "digital")).astype(float)
        return np.maximum((spots - self.strike) * (1 if self.type == "call" else -1), 0)

    def cost(self, quantity: float) -> float:
        return quantity * (self.ask if quantity > 0 else self.bid)

    def implied(self, price: float, asset: Asset, rates: RateCurve) -> float:
        return implied_volatility(asset, rates, self.type, self.strike, self.maturity, price)

    def at_mid(self) -> "Quote":
        return replace(self, listed=(middle := sum(self.listed) / 2, middle))

    def stated(self, asset: Asset) -> dict[str, Any]:
        """As a contract's list of quotes would give it. A style that changes nothing is left out,
        so that a run of a release that knew of none can be resumed."""
        terms = {"asset": asset.name, "type": self.type, "strike": self.strike}
        terms |= {"maturity": self.maturity, "bid": self.listed[0], "ask": self.listed[1]}
        sizes = {"bid_size": self.bid_size, "ask_size": self.ask_size}
        terms |= {key: size for key, size in sizes.items() if size != math.inf}
        if self.premiums and any(self.premiums):
            return terms | {"style": "american", "exercise_premium": list(self.premiums)}
        return terms
