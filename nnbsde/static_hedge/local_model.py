"""How a price changes with the holdings, as far as one forward pass can tell.

The slope is exact: it is each instrument's quote less its mean payoff under the policy. The
curvature comes from the policy's own choices. At each *point* of a path it prefers its control to
an alternative by some margin. Other holdings shift that margin, and wherever it turns negative the
control gains. So the model is convex like the price, and a step on it is nearly a step of Newton's
method.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# The *model risk* of a trade, or of one unit of an instrument, is what the control can do to its
# price. Holdings are counted in *lots*: amounts whose model risk equals the trade's.
# A step of one lot must gain this share of the model risk. That picks the smallest of many hedges
# that are about as good. It does not move the optimum.
_STIFFNESS = 0.003
_SMOOTHING = 0.02  # of a point's margin and the mean one; the optimiser needs a continuous slope
_DUST = 2e-3  # lots; a smaller holding only hedges the noise in the margins
_REACH = 2.0  # lots of each instrument in one step; further off, the paths would be others
_MOST_ITERATIONS = 300
_DIGITS = 5  # of the largest holding in a block


class Listing(NamedTuple):
    """The terms on which some n instruments trade."""

    members: list[int]  # their places among all instruments
    prices: Array  # (2, n): bid and ask
    sizes: Array  # (2, n): the most that can be sold, and bought
    unit_risks: Array  # (n,): the model risk of one unit

    def bounds(self, lots: Array, centre: Array, radius: float) -> Array:
        """(2 n, 2): the least and most lots to buy, and then to sell, near the lots `centre`."""
        most = self.sizes[::-1].flatten() / np.tile(lots, 2)
        return (np.append(centre, -centre)[:, None] + [-radius, radius]).clip(0, most[:, None])


class Block(NamedTuple):
    """Some n instruments that affect the same m points."""

    listing: Listing
    held: Array  # (n,)
    payoffs: Array  # (n,): the discounted means under the policy
    margins: Array  # (m,)
    shifts: NDArray[np.float32]  # (m, n): what one more unit adds to each margin


class Proposal(NamedTuple):
    quantities: list[float]
    gain: float  # by which this side could still be narrowed
    price: tuple[float, float] = -np.inf, np.inf  # the range in which it is known to lie


@dataclass(frozen=True)
class LocalModel:
    quantities: list[float]
    blocks: Sequence[Block]
    model_risk: float  # the sum of all margins, which is about the gap between ask and bid
    exposure: dict[str, Any]  # plain figures for the result

    def weights(self) -> Array:
        """Each instrument's own model risk, by which changes of the holdings compare."""
        unit_risks = np.zeros(len(self.quantities))
        for block in self.blocks:
            unit_risks[block.listing.members] = block.listing.unit_risks
        return unit_risks

    def rounded(self, quantities: Array) -> list[float]:
        for listing in (block.listing for block in self.blocks if self.model_risk > 0):
            units = self.model_risk / listing.unit_risks
            lots = quantities[listing.members] / units
            quantities[listing.members] = tidied(lots, units, listing)
        return quantities.tolist()

    def proposal(self) -> Proposal:
        """The model's best holdings within its reach, and what it expects them to gain."""
        quantities, gain = np.array(self.quantities), 0.0
        for block in self.blocks if self.model_risk > 0 else ():
            quantities[block.listing.members], gained = _best_in(block, self.model_risk)
            gain += gained
        return Proposal(quantities.tolist(), gain)


def _best_in(block: Block, model_risk: float) -> tuple[Array, float]:
    """The unknowns are the amounts bought and sold, in lots, so that the spread is linear."""
    from scipy.optimize import minimize  # slow to import, and only a static hedge needs it

    n, units = len(block.held), model_risk / block.listing.unit_risks
    held, shifts = block.held / units, block.shifts * (units / model_risk).astype(np.float32)
    margins = (block.margins / model_risk).astype(np.float32)
    corners = _SMOOTHING * (margins + 1 / max(len(margins), 1))
    bids, asks = (block.listing.prices - block.payoffs) * units / model_risk

    def model(amounts: Array, stiffness: float = _STIFFNESS) -> tuple[float, Array]:
        bought, sold = amounts[:n], amounts[n:]
        step = bought - sold - held
        regrets = np.maximum(-margins - shifts @ step.astype(np.float32), 0)
        slopes = np.minimum(regrets / corners, 1)
        curvature = np.sum(slopes * (regrets - slopes * corners / 2), dtype=np.float64)
        gradient = 2 * stiffness * step - slopes @ shifts
        value = curvature + asks @ bought - bids @ sold + stiffness * step @ step
        return float(value), np.concatenate([asks + gradient, -bids - gradient])

    def split(net: Array) -> Array:
        return np.concatenate([net, -net]).clip(0)

    start, bounds = split(held), block.listing.bounds(units, held, _REACH)
    options = {"maxiter": _MOST_ITERATIONS, "ftol": 1e-9, "gtol": 1e-5, "maxcor": 30}
    amounts = minimize(model, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    net = amounts[:n] - amounts[n:]
    gain = model(start, 0.0)[0] - model(split(net), 0.0)[0]
    return tidied(net, units, block.listing), max(gain, 0.0) * model_risk


def tidied(amounts: Array, units: Array, listing: Listing, dust: float = _DUST) -> Array:
    """Quantities that a desk would deal in, from `amounts` (n,) that count `units` (n,)."""
    if (quantities := np.where(abs(amounts) > dust, amounts * units, 0)).any():
        quantities = quantities.round(_DIGITS - 1 - int(np.log10(abs(quantities).max()) // 1))
    return quantities.clip(-listing.sizes[0], listing.sizes[1]) + 0.0  # and no negative zero
