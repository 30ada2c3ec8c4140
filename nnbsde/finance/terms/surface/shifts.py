"""A fitted surface, fitted again to its own implied volatilities with some added to them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.black import forward_price
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.surface.local import Smile, Surface
from nnbsde.finance.terms.surface.points import Expiry, Point

_MOST_KEYS = 10  # expiries; each takes two fits
_LEAST_LEFT = 0.1  # of an implied volatility, after a fall that is larger


def key_expiries(surface: Surface, last_date: float) -> list[float]:
    """Those up to the first that covers `last_date`. Of many, some that are evenly spread in the
    root of time."""
    expiries = [smile.expiry for smile in surface.smiles]
    expiries = expiries[: int(np.searchsorted(expiries, last_date)) + 1]
    while len(expiries) > _MOST_KEYS:
        roots = np.sqrt([0, *expiries])
        del expiries[int((roots[2:] - roots[:-2]).argmin())]
    return expiries


def shifted_at(asset: Asset, rates: RateCurve, shifts: Mapping[float, float]) -> Surface:
    """`shifts` are by expiry, and linear between those. Later expiries are left out."""
    return _shifted(asset, rates, tuple(shifts.items()))


@lru_cache(maxsize=64)  # both sides and many scenarios ask for the same
def _shifted(asset: Asset, rates: RateCurve, shifts: tuple[tuple[float, float], ...]) -> Surface:
    from nnbsde.finance.terms.surface.fit import fitted_surface  # SciPy is slow to import

    asset, rates = replace(asset, yields=asset.yields.extended()), rates.extended()
    times, sizes = zip(*shifts, strict=True)

    def expiry(smile: Smile) -> Expiry:
        fitted, forward = np.array(smile.fitted), forward_price(asset, rates, smile.expiry)
        mids = np.maximum(fitted + np.interp(smile.expiry, times, sizes), _LEAST_LEFT * fitted)
        halves = np.subtract(smile.asks, smile.bids) / 2  # so each quote keeps its weight
        quotes = zip(smile.strikes, mids - halves, mids + halves, strict=True)
        points = [Point(smile.expiry, *quote, "") for quote in quotes]
        return Expiry(
            smile.expiry, forward, points, np.log(np.divide(smile.strikes, forward)), mids
        )

    assert asset.surface
    smiles = (smile for smile in asset.surface.smiles if smile.expiry <= times[-1])
    return fitted_surface(list(map(expiry, smiles)), asset, rates)
