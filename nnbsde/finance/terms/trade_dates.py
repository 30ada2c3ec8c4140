"""Reads when a trade was struck, at which spots, and how long it runs."""

from collections.abc import Sequence
from typing import Any

from nnbsde.errors import FieldError
from nnbsde.finance.terms.assets import (
    Asset,
    by_asset,
    read_price,
)
from nnbsde.finance.terms.book.position import Position
from nnbsde.finance.terms.calendars import read_calendar
from nnbsde.finance.terms.history import History
from nnbsde.finance.terms.parameters import read_parameters
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.script.past import TradeEndedError
from nnbsde.finance.terms.times import read_date


def reading_for(given: dict[str, Any], names: list[str]) -> Reading:
    today, struck = (read_date(given[key], key) for key in ("valuation_date", "trade_date"))
    if struck and not today:
        raise FieldError("trade_date", " needs a valuation_date; add one, or give it in the market")
    if struck and today and struck > today:
        raise FieldError("trade_date", f": {struck} is after the valuation date, {today}")
    calendar = None if given["calendar"] is None else read_calendar(given["calendar"])
    if calendar and not today:
        raise FieldError("calendar", " needs a valuation_date; add one, or give it in the market")
    parameters = read_parameters(given["parameters"], names)
    return Reading(today, trade_date=struck, calendar=calendar, parameters=parameters)


def read_tenor(
    value: Any, positions: list[Position], reading: Reading, is_book_alone: bool
) -> float:
    """The time from the trade date to the maturity."""
    tenor = _maturity(value, positions, reading.on_trade_date(), is_book_alone)
    if (left := reading.from_today(tenor)) <= 0:
        raise TradeEndedError(f"the trade matured on {reading.moment(left)}")
    return tenor


def _maturity(
    value: Any, positions: list[Position], reading: Reading, is_book_alone: bool
) -> float:
    """The last date on which anything is paid."""
    last_position = max((position.maturity for position in positions), default=0.0)
    needs_own = not is_book_alone or last_position == 0  # stock alone has no last date
    if value is None:
        if needs_own:
            raise FieldError("maturity", " is missing; add it, in years or as a date")
        return last_position
    maturity = reading.time(value, "maturity")
    if maturity == 0:
        raise FieldError("maturity", " must lie after the valuation date")
    if last_position > maturity:
        raise FieldError(
            "maturity",
            f" {maturity:g} is before the book's last date, {last_position:g}; "
            "move it, or leave it out if there is no payoff",
        )
    return maturity if needs_own else last_position


def read_trade_spots(
    stated: Any, assets: Sequence[Asset], history: History, reading: Reading
) -> list[float]:
    """As stated, or else from the history, or else the starts. With no age they are today's."""
    spots = [asset.start if reading.age else asset.spot for asset in assets]
    for i, bar in history.get(reading.from_today(0.0), {}).items():
        spots[i] = bar.close or spots[i]
    names = [asset.name for asset in assets]
    for i, spot in ({} if stated is None else by_asset(stated, names, "trade_spots")).items():
        spots[i] = read_price(spot, f"trade_spots.{names[i]}", reading)
    return spots
