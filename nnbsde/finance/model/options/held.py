"""The options that are held against a trade, and what they are worth once it has ended."""

from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nnbsde.finance.model.formula import after_events
from nnbsde.finance.terms.book.position import Position
from nnbsde.finance.terms.contract import Terms
from nnbsde.finance.terms.quotes.option_grid import Slice, worst_cases
from nnbsde.finance.terms.quotes.quote import Quote
from nnbsde.finance.terms.script.holdings import book_events
from nnbsde.problem.base import sign_of

_NODES = 601  # prices are then good to about a ten-thousandth
# A slice is kept once it is this share further from the next expiry than the last one that was.
_THINNING = 0.05


class Greeks(NamedTuple):
    value: Tensor  # (n,)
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
        return self.greeks(t, x).value

    def greeks(self, t: float, x: Tensor) -> Greeks:
        value = x.new_full((len(x),), self.cost / self.terms.rates.discount(0, t))
        delta, gamma = x.new_zeros(2, len(x), len(self.terms.assets))
        for index in {quote.asset for quote, _ in self.held if quote.maturity > t}:
            own, delta[:, index], gamma[:, index] = self._tables[index].at(t, x[:, index])
            value = value + own
        return Greeks(value, delta, gamma)

    def volatilities(self, t: float, gamma: Tensor) -> Tensor:
        """The worst ones (n, assets) for the options on their own."""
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
        grid = worst_cases(terms.assets[index], terms.rates, quotes, holdings, _NODES, True)
        kept = _thinned(list(grid))[::-1]
        spots, values = kept[0].spots, options.sign * np.array([each.values[0] for each in kept])
        slopes = np.diff(values) / np.diff(spots)
        bends = np.pad(2 * np.diff(slopes) / (spots[2:] - spots[:-2]), ((0, 0), (1, 1)))
        deltas = np.gradient(values, spots, axis=1)
        self._times, self._spots = [each.t for each in kept], torch.from_numpy(spots)
        self._borders = (self._spots[1:] + self._spots[:-1]) / 2
        self._figures = torch.from_numpy(np.stack([values, deltas, bends], 2))

    def at(self, t: float, spots: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Value, delta and gamma (n,), from the parabola at the nearest node."""
        # A date that has an expiry comes twice, and the second slice is the one after it.
        index = bisect_right(self._times, t) - 1
        start, end = self._times[index : index + 2]
        figures = self._figures[index].lerp(self._figures[index + 1], (t - start) / (end - start))
        nodes = torch.searchsorted(self._borders.to(spots), spots.detach().contiguous())
        value, delta, gamma = figures.to(spots)[nodes].unbind(1)
        away = spots - self._spots.to(spots)[nodes]
        return value + away * (delta + away * gamma / 2), (delta + away * gamma).detach(), gamma


def _thinned(slices: list[Slice]) -> list[Slice]:
    """They come latest first. Values change fastest just before a date that has an event."""
    kept, event = slices[:1], slices[0].t
    for before, each, after in zip(slices, slices[1:], [*slices[2:], slices[-1]], strict=False):
        event = each.t if each.t == before.t else event
        if each.t in (event, after.t) or event - each.t > (1 + _THINNING) * (event - kept[-1].t):
            kept.append(each)
    return kept
