"""A contract's keys as plain values that need no file, from which it can be read again."""

from datetime import timedelta
from typing import Any

from nnbsde.finance.terms import fields
from nnbsde.finance.terms.book.position import Position
from nnbsde.finance.terms.history import stated_history
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.script.past import Past
from nnbsde.finance.terms.times import nearest_day

_LONGEST_NAME = 200  # characters; the name is a page's title
_KEPT_IF_GIVEN = (
    *("variables", "events", "knock_in", "past_fixings"),
    *("parameters", "solve_for", "trade_spots"),
    *("callable", "payment_lag", "notional", "currency"),
)


def stated_keys(
    given: dict[str, Any], tenor: float, book: Any, past: Past, reading: Reading
) -> dict[str, Any]:
    """An interrupted run is recognised by a digest of these entries. So keep their order, and add
    a further key only where it is given."""
    payoff, name, names = given["payoff"], given["name"], [asset.name for asset in past.assets]
    later = {key: given[key] for key in _KEPT_IF_GIVEN} | {
        "trade_date": reading.trade_date and reading.trade_date.isoformat(),
        "history": stated_history(past.history, names, reading) or None,
    }
    return {
        "assets": given["assets"],
        "payoff": _stand_in(given["variables"]) if callable(payoff) else payoff,
        "maturity": tenor,
        "rate": given["rate"],
        "correlation": given["correlation"],
        "book": book,
        "fixings": given["fixings"],
        "knock_out": given["knock_out"],
        "exercise": given["exercise"],
        "valuation_date": reading.today and reading.today.isoformat(),
        "name": None if name is None else fields.tidy(name)[:_LONGEST_NAME],
    } | {key: value for key, value in later.items() if value is not None}


def _stand_in(variables: Any) -> str:
    """A formula in the place of a Python function, which may use any of the variables."""
    names = variables if isinstance(variables, dict) else ()
    return " * ".join(["0", *(f"`{fields.tidy(name)}`" for name in names)])


def stated_position(leg: Position, names: list[str]) -> dict[str, Any]:
    terms = {"asset": names[leg.asset], "type": leg.type, "strike": leg.strike}
    terms |= {"maturity": leg.maturity, "quantity": leg.quantity}
    return terms | {"strike": None, "maturity": None} if leg.type == "stock" else terms


def stated_calendar(reading: Reading, maturity: float) -> dict[str, list[str]]:
    """Its holidays are written out, so that no later version of a library can move a date."""
    if not (reading.calendar and reading.today):
        return {}
    last = reading.today + timedelta(nearest_day(maturity))
    for year in range((reading.trade_date or reading.today).year, last.year + 1):
        reading.calendar.holidays_in(year)
    return {"calendar": [day.isoformat() for day in reading.calendar.holidays()]}
