"""The volatilities of a market that has surfaces, from its spots and its controls."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnbsde.finance.model import fused
from nnbsde.finance.terms.arrays import Array
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.black import growth
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.surface.local import Surface
from nnbsde.kernels.constants import MOST_SKEW

_NODES = 256  # of a table, which then has two between the closest knots
_MOST_NUMBERS = 2**24  # in all the tables that are kept; each pass asks for the same steps again


class LocalVolatility:
    """An asset with a flat band has a local volatility of zero, so that its offset is all of it."""

    def __init__(self, assets: Sequence[Asset], rates: RateCurve) -> None:
        self._assets, self._rates, self._tables = assets, rates, dict[Any, tuple[Tensor, ...]]()

    def __call__(self, t: float, dt: float, x: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
        """`a` (n, k) with volatilities in place of offsets, and their **skews** (n, assets).

        Those are their slopes in the log spot. Both are means over a step from states `x` (n, d).
        """
        table = first, density, is_relative, values = self._table(t, dt, x)
        if (found := fused.local_volatilities(table, x, a)) is not None:
            return found
        d = len(first)
        places = ((x[:, :d].log() - first) * density).nan_to_num().clamp(0, _NODES - 1)
        below = places.detach().long().clamp_max(_NODES - 2)
        assets = torch.arange(d, device=x.device)
        shares = (places - below)[..., None]
        local, slope = values[assets, below].lerp(values[assets, below + 1], shares).unbind(2)
        factor = 1 + is_relative * a[:, :d]
        sigma = (local * factor + (1 - is_relative) * a[:, :d]).clamp_min(0)
        return torch.cat([sigma, a[:, d:]], 1), slope * factor

    def _table(self, t: float, dt: float, like: Tensor) -> tuple[Tensor, ...]:
        """Each asset's first log spot, nodes to a unit of that, whether its offset is relative,
        and the volatility and its slope at each node (assets, nodes, 2)."""
        if (key := (t, dt, like.dtype, like.device)) not in self._tables:
            if len(self._tables) * len(self._assets) * _NODES * 2 > _MOST_NUMBERS:
                self._tables.clear()
            columns = zip(*(self._row(asset, t, dt) for asset in self._assets), strict=True)
            self._tables[key] = tuple(torch.from_numpy(np.array(c)).to(like) for c in columns)
        return self._tables[key]

    def _row(self, asset: Asset, t: float, dt: float) -> tuple[float, float, float, Array]:
        if asset.surface is None:
            return 0.0, 1.0, 0.0, np.zeros((_NODES, 2))
        low, high = asset.surface.span(t, t + dt)
        values = _over_a_step(asset.surface, t, dt, np.linspace(low, high, _NODES))
        first = low + math.log(asset.spot * growth(asset, self._rates, 0, t))
        return first, (_NODES - 1) / (high - low), float(asset.is_relative), values


def milstein_returns(sigma: Tensor, skews: Tensor, noise: Tensor, dt: float) -> Tensor:
    """Log returns whose exponentials have a mean of exactly 1, so that a hedge has no mean."""
    most = MOST_SKEW / max(dt, 1e-30)
    bend = (sigma * skews).clamp(-most, most)
    rest = 1 - bend * dt
    return (sigma + bend / 2 * noise) * noise + (rest.log() - sigma * sigma * dt / rest) / 2


def _over_a_step(surface: Surface, t: float, dt: float, moneyness: Array) -> Array:
    """(nodes, 2), from two points that stand for where the spot is halfway through the step.

    With their mean and their slope, a step has the right variance and skewness to order dt^2.
    """
    sigma = surface.volatility(t, t + dt, moneyness)
    middle, reach = moneyness - 0.75 * sigma**2 * dt, sigma * math.sqrt(dt / 2)
    below, above = (np.interp(middle + way * reach, moneyness, sigma) for way in (-1, 1))
    return np.stack([(above + below) / 2, (above - below) / (2 * reach if dt else 1)], 1)
