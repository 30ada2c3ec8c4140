"""One option that can be bought or sold today."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.black import implied_volatility
from nnbsde.finance.terms.periods import RateCurve

TYPES = ("call", "put", "digital", "digital_put")


@dataclass(frozen=True)
class Quote:
    """Prices are for one unit, and sizes count units. A side whose size is 0 cannot be dealt on."""

    asset: int
    type: str
    strike: float
    maturity: float
    bid: float
    ask: float
    bid_size: float  # the most that we can sell
    ask_size: float  # the most that we can buy
    where: str

    @property
    def is_digital(self) -> bool:
        return self.type.startswith("digital")

    @property
    def limits(self) -> tuple[float, float]:
        """Between these its fair price must lie, or dealing on the quote would be a sure gain."""
        return self.bid if self.bid_size else -math.inf, self.ask if self.ask_size else math.inf

    def payoff(self, spots: NDArray[np.float64]) -> NDArray[np.float64]:
        if self.is_digital:
            return ((spots >= self.strike) == (self.type == "digital")).astype(float)
        return np.maximum((spots - self.strike) * (1 if self.type == "call" else -1), 0)

    def cost(self, quantity: float) -> float:
        return quantity * (self.ask if quantity > 0 else self.bid)

    def implied(self, price: float, asset: Asset, rates: RateCurve) -> float:
        return implied_volatility(asset, rates, self.type, self.strike, self.maturity, price)

    def stated(self, asset: Asset) -> dict[str, Any]:
        """As a contract's list of quotes would give it."""
        terms = {key: value for key, value in vars(self).items() if value != math.inf}
        del terms["where"]
        return terms | {"asset": asset.name}
