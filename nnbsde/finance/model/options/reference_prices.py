"""Each option's price if volatility keeps to one reference level after the present step.

Over a step under any other volatility, that price changes in the mean by a closed form. The changes
add up to the option's mean payoff, with a small part of the noise that the payoff itself has.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.black import dividends_owed, growth
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.quotes.quote import Quote

# Of the way up the band. It is near the geometric mean of the ends, at which the reference's gammas
# predict best where the market will switch.
_LEVEL = 0.4


class ReferencePrices:
    """For n quotes on one asset. Prices are discounted to today."""

    def __init__(self, asset: Asset, rates: RateCurve, quotes: Sequence[Quote]) -> None:
        self._asset, self._rates, self._quotes = asset, rates, quotes
        self._expiries = sorted({quote.maturity for quote in quotes})
        self._places = [self._expiries.index(quote.maturity) for quote in quotes]

    def variance(self, start: float, end: float) -> float:
        return self._asset.variance(start, end, _LEVEL)

    def before_step(self, start: float, end: float, spots: Tensor, variances: Tensor) -> Tensor:
        """(..., m, n) at `spots` (m,), if the step has these `variances` (..., m).

        Dividends count as a higher strike, so that the step itself is log-normal.
        """
        asset, rates, quotes = self._asset, self._rates, self._quotes
        by_expiry = [
            (
                growth(asset, rates, start, expiry),
                dividends_owed(asset, rates, start, expiry),
                self.variance(end, expiry),
                rates.discount(0, expiry) * (expiry >= end),
            )
            for expiry in self._expiries
        ]
        grown, owed, later, discount = spots.new_tensor(by_expiry)[self._places].T
        own = [(q.strike, 1 - 2 * q.type.endswith("put"), q.is_digital) for q in quotes]
        strike, way, is_digital = spots.new_tensor(own).T
        forward, strike = spots[:, None] * grown, strike + owed
        deviation = (variances[..., None] + later).sqrt().clamp_min(1e-12)
        d2 = (forward / strike).log() / deviation - deviation / 2
        pays, asset_part = torch.special.ndtr(way * d2), torch.special.ndtr(way * (d2 + deviation))
        return discount * torch.where(
            is_digital > 0, pays, way * (forward * asset_part - strike * pays)
        )

    def across_dividend(self, t: float, before: Tensor, after: Tensor) -> Tensor:
        """The mean change (n,) as spots (m,) drop at `t`, which a higher strike nearly offsets."""
        still, just_before = torch.zeros_like(before), t * (1 - 1e-12)
        change = self.before_step(t, t, after, still) - self.before_step(
            just_before, t, before, still
        )
        return change.mean(0)
