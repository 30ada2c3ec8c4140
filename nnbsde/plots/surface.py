"""A surface's quotes, its fitted smiles, and its local volatility with the band."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from nnbsde.finance.model.contract import Contract
from nnbsde.finance.terms.grid_driver import spot_range, volatility_band
from nnbsde.finance.terms.surface.local import Smile
from nnbsde.plots.calendar import levels_across, moment
from nnbsde.plots.canvas import drawing, panels

_MOST_SMILES = 5
_SHOWN_TIMES = 0.1, 0.4, 1.0  # shares of the trade's life
_REACH = 2.5  # deviations
_POINTS = 200


@drawing
def surface_fit(contract: Contract, index: int) -> Figure:
    """For the asset with this `index`, over the spots that the trade is likely to meet."""
    asset, horizon = contract.assets[index], contract.horizon
    assert asset.surface
    figure, ((implied, local),) = panels(1, 2)
    low, high = spot_range(asset, contract.rates, horizon, _REACH)
    smiles = _up_to(horizon, asset.surface.smiles)
    for smile, colour in zip(smiles, _colours(len(smiles)), strict=True):
        strikes, bids, asks, fitted = np.array(smile[1:])
        seen = (low <= strikes) & (strikes <= high)
        mids, halves = ((asks + way * bids)[seen] / 2 for way in (1, -1))
        size = 3.5 if seen.sum() < 40 else 1.5
        implied.errorbar(strikes[seen], mids, halves, fmt="o", ms=size, lw=0.6, color=colour)
        label = moment(contract, smile.expiry)
        implied.plot(strikes[seen], fitted[seen], color=colour, linewidth=1, label=label)
    for share, colour in zip(_SHOWN_TIMES, _colours(len(_SHOWN_TIMES)), strict=True):
        t = share * horizon * (1 - 1e-9)  # a slice may end with the trade
        spots = np.geomspace(*spot_range(asset, contract.rates, t, _REACH), _POINTS)
        lowest, highest = volatility_band(asset, contract.rates, t, t, spots)
        centre, _ = volatility_band(asset.without_band(), contract.rates, t, t, spots)
        local.fill_between(spots, lowest, highest, color=colour, alpha=0.2, linewidth=0)
        local.plot(
            spots, centre, color=colour, linewidth=1.2, label=moment(contract, share * horizon)
        )
    implied.set(title="implied volatility: quotes, and the fit", xlabel=f"strike on {asset.name}")
    local.set(title="local volatility, and its band", xlabel=asset.name)
    for axis in (implied, local):
        axis.yaxis.set_major_formatter(PercentFormatter(1))
        levels_across(axis, contract, index)
        axis.legend(loc="upper right")
    return figure


def _up_to(horizon: float, smiles: tuple[Smile, ...]) -> list[Smile]:
    """A few, spread in the root of time up to the first that the trade does not outlive."""
    roots = np.sqrt([each.expiry for each in smiles])
    last = roots[min(int(np.searchsorted(roots, horizon**0.5 - 1e-9)), len(roots) - 1)]
    wanted = np.linspace(0, last, _MOST_SMILES + 1)[1:]
    return [smiles[i] for i in np.unique(abs(roots - wanted[:, None]).argmin(1))]


def _colours(count: int) -> np.ndarray:
    return colormaps["viridis"](np.linspace(0.8, 0, count))
