"""The limits on expiry, strike and spread by which a user keeps only a part of a chain."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from nnbsde.errors import FieldError
from nnbsde.finance.terms import numbers
from nnbsde.finance.terms.numbers import Written
from nnbsde.finance.terms.quotes.quote import Quote
from nnbsde.finance.terms.reading import Reading

_ROUNDING = 1 + 1e-9  # so that 110% of 100, or 5.2 less 5.1, is within its limit


class Filter(NamedTuple):
    """A strike may be a share of today's spot, and a spread a share of the mid price."""

    min_expiry: float = 0.0
    max_expiry: float = math.inf
    min_strike: Written = Written(0.0)
    max_strike: Written = Written(math.inf)
    max_spread: Written = Written(math.inf)

    def admits_terms(self, strike: float, expiry: float, spot: float) -> bool:
        low, high = (_amount(each, spot) for each in (self.min_strike, self.max_strike))
        is_struck_within = low / _ROUNDING <= strike <= high * _ROUNDING
        return is_struck_within and self.min_expiry <= expiry <= self.max_expiry

    def admits_spread(self, quote: Quote) -> bool:
        if math.isinf(self.max_spread.value):
            return True
        bid, ask = quote.listed
        widest = _amount(self.max_spread, (bid + ask) / 2)
        return quote.is_two_sided and ask - bid <= widest * _ROUNDING


def read_filter(stated: Mapping[str, Any], reading: Reading, field: str) -> Filter:
    found: dict[str, Any] = {}
    for key in Filter._fields:
        if key in stated and key.endswith("expiry"):
            found[key] = reading.signed_time(stated[key], f"{field}.{key}")
        elif key in stated:
            found[key] = numbers.written(stated[key], f"{field}.{key}")
            if found[key].value < 0:
                raise FieldError(f"{field}.{key}", " must not be negative")
    return Filter(**found)


def _amount(limit: Written, whole: float) -> float:
    return limit.value * (whole if limit.is_share else 1)
