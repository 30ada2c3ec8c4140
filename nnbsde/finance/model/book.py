"""A book of vanilla positions with several maturities, valued as one payoff."""

import math
from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.book.position import Position


def _lines(leg: Position, asset: Asset) -> tuple[tuple[float, float], tuple[float, float]]:
    """The payoff as (constant, slope) below the strike, and from the strike up."""
    q, k, nothing = leg.quantity, leg.strike, (0.0, 0.0)
    # Stock is worth its spot. So it is held to the end with its dividends put back into it.
    shares = q * math.exp(asset.dividend * leg.maturity)
    return {
        "call": (nothing, (-q * k, q)),
        "put": ((q * k, -q), nothing),
        "digital": (nothing, (q, 0.0)),
        "digital_put": ((q, 0.0), nothing),
        "forward": ((-q * k, q), (-q * k, q)),
        "stock": ((0.0, shares), (0.0, shares)),
    }[leg.type]


class Book:
    """Positions on one asset and date add up to one piecewise linear function, so a payment
    costs a binary search however many rows there are."""

    def __init__(self, positions: Sequence[Position], assets: Sequence[Asset]) -> None:
        groups = defaultdict(list)
        for position in sorted(positions, key=lambda position: position.strike):
            groups[position.maturity, position.asset].append(position)
        self._pieces: dict[float, list[tuple[int, Tensor, Tensor]]] = {}
        for (maturity, asset), legs in sorted(groups.items()):
            strikes = torch.tensor([leg.strike for leg in legs], dtype=torch.float64)
            payoffs = [_lines(leg, assets[asset]) for leg in legs]
            below, above = strikes.new_tensor(payoffs).unbind(1)
            lines = torch.cat([below.sum(0, True), above - below]).cumsum(0)
            self._pieces.setdefault(maturity, []).append((asset, strikes, lines))

    def payment(self, t: float, x: Tensor) -> Tensor:
        """What the book pays (n,) at time `t` in states `x` (n, d)."""
        total = x.new_zeros(len(x))
        for asset, strikes, lines in self._pieces.get(t, []):
            spot = x[:, asset].contiguous()
            piece = torch.searchsorted(strikes.to(x), spot.detach(), right=True)
            constant, slope = lines.to(x.device)[piece].unbind(1)
            total = total + (constant + slope * spot).to(x)
        return total
