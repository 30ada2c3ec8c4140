"""How closely each surface fits its quotes, expiry by expiry."""

import numpy as np

from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.black import forward_price
from nnbsde.finance.terms.contract import Terms
from nnbsde.finance.terms.summary import short_time
from nnbsde.finance.terms.surface.local import Smile

ERRORS_NOTE = "errors are in volatility points, and count from a quote's bid or ask"


def fit_rows(asset: Asset, terms: Terms) -> list[list[str]]:
    """The header first."""
    assert asset.surface
    header = ["quotes", "strikes", "at the money", "mean error", "largest error", "at strike"]
    rows = (_row(smile, asset, terms) for smile in asset.surface.smiles)
    return [[f"{asset.name}'s surface", *header], *rows]


def _row(smile: Smile, asset: Asset, terms: Terms) -> list[str]:
    errors, strikes = 100 * smile.errors, smile.strikes
    worst, forward = int(abs(errors).argmax()), forward_price(asset, terms.rates, smile.expiry)
    return [
        short_time(smile.expiry, terms),
        str(len(strikes)),
        f"{strikes[0]:.6g} to {strikes[-1]:.6g}",
        f"{np.interp(forward, strikes, smile.fitted):.2%}",
        f"{abs(errors).mean():.3f}",
        f"{errors[worst]:+z.3f}",
        f"{strikes[worst]:.6g}" if errors[worst] else "",
    ]
