"""A contract's terms as they were understood, in words."""

import math
from collections.abc import Sequence
from itertools import combinations

from nnbsde.finance.terms.contract import Terms
from nnbsde.finance.terms.fields import tidy

_MOST_LINES = 50


def contract_summary(terms: Terms, payoff_is_function: bool = False) -> list[tuple[str, str]]:
    """(term, text) pairs. Times are in years."""
    names, bounds = [asset.name for asset in terms.assets], terms.correlation
    lines = [("maturity", f"{terms.maturity:g}"), ("rate", f"{terms.rate:g}")]
    for asset in terms.assets:
        periods = ", ".join(
            _band(low, high) + ("" if math.isinf(end) else f" until {end:g}")
            for end, low, high in asset.periods
        )
        text = f"spot {asset.spot:g}, dividend {asset.dividend:g}, volatility {periods}"
        lines.append((asset.name, text))
    low, high = bounds.low.tolist(), bounds.high.tolist()
    pairs = [
        (f"correlation {names[i]}, {names[j]}", _band(low[i][j], high[i][j]))
        for i, j in combinations(range(len(names)), 2)
    ]
    alike = len({text for _, text in pairs}) == 1
    lines += [("correlation", pairs[0][1])] if alike else _first(pairs, "pairs")
    if terms.has_payoff:
        formula = tidy(terms.stated["payoff"])
        lines.append(("payoff", "a function" if payoff_is_function else formula))
    legs = [
        (
            "position",
            f"{leg.quantity:g} {leg.type} on {names[leg.asset]}, "
            f"strike {leg.strike:g}, at {leg.maturity:g}",
        )
        for leg in terms.positions
    ]
    lines += _first(legs, "positions")
    if terms.fixing_dates:
        lines.append(("fixings", _dates(terms.fixing_dates)))
    for barrier in terms.barriers:
        watch = "continuously" if barrier.dates is None else f"at {_dates(sorted(barrier.dates))}"
        level = f"{'above' if barrier.upward else 'below'} {barrier.level:g}"
        lines.append(("knock-out", f"{names[barrier.asset]} {level}, watched {watch}"))
    if (early := terms.exercise_dates) != []:
        lines.append(("early exercise", "at any time" if early is None else f"at {_dates(early)}"))
    return lines


def _band(low: float, high: float) -> str:
    return f"{low:g}" if low == high else f"[{low:g}, {high:g}]"


def _dates(times: Sequence[float]) -> str:
    if len(times) <= 6:
        return ", ".join(f"{t:g}" for t in times)
    return f"{len(times)} dates from {times[0]:g} to {times[-1]:g}"


def _first(lines: list[tuple[str, str]], what: str) -> list[tuple[str, str]]:
    rest = len(lines) - _MOST_LINES
    return lines if rest <= 0 else [*lines[:_MOST_LINES], ("...", f"and {rest} more {what}")]
