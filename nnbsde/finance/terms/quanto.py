"""An asset that is quoted in another currency, and paid in the trade's at a fixed rate."""

from dataclasses import dataclass
from typing import Any

from nnbsde.errors import FieldError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.periods import RateCurve, read_rates
from nnbsde.finance.terms.reading import Reading

_KEYS = "rate", "volatility", "correlation"


@dataclass(frozen=True)
class Quanto:
    """The spot grows at its own currency's `rates`, less its covariance with the exchange rate.

    That rate is the price of the asset's currency in the trade's.
    """

    rates: RateCurve
    volatility: float  # of the exchange rate
    correlation: tuple[float, float]  # a band

    @property
    def is_uncertain(self) -> bool:
        return self.correlation[0] < self.correlation[1]


def read_quanto(stated: Any, field: str, maturity: float, reading: Reading) -> Quanto:
    keys = fields.mapping(stated, field, _KEYS, _KEYS)
    rates = read_rates(keys["rate"], f"{field}.rate", "a rate", maturity, reading)
    low, high = reading.volatility(keys["volatility"], f"{field}.volatility")
    if not 0 <= low == high:
        raise FieldError(
            f"{field}.volatility",
            " must be one number, and not negative. Only its product with the correlation counts, "
            "so put any doubt about it into the correlation's band",
        )
    band = numbers.band(keys["correlation"], where := f"{field}.correlation", float("inf"))
    if band[0] < -1 or band[1] > 1:
        raise FieldError(where, " must lie from -1 to 1")
    return Quanto(rates.extended(), low, band)
