"""Reads the prices of some names from one or more files or DataFrames."""

import re
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import date
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nnbsde.errors import FieldError, InputError, InputWarning
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.dates import DateOrder, calendar_date, evident_order
from nnbsde.finance.terms.files.frames import Frame, frame_of, is_frame
from nnbsde.finance.terms.files.tables import Row
from nnbsde.finance.terms.prices.layout import Layout, joined_heading, read_layout
from nnbsde.finance.terms.prices.series import Series
from nnbsde.finance.terms.times import read_date
from nnbsde.spelling import listed, unknown_name

_TIME_OF_DAY = re.compile(
    r",?[ t](\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)?(?: ?(?:z|utc|[+-]\d\d:?\d\d))?$", re.I
)
_VENDORS_SUFFIX = re.compile(r"([._]us)?(_[dwm])?$", re.I)  # Stooq's AAPL.US and aapl_us_d.csv
_FIRST_OLD_YEAR = 2069  # written with two digits, it is 1969, as POSIX has it
_Rows = list[tuple[Row, str, dict[str, str]]]


class PriceHistory(NamedTuple):
    series: list[Series]
    source: str
    notes: list[str]  # on how it was read


def read_prices(
    prices: Any, assets: Any = None, first: Any = None, last: Any = None, adjusted: bool = True
) -> PriceHistory:
    """`prices` is a file, a DataFrame, {file, sheet} or a list of those.

    `assets` lists the names to take, or maps each to the one that the history has for it.
    """
    layouts = [_layout(each) for each in (prices if isinstance(prices, list | tuple) else [prices])]
    found: dict[str, tuple[str, Layout, _Rows]] = {}
    for layout in layouts:
        for name, rows in _by_name(layout).items():
            if found.setdefault(fields.folded(name), (name, layout, rows))[2] is not rows:
                raise InputError(f"{layout.table.source}: {name} is given twice; keep one")
    source = ", ".join(dict.fromkeys(Path(each.table.source).name for each in layouts))
    if not found:
        raise InputError(f"prices: {source or 'the list'} holds none; add a row for each date")
    span, history = (read_date(first, "first"), read_date(last, "last")), []
    notes, were_adjusted = list[str](), list[str]()
    for name, column in _wanted(assets, [name for name, *_ in found.values()], notes).items():
        _, layout, rows = found[fields.folded(column)]
        fields_had = {field for *_, cells in rows for field in cells}
        is_adjusted = "adjusted" in fields_had and (adjusted or "close" not in fields_had)
        series = _series(name, layout, rows, is_adjusted).between(*span)
        if len(series.days) < 2:
            fix = "widen first and last" if any(span) else "add a row for each date"
            raise InputError(f"{layout.table.source} has under two prices of {column}; {fix}")
        history.append(series)
        were_adjusted += [name] * is_adjusted
    notes += [f"adjusted closes are used for {listed(were_adjusted)}"] * bool(were_adjusted)
    return PriceHistory(history, source, notes)


def warn_of(doubts: Sequence[str], stacklevel: int) -> None:
    """`stacklevel` counts from the caller."""
    for text in doubts:
        warnings.warn(text, InputWarning, stacklevel=stacklevel + 1)


def _layout(stated: Any) -> Layout:
    keys = stated if isinstance(stated, Mapping) else {"file": stated}
    keys = fields.mapping(keys, "prices", ("file", "sheet"), ("file",))
    table = keys["file"].to_frame() if hasattr(keys["file"], "to_frame") else keys["file"]
    if is_frame(table):
        if table.columns.nlevels == 2:
            table = table.set_axis([joined_heading(str(a), str(b)) for a, b in table], axis=1)
        return read_layout(frame_of(table), "prices")
    if not isinstance(table, str | PathLike):
        raise FieldError("prices", f" must be a file or a DataFrame, not {fields.shown(table)}")
    return read_layout(Path(table).expanduser(), "prices", keys.get("sheet"))


