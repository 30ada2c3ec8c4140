"""Reads a market's past prices, which carry a trade from its own date to today."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from nnbsde.errors import FieldError, InputError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.dates import calendar_date, evident_order
from nnbsde.finance.terms.files.frames import Frame, path_of
from nnbsde.finance.terms.prices.layout import read_layout
from nnbsde.finance.terms.prices.reader import moment_of
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.times import after_days


class Bar(NamedTuple):
    """One asset's day. The extremes count from the close before it that is known."""

    close: float | None = None
    low: float | None = None
    high: float | None = None

    @property
    def prices(self) -> list[float]:
        return [price for price in self if price is not None]


History = dict[float, dict[int, Bar]]
"""By time, which is zero or negative, and by asset."""
_Day = tuple[str, Any, Mapping[Any, Any], Reading]  # where it stands, its date, and its prices


def read_history(
    stated: Any, names: Sequence[str], spots: Sequence[float], reading: Reading
) -> History:
    """Many trades share it, so other assets, and dates outside the trade's life, are left out.

    In a list of histories, a later one's prices replace those of the ones before.
    """
    found = History()
    if stated is None or reading.trade_date is None:
        return found
    for each in stated if isinstance(stated, list) else [stated]:
        for t, bars in _one_history(each, names, spots, reading).items():
            for i, bar in bars.items():
                earlier = found.setdefault(t, {}).get(i, bar)
                found[t][i] = Bar(*(new or old for new, old in zip(bar, earlier, strict=True)))
    return dict(sorted(found.items()))


def _one_history(
    stated: Any, names: Sequence[str], spots: Sequence[float], reading: Reading
) -> History:
    assert reading.trade_date and reading.today
    places, found = {fields.folded(name): i for i, name in enumerate(names)}, History()
    days = (
        _of_file(path_of(stated), reading) if isinstance(stated, str) else _listed(stated, reading)
    )
    for where, written, prices, source in days:
        if (day := calendar_date(written, where, source.order)) is None:
            raise FieldError(where, f": {fields.shown(written)} is no date; write YYYY-MM-DD")
        if not reading.trade_date <= day <= reading.today:
            continue
        bars = {
            i: _bar(given, f"{where}: {names[i]}", spots[i], source)
            for name, given in prices.items()
            if (i := places.get(fields.folded(name))) is not None and given is not None
        }
        if (own := found.setdefault(after_days((day - reading.today).days), {})).keys() & bars:
            raise FieldError(where, f": {day} is given twice; keep one")
        own |= bars
    return found


def stated_history(history: History, names: Sequence[str], reading: Reading) -> dict[str, Any]:
    """As `read_history` takes it."""
    return {
        reading.moment(t): {names[i]: bar._asdict() for i, bar in bars.items()}
        for t, bars in history.items()
    }


def _listed(stated: Any, reading: Reading) -> Iterator[_Day]:
    if not isinstance(stated, Mapping) or not all(isinstance(v, Mapping) for v in stated.values()):
        raise FieldError(
            "history", " must be a file, or map dates to spots, as in {2027-04-05: {ACME: 98.5}}"
        )
    return ((f"history.{day}", day, prices, reading) for day, prices in stated.items())


def _of_file(path: Path | Frame, reading: Reading) -> Iterator[_Day]:
    """Fixings are plain closes, so any adjusted ones are passed over."""
    layout = read_layout(path, "history")
    rows = list(layout.rows())
    source = replace(reading, mark=layout.decimal_mark())
    order = evident_order(written for _, written, _ in rows)
    for row, written, prices in rows:
        where = layout.table.place(row)
        if "" in prices:
            raise InputError(f"{where} does not say whose prices it has; head them like date,ACME")
        bars = {
            name: {k: v for k, v in cells.items() if k in Bar._fields} or None
            for name, cells in prices.items()
        }
        yield where, moment_of(written, where, order)[0], bars, source


def _bar(stated: Any, where: str, spot: float, reading: Reading) -> Bar:
    given = stated if isinstance(stated, Mapping) else {"close": stated}
    keys = fields.mapping(given, where, Bar._fields)
    bar = Bar(**{key: numbers.amount(value, where, reading.mark) for key, value in keys.items()})
    if min(bar.prices, default=0) <= 0:
        raise FieldError(where, " must be a positive price")
    if bar.low and bar.high and bar.low > bar.high:
        raise FieldError(where, ": the low is above the high; swap them")
    for price in bar.prices:
        reading.weigh_level(price, where, spot, "as it is a past spot")
    return bar
