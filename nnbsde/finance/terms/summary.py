"""A contract's terms as they were understood, in words."""

import math
from collections import Counter
from collections.abc import Sequence
from datetime import timedelta
from itertools import combinations

from nnbsde.finance.terms.book.position import Position
from nnbsde.finance.terms.contract import Terms
from nnbsde.finance.terms.fields import tidy
from nnbsde.finance.terms.times import DAYS_A_YEAR

_MOST_PAIRS = 50
_MOST_DATES = 12  # a year of monthly fixings

Lines = list[tuple[str, str]]


def contract_summary(terms: Terms, payoff_is_function: bool = False) -> Lines:
    """(term, text) pairs, with levels as prices and rates as decimals."""
    lines = [] if terms.valuation_date is None else [("valuation date", str(terms.valuation_date))]
    lines += [("maturity", _time(terms.maturity, terms)), ("rate", _number(terms.rate))]
    lines += _market(terms)
    if terms.has_payoff:
        formula = tidy(terms.stated["payoff"])
        lines.append(("payoff", "a function" if payoff_is_function else formula))
    if terms.fixing_dates:
        lines.append(("fixings", _times(terms.fixing_dates, terms)))
    for barrier in terms.barriers:
        level = f"{'above' if barrier.upward else 'below'} {_number(barrier.level)}"
        dates = barrier.dates
        watch = "continuously" if dates is None else f"at {_times(sorted(dates), terms)}"
        lines.append(("knock-out", f"{terms.assets[barrier.asset].name} {level}, watched {watch}"))
    if (early := terms.exercise_dates) != []:
        when = "at any time" if early is None else f"at {_times(early, terms)}"
        lines.append(("early exercise", when))
    if legs := terms.positions:
        kinds = ", ".join(f"{n} {kind}" for kind, n in Counter(leg.type for leg in legs).items())
        lines.append(("book", f"{len(legs)} position{'s' * (len(legs) > 1)} ({kinds})"))
        lines += [("position", _position(leg, terms)) for leg in legs]
    return lines


def _market(terms: Terms) -> Lines:
    lines = []
    for asset in terms.assets:
        periods = ", ".join(
            _band(low, high) + ("" if math.isinf(end) else f" until {_time(end, terms)}")
            for end, low, high in asset.periods
        )
        text = f"spot {_number(asset.spot)}, dividend {_number(asset.dividend)}"
        lines.append((asset.name, f"{text}, volatility {periods}"))
    names = [asset.name for asset in terms.assets]
    low, high = terms.correlation.low.tolist(), terms.correlation.high.tolist()
    pairs = [
        (f"correlation {names[i]}, {names[j]}", _band(low[i][j], high[i][j]))
        for i, j in combinations(range(len(names)), 2)
    ]
    if len({text for _, text in pairs}) == 1:
        return [*lines, ("correlation", pairs[0][1])]
    rest = len(pairs) - _MOST_PAIRS
    return lines + pairs[:_MOST_PAIRS] + [("...", f"and {rest} more pairs")] * (rest > 0)


def _position(leg: Position, terms: Terms) -> str:
    held = f"{_number(leg.quantity)} {leg.type} on {terms.assets[leg.asset].name}"
    if leg.type == "stock":
        return held
    return f"{held}, strike {_number(leg.strike)}, at {_time(leg.maturity, terms)}"


def _number(value: float) -> str:
    """Ten digits show any price or quantity as it was typed."""
    return f"{value:z.10g}"


def _band(low: float, high: float) -> str:
    return _number(low) if low == high else f"[{_number(low)}, {_number(high)}]"


def _time(t: float, terms: Terms) -> str:
    """In years, and as the nearest date or, without a valuation date, as days."""
    days = t * DAYS_A_YEAR
    years = f"{t:g} year{'s' * (t != 1)}"
    if terms.valuation_date is None:
        return f"{years} ({round(days, 1):g} day{'s' * (round(days, 1) != 1)})"
    return f"{years} ({terms.valuation_date + timedelta(round(days))})"


def _times(times: Sequence[float], terms: Terms) -> str:
    if len(times) <= _MOST_DATES:
        return ", ".join(_time(t, terms) for t in times)
    return f"{len(times)} dates from {_time(times[0], terms)} to {_time(times[-1], terms)}"
