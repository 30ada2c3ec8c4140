"""A fitted surface: the local volatility by time and spot, and the smiles that it came from."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nnbsde.errors import FieldError
from nnbsde.finance.terms.arrays import Array

_INSTANT = 1e-9  # years; no shorter slice is kept


class Slice(NamedTuple):
    """The local volatility up to a time. It is linear between the knots, and flat beyond them."""

    until: float
    knots: tuple[float, ...]  # of the moneyness
    volatilities: tuple[float, ...]


class Smile(NamedTuple):
    """One expiry's implied volatilities, by rising strike. A table's bids are its asks."""

    expiry: float
    strikes: tuple[float, ...]
    bids: tuple[float, ...]
    asks: tuple[float, ...]
    fitted: tuple[float, ...]

    @property
    def errors(self) -> Array:
        """How far each fitted volatility lies outside its quote."""
        return np.array(self.fitted) - np.clip(self.fitted, self.bids, self.asks)


@dataclass(frozen=True)
class Surface:
    """Its **moneyness** is log(spot / forward), where the forward leaves out cash dividends.

    The last slice holds for ever.
    """

    slices: tuple[Slice, ...]
    smiles: tuple[Smile, ...] = field(default=(), compare=False)

    def pieces(self, start: float, end: float) -> Iterator[tuple[float, float, int]]:
        """The start, the end and the slice of each part of that time. There is at least one."""
        index = bisect_right(self._changes, start)
        while index < len(self._changes) and self._changes[index] < end:
            yield start, (start := self._changes[index]), index
            index += 1
        yield start, end, index

    def volatility(self, start: float, end: float, moneyness: Any) -> Array:
        """The root mean square over that time, which may be an instant."""
        total: Any = 0.0
        for first, last, index in self.pieces(start, end):
            share = (last - first) / (end - start) if end > start else 1.0
            total += share * np.interp(moneyness, *self._arrays[index]) ** 2
        return np.sqrt(total)

    def span(self, start: float, end: float) -> tuple[float, float]:
        """The moneyness beyond which the volatility is flat during that time."""
        knots = [self.slices[index].knots for *_, index in self.pieces(start, end)]
        return min(each[0] for each in knots), max(each[-1] for each in knots)

    def moved(self, later: float, shift: float) -> "Surface":
        """As seen from a `later` time, and with `shift` added to every moneyness."""
        slices = [
            Slice(each.until - later, tuple(knot + shift for knot in each.knots), each.volatilities)
            for each in self.slices[bisect_right(self._changes, later + _INSTANT) :]
        ]
        slices[-1] = slices[-1]._replace(until=max(slices[-1].until, later))
        return Surface(tuple(slices), self.smiles)

    def stated(self) -> dict[str, Any]:
        """As plain values, which `from_stated` reads."""
        parts = {"slices": self.slices, "smiles": self.smiles}
        return {name: [list(map(_plain, each)) for each in part] for name, part in parts.items()}

    @classmethod
    def from_stated(cls, stated: Mapping[str, Any], where: str) -> "Surface":
        try:
            slices = tuple(Slice(*_numbers(*each)) for each in stated["slices"])
            smiles = tuple(Smile(*_numbers(*each)) for each in stated["smiles"])
            rising = [0, *(each.until for each in slices)], *(each.knots for each in slices)
            is_sound = bool(slices and smiles) and all(np.diff(each).min() > 0 for each in rising)
            is_sound = is_sound and all(min(each.volatilities) > 0 for each in slices)
        except (KeyError, TypeError, ValueError):
            is_sound = False
        if not is_sound:
            raise FieldError(where, " is no fitted surface as a run stores it; give its file")
        return cls(slices, smiles)

    @cached_property
    def _changes(self) -> list[float]:
        return [each.until for each in self.slices[:-1]]

    @cached_property
    def _arrays(self) -> list[Array]:
        return [np.array([each.knots, each.volatilities]) for each in self.slices]


def _plain(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value


def _numbers(time: Any, *columns: Any) -> tuple[Any, ...]:
    table = np.asarray_chkfinite(columns, dtype=float)  # which refuses columns of unlike lengths
    return float(time), *map(tuple, table.tolist())
