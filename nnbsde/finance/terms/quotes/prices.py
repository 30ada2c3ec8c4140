"""Reads a quote's bid, ask and sizes. A price may be an implied volatility, or be in coin."""

import math
from collections.abc import Sequence
from statistics import median
from typing import Any, NamedTuple

from nnbsde.errors import FieldError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.book.entry import Entry
from nnbsde.finance.terms.numbers import DecimalMark, Written
from nnbsde.finance.terms.reading import LARGEST_PLAIN_VOLATILITY

SIDES = ("bid", "ask")
_TYPICAL_PRICE = 0.05  # of the spot
_NO_PRICE = -1  # as Interactive Brokers writes it


class Price(NamedTuple):
    value: float
    is_volatility: bool = False


class Units(NamedTuple):
    """Of one asset's bare numbers in a file, where a column has one unit."""

    volatility: float | None = None  # its divisor; None in a list, where each is typed on its own
    coin: float | None = None  # its price, if the options are priced in it


def volatility_divisor(entries: Sequence[Entry], mark: DecimalMark) -> float:
    """The lower asks show it. In the wings an ask can be 400%, and a bid 2%."""
    for side in reversed(SIDES):
        found = (_written(entry, f"{side}_volatility", mark, False) for entry in entries)
        if bare := sorted(w.value for w in found if w and w.value > 0 and not w.is_share):
            return _divisor(bare[len(bare) // 4])
    return 1.0


def are_in_coin(entries: Sequence[Entry], spot: float, mark: DecimalMark) -> bool:
    """Exchanges share one form of symbol, and price in either. The two differ by the spot."""
    found = (_written(entry, "ask", mark, False) for entry in entries)
    asks = [each.value for each in found if each and each.value > 0]
    return bool(asks) and (median(asks) < _TYPICAL_PRICE * spot**0.5) == (spot > 1)


def price_of(entry: Entry, side: str, units: Units, mark: DecimalMark) -> Price | None:
    """If a row gives both a price and a volatility, the price counts, unless it is in coin."""
    price = _written(entry, side, mark, units.volatility is None)
    if price and not price.is_share and not units.coin:
        return Price(price.value)
    volatility = _written(entry, f"{side}_volatility", mark, units.volatility is None)
    if price and not price.is_share and units.coin and not (price.value and volatility):
        return Price(price.value * units.coin)
    if (volatility := price if price and price.is_share else volatility) is None:
        return None
    divisor = 1 if volatility.is_share else units.volatility or _divisor(volatility.value)
    return Price(volatility.value / divisor, True)


def size_of(entry: Entry, side: str, mark: DecimalMark, is_typed: bool) -> float:
    """In contracts."""
    field, texts = f"{entry.where}: size", [*entry.values(f"{side}_size"), *entry.values("size")]
    size = min((numbers.number(text, field, mark) for text in texts), default=math.inf)
    if size < 0 and (is_typed or size != _NO_PRICE):
        raise FieldError(field, " must not be negative")
    return max(size, 0.0)


def premiums_of(entry: Entry, mark: DecimalMark) -> tuple[float, float] | None:
    """For early exercise, if the row says what of its bid and its ask they are."""
    if not (given := entry.values("exercise_premium")):
        return None
    field = f"{entry.where}: exercise_premium"
    pair: Any = given[0] if isinstance(given[0], list) else given[:1] * 2
    found = [numbers.amount(each, field, mark) for each in pair]
    if len(found) != 2 or min(found) < 0:
        raise FieldError(field, " must be an amount, or [the bid's, the ask's], and not negative")
    return found[0], found[1]


def _divisor(bare_volatility: float) -> float:
    return 100.0 if bare_volatility > LARGEST_PLAIN_VOLATILITY else 1.0


def _written(entry: Entry, role: str, mark: DecimalMark, is_typed: bool) -> Written | None:
    if not (texts := entry.values(role)):
        return None
    field = f"{entry.where}: {role}"
    written = numbers.written(texts[0], field, mark)
    if written.value == _NO_PRICE and not is_typed:
        return None
    if written.value < 0:
        raise FieldError(field, f" must not be negative, as {fields.shown(texts[0])} is")
    return written
