"""The options that are held against a trade, and what they are worth once it has ended."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nnbsde.finance.model.formula import after_events
from nnbsde.finance.terms.book.position import Position
from nnbsde.finance.terms.contract import Terms
from nnbsde.finance.terms.grid_driver import Driver, Slice, spot_range
from nnbsde.finance.terms.quotes.quote import Quote
from nnbsde.finance.terms.script.holdings import book_events
from nnbsde.problem.base import sign_of

_NODES = 501
# A slice is kept once it is this share further from the next expiry than the last one that was.
_THINNING = 0.05


class Greeks(NamedTuple):
    delta: Tensor  # (n, assets)
    gamma: Tensor  # (n, assets); options on one asset have no cross gamma


class HeldOptions:
    """All amounts count as they do in that side's price: what an option pays lowers the ask.

    The options are bought with borrowed cash, which is paid back when the trade ends. So the
    value of the trade and the options together is the hedged price, with nothing to add.
    """

    def __init__(self, terms: Terms, side: str, quantities: Sequence[float]) -> None:
        self.terms, self.side, self.sign = terms, side, sign_of(side)
        self.quantities = [float(quantity) for quantity in quantities]
        self.held = [(q, n) for q, n in zip(terms.quotes, self.quantities, strict=True) if n]
        self.cost = self.sign * sum(quote.cost(n) for quote, n in self.held)
        legs = [
            Position(q.asset, q.type, q.strike, q.maturity, -self.sign * n) for q, n in self.held
        ]
        self._events = book_events(legs, terms.assets)
        self.expiries = sorted({leg.maturity for leg in legs})

    def paid(self, t: float, x: Tensor) -> Tensor:
        """By the options that expire at `t`, (n,), at states `x` (n, d) after any dividend."""
        return after_events([event for event in self._events if t in event.dates], x)[1]

    def value(self, t: float, x: Tensor) -> Tensor:
        """(n,) of the options that expire after `t`, on their own, and of the loan."""
        loan = x.new_full((len(x),), self.cost / self.terms.rates.discount(0, t))
        return sum((self._tables[i].value(t, x[:, i]) for i in self._assets_after(t)), loan)

    def greeks(self, t: float, x: Tensor) -> Greeks:
        delta, gamma = x.new_zeros(2, len(x), len(self.terms.assets))
        for index in self._assets_after(t):
            delta[:, index], gamma[:, index] = self._tables[index].derivatives(t, x[:, index])
        return Greeks(delta, gamma)

    def _assets_after(self, t: float) -> list[int]:
        return sorted({quote.asset for quote, _ in self.held if quote.maturity > t})

    def controls(self, t: float, gamma: Tensor) -> Tensor:
        """The worst end of each band (n, assets) for the options on their own."""
        low, high = gamma.new_tensor([asset.band(t) for asset in self.terms.assets]).T
        return torch.where(self.sign * gamma > 0, high, low)

    @cached_property
    def _tables(self) -> dict[int, "_Table"]:
        """Options on different assets do not net, so each asset has a grid of its own."""
        assets = {quote.asset for quote, _ in self.held}
        return {
            i: _Table(self, i, [each for each in self.held if each[0].asset == i]) for i in assets
        }


class _Table:
    """One asset's options by time and spot."""

    def __init__(self, options: HeldOptions, index: int, held: list[tuple[Quote, float]]) -> None:
        quotes, terms = [quote for quote, _ in held], options.terms
        holdings = -np.array([[quantity for _, quantity in held]])
        market = terms.assets[index], terms.rates
        spots = np.geomspace(*spot_range(*market, max(q.maturity for q in quotes)), _NODES)
        slices = Driver(*market, quotes).slices(holdings, lambda until: spots)
        kept = _thinned([each._replace(values=each.values.copy()) for each in slices])[::-1]
        values = options.sign * np.array([each.values[0, 0] for each in kept])
        slopes = np.diff(values) / np.diff(spots)
        curvatures = np.pad(2 * np.diff(slopes) / (spots[2:] - spots[:-2]), ((0, 0), (1, 1)))
        deltas = np.gradient(values, spots, axis=1)
        self._times, self._first = [each.t for each in kept], float(spots[0])
        self._spacing = math.log(spots[1] / spots[0])
        columns = np.broadcast_arrays(spots, values, deltas, curvatures / 2)
        self._parabolas = torch.from_numpy(np.stack(columns, 2))
        self._latest: tuple[Any, Tensor] = None, self._parabolas[0]

    def value(self, t: float, spots: Tensor) -> Tensor:
        node, value, delta, half_gamma = self._nearest(t, spots)
        away = spots - node
        return value.addcmul(away, delta.addcmul(away, half_gamma))

    def derivatives(self, t: float, spots: Tensor) -> tuple[Tensor, Tensor]:
        node, _, delta, half_gamma = self._nearest(t, spots)
        return delta + 2 * half_gamma * (spots - node), 2 * half_gamma

    def _nearest(self, t: float, spots: Tensor) -> tuple[Tensor, ...]:
        """The nearest node's spot and the three coefficients of its parabola, each (n,)."""
        if self._latest[0] != (key := (t, spots.dtype, spots.device)):
            # A date that has an expiry comes twice, and the second slice is the one after it.
            index = bisect_right(self._times, t) - 1
            (start, end), (early, late) = (
                self._times[index : index + 2],
                self._parabolas[index : index + 2],
            )
            self._latest = key, early.lerp(late, (t - start) / (end - start)).to(spots)
        places = (spots.detach() / self._first).log_().div_(self._spacing).round_().nan_to_num_()
        return self._latest[1].index_select(0, places.clamp_(0, _NODES - 1).long()).unbind(1)


def _thinned(slices: list[Slice]) -> list[Slice]:
    """They come latest first. Values change fastest just before a date that has an event."""
    kept, event = slices[:1], slices[0].t
    for before, each, after in zip(slices, slices[1:], [*slices[2:], slices[-1]], strict=False):
        event = each.t if each.t == before.t else event
        if each.t in (event, after.t) or event - each.t > (1 + _THINNING) * (event - kept[-1].t):
            kept.append(each)
    return kept