def _by_name(layout: Layout) -> dict[str, _Rows]:
    """A table of one name's prices is named after its file."""
    source, found = layout.table.source, defaultdict(list)
    own = source if isinstance(source, Frame) else Path(source.split(", sheet ")[0]).stem

    @cache
    def spelled(name: str) -> str:
        return fields.tidy(_VENDORS_SUFFIX.sub("", name) or name)

    for row, written, prices in layout.rows():
        for name, cells in prices.items():
            if not name and layout.name is not None:
                raise InputError(f"{layout.table.place(row)} has no name; fill it in")
            found[spelled(name or own)].append((row, written, cells))
    return found


def _wanted(assets: Any, names: list[str], notes: list[str]) -> dict[str, str]:
    """Each asset with the name that the history has for it."""
    assets = names if assets is None else [assets] if isinstance(assets, str) else assets
    if not isinstance(assets, Mapping | list | tuple) or not assets:
        raise FieldError("assets", " must list names, or map each to the history's name for it")
    pairs = assets.items() if isinstance(assets, Mapping) else zip(assets, assets, strict=True)
    known, wanted = set(map(fields.folded, names)), {}
    for asset, given in ((fields.tidy(a), fields.tidy(b)) for a, b in pairs):
        spellings = given, _VENDORS_SUFFIX.sub("", given)
        column = next((each for each in spellings if fields.folded(each) in known), None)
        if column is None and len(names) == len(assets) == 1:
            notes.append(f"the prices of {(column := names[0])} stand for {asset}")
        if column is None:
            raise InputError(
                f"prices: {unknown_name('name', given, names)}. To say which stands for {asset}, "
                f"give assets as in {asset}={names[0]}"
            )
        wanted[asset] = column
    return wanted


def _series(name: str, layout: Layout, rows: _Rows, is_adjusted: bool) -> Series:
    order, mark = evident_order(written for _, written, _ in rows), layout.decimal_mark()
    close = "adjusted" if is_adjusted else "close"
    bars: dict[tuple[int, float], tuple[float, ...]] = {}
    for row, written, cells in (each for each in rows if close in each[2]):
        where = layout.table.place(row)
        moment = moment_of(written, where, order)
        given = {k: numbers.amount(cell, f"{where}: {name}", mark) for k, cell in cells.items()}
        if given[close] <= 0:
            raise InputError(f"{where}: {name} must be above zero; leave a missing price empty")
        # Vendors write 0 for a low that they lack.
        plain = max(given.get("close", 0), 0) or given[close]
        reached = [plain, *(given[k] for k in ("low", "high") if given.get(k, 0) > 0)]
        factor = given[close] / plain
        bar = given[close], min(reached) * factor, max(reached) * factor, plain
        if bars.setdefault((moment[0].toordinal(), moment[1]), bar) != bar:
            raise InputError(f"{where}: {name} has another price for {written} too; keep one")
    moments = sorted(bars)
    closing = dict(moments)
    days = np.array([day - (closing[day] - time) for day, time in moments], dtype=float)
    return Series(name, days, *np.array([bars[each] for each in moments]).reshape(-1, 4).T)


def moment_of(written: str, where: str, order: DateOrder | None) -> tuple[date, float]:
    """A past date in its own time zone, and the share of that day which had gone."""
    text, seconds = written, 0
    if time := _TIME_OF_DAY.search(written):
        hours, minutes, seconds = (int(part or 0) for part in time.groups()[:3])
        hours = hours % 12 + 12 * (time[4].lower() == "pm") if time[4] else hours
        text, seconds = written[: time.start()], seconds + 60 * (minutes + 60 * hours)
    if (day := calendar_date(text, where, order)) is None or seconds >= 86_400:
        raise FieldError(where, f": {fields.shown(written)} is no date; write YYYY-MM-DD")
    if day.year >= _FIRST_OLD_YEAR and str(day.year) not in text:
        day = day.replace(year=day.year - 100)
    return day, seconds / 86_400
