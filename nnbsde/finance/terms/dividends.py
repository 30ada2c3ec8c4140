"""Reads an asset's dividends on dates: amounts of cash, or shares of the spot."""

from collections.abc import Mapping
from typing import Any

from nnbsde.errors import FieldError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.times import MOST_DATES

Dividends = tuple[tuple[float, float], ...]
"""(date, size), in order and after today."""
LEAST_LEFT = 0.01  # of the spot, after a dividend that is larger; a spot must stay positive


def after_drop(spots: Any, share_left: Any, cash: Any) -> Any:
    """What a script's dividend does, for arrays and tensors that no script moves."""
    return (spots * share_left - cash).clip(min=LEAST_LEFT * spots)


def read_dividends(
    stated: Any, field: str, spot: float, maturity: float, reading: Reading
) -> tuple[Dividends, Dividends]:
    """Those in cash, and those in proportion to the spot."""
    entries = [stated] if isinstance(stated, Mapping) else stated
    if not isinstance(entries, list | tuple) or len(entries) > MOST_DATES:
        raise FieldError(field, " must be a list such as [{date: 6M, amount: 3}]")
    found: dict[float, tuple[float, bool]] = {}
    for number, entry in enumerate(entries, 1):
        where = f"{field}[{number}]"
        entry = fields.mapping(entry, where, ("date", "amount"), ("date", "amount"))
        t = reading.signed_time(entry["date"], f"{where}.date")
        if t in found:
            raise FieldError(f"{where}.date", " is given twice; add the two amounts up")
        found[t] = _size(entry["amount"], f"{where}.amount", spot, reading)
        if t > maturity:
            late = reading.moment(t)
            reading.doubt("dividend", f"{where}.date: {late} is after maturity, so it is left out.")
    reading.note(f"{field} taken as paid already", [reading.moment(t) for t in found if t <= 0])
    due = [(t, *each) for t, each in sorted(found.items()) if 0 < t <= maturity and each[0]]
    return (
        tuple((t, size) for t, size, is_share in due if not is_share),
        tuple((t, size) for t, size, is_share in due if is_share),
    )


def _size(stated: Any, field: str, spot: float, reading: Reading) -> tuple[float, bool]:
    """And whether it is a share."""
    share, is_share, _ = numbers.written(stated, field, reading.mark)
    if is_share:
        if not 0 <= share <= 1 - LEAST_LEFT:
            most = numbers.as_percent(1 - LEAST_LEFT)
            raise FieldError(field, f" must lie from 0% to {most}, not {numbers.as_percent(share)}")
        return share, True
    if not 0 <= (amount := reading.spot(stated, field)) < spot:
        raise FieldError(
            field, f" must lie from 0 to below the spot of {spot:g}, not {amount:g}; check its unit"
        )
    return amount, False
