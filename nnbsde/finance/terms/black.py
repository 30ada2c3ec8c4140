"""Black's formula on an asset's forward, and the volatility that a price implies."""

import math
from statistics import NormalDist

import numpy as np

from nnbsde.finance.terms.arrays import Array
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.periods import RateCurve

_DEVIATIONS, _HALVINGS = (1e-7, 30.0), 36  # which place one to a billionth of itself


def growth(asset: Asset, rates: RateCurve, start: float, end: float) -> float:
    """The factor by which its own currency's forward grows, dividends in cash aside."""
    left = math.prod(1 - share for t, share in asset.proportional_dividends if start < t <= end)
    return left * asset.yields.discount(start, end) / asset.own_rates(rates).discount(start, end)


def dividends_owed(asset: Asset, rates: RateCurve, start: float, end: float) -> float:
    """By how much the cash dividends after `start` lower the forward to `end`."""
    due = ((t, amount) for t, amount in asset.cash_dividends if start < t <= end)
    return sum(amount * growth(asset, rates, t, end) for t, amount in due)


def forward_price(asset: Asset, rates: RateCurve, maturity: float) -> float:
    grown = asset.spot * growth(asset, rates, 0, maturity)
    return max(grown - dividends_owed(asset, rates, 0, maturity), 1e-9 * grown)


def black_price(
    asset: Asset, rates: RateCurve, kind: str, strike: float, maturity: float, variance: float
) -> float:
    """Today's price of a "call", a "put" or a "forward", given the total variance to maturity."""
    forward = forward_price(asset, rates, maturity)
    call = max(parity := forward - strike, 0.0)
    if variance > 0 and strike > 0:
        d1 = (math.log(forward / strike) + variance / 2) / math.sqrt(variance)
        call = forward * NormalDist().cdf(d1) - strike * NormalDist().cdf(d1 - math.sqrt(variance))
    return (
        rates.discount(0, maturity) * {"call": call, "put": call - parity, "forward": parity}[kind]
    )


def implied_volatility(
    asset: Asset, rates: RateCurve, kind: str, strike: float, maturity: float, price: float
) -> float:
    """Zero for a price at or below the option's intrinsic value, and infinite above its limit."""
    forward = forward_price(asset, rates, maturity)
    excess = price - black_price(asset, rates, kind, strike, maturity, 0)
    time_value = excess / rates.discount(0, maturity) / forward
    if time_value <= 0 or time_value >= min(strike / forward, 1):
        return math.inf if time_value > 0 else 0.0
    deviations = implied_deviations(np.log([strike / forward]), np.array([time_value]))
    return float(deviations[0]) / math.sqrt(maturity)


def implied_deviations(log_strikes: Array, time_values: Array) -> Array:
    """The same for many options at once, as volatility times the root of the time.

    Strikes and undiscounted time values are in units of the forward.
    """
    from scipy.special import ndtr  # slow to import, and only quotes and surfaces need it

    way, strikes = np.where(log_strikes < 0, -1, 1), np.exp(log_strikes)
    found, factor = np.full_like(time_values, _DEVIATIONS[0]), _DEVIATIONS[1] / _DEVIATIONS[0]
    for _ in range(_HALVINGS):
        trial = found * (factor := factor**0.5)
        d1 = trial / 2 - log_strikes / trial
        prices = way * (ndtr(way * d1) - strikes * ndtr(way * (d1 - trial)))
        found = np.where(prices < time_values, trial, found)
    return found
