"""The tables of a run's results, which the terminal and the page both show."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from nnbsde.amounts import amount, decimals_within
from nnbsde.evaluation.remedy import PART_NAMES
from nnbsde.evaluation.result import Result
from nnbsde.finance.desk.reference import reserve_of
from nnbsde.finance.desk.sides import side_label

_PARTS = PART_NAMES | {"hedge": "the choice of options", "surface": "the surface's fit"}


@dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[list[str]]

    def __str__(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(len(line[i]) for line in lines) for i in range(len(self.header))]
        return "\n".join(
            "   ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
            for line in lines
        )


def leg_prices(contents: dict[str, Any]) -> dict[str, float]:
    """Each side's leg-by-leg price, from the contents of a `result.json` that has them."""
    sides = {side: contents.get(side, {}) for side in ("upper", "lower")}
    return {side: s["leg_by_leg_value"] for side, s in sides.items() if "leg_by_leg_value" in s}


def headline_table(results: Sequence[Result], contents: dict[str, Any]) -> Table:
    """The bid, any reference, and the ask. `contents` are those of `result.json`."""
    notional, currency = contents.get("notional"), contents.get("currency")
    unit, sign = (notional / 100, "%") if notional else (1, "")
    places, rows = _places(results, unit), []
    reference = None if "solve_for" in contents else contents.get("reference")

    def quoted(figure: float) -> str:
        return amount(figure / unit, places) + sign

    def row(label: str, value: float, doubt: str, reserve: str) -> list[str]:
        money = [amount(value, _places(results))] if notional else []
        return [label, quoted(value), doubt, *[reserve] * (reference is not None), *money]

    for result in sorted(results, key=lambda result: result.side):
        bracket = f"none: {result.bracket_note}"
        if result.bracket is not None:
            bracket = bracket_words([end / unit for end in result.bracket], places, sign)
        label = side_label(result.side, contents["is_contract"])
        rows.append(row(label, result.value, bracket, quoted(reserve_of(result, reference or 0))))
    if reference is not None:
        error = f"+- {quoted(contents['reference_stderr'])}"
        n_below = sum(result.side == "lower" for result in results)
        rows.insert(n_below, row("reference", reference, error, ""))
    value = f"value in {currency}" if currency and not notional else "value"
    header = ["", value, "bracket", *["reserve"] * (reference is not None)]
    return Table(header + [f"in {currency or 'money'}"] * bool(notional), rows)


def bracket_words(bracket: Sequence[float], places: int, unit: str = "") -> str:
    """Rounded outwards, so that what is shown holds all that the bracket does."""
    low, high = (end * 10**places for end in bracket)
    ends = math.floor(low) / 10**places, math.ceil(high) / 10**places
    return f"[{amount(ends[0], places)}{unit}, {amount(ends[1], places)}{unit}]"


def detail_table(results: Sequence[Result], legs: dict[str, float], quoted: bool) -> Table:
    """What lies behind the headline. `legs` holds each side's leg-by-leg price, if there is one."""
    places = _places(results)

    def shown(*figures: float) -> str:
        return " +- ".join(amount(figure, places) for figure in figures)

    def column(result: Result) -> dict[str, str]:
        cells, upper = {}, result.side == "upper"
        if parts := result.bracket_parts:
            cells["width of the bracket"] = shown(sum(parts.values()))
            cells |= {f"  from {_PARTS[name]}": shown(part) for name, part in parts.items()}
            proved = f"{'low' if upper else 'high'} end" if result.policy_is_bound else "neither"
            cells["  proved, not estimated"] = proved
        cells |= {
            "policy value (P2)": shown(result.policy_value, result.policy_stderr),
            "  its 95% interval": "[{}, {}]".format(*map(shown, result.interval)),
            "regression estimate (P1)": shown(result.regression_value),
        }
        if (constant := result.constant_control_value) is not None:
            cells["best constant control"] = shown(constant, result.constant_control_stderr)
        apart = {"leg by leg": legs.get(result.side), "trade by trade": result.standalone_value}
        for name, total in apart.items():
            if total is not None:
                saving = (total - result.value) * (1 if upper else -1)
                cells |= {name: shown(total), "saved by netting": shown(saving)}
        return cells | {"seconds": f"{sum(result.seconds.values()):.1f}"}

    results = sorted(results, key=lambda result: result.side)
    columns = [column(result) for result in results]
    header = ["detail", *(side_label(result.side, quoted) for result in results)]
    names = max(columns, key=len)
    return Table(header, [[name, *(cells.get(name, "") for cells in columns)] for name in names])


def _places(results: Sequence[Result], unit: float = 1) -> int:
    values, errors = zip(*((r.value / unit, r.policy_stderr / unit) for r in results), strict=True)
    return decimals_within(list(values), list(errors))


def labelled(results: Sequence[Result], field: str) -> list[tuple[str | None, str]]:
    """(side, text) pairs of the results' "warnings" or "notes".

    One that all sides share comes once, first, and with no side.
    """
    sides: dict[str, list[str]] = {}
    for result in results:
        for text in getattr(result, field):
            sides.setdefault(text, []).append(result.side)
    shared = [(None, text) for text, each in sides.items() if len(each) == len(results)]
    return [*shared, *((each[0], text) for text, each in sides.items() if len(each) < len(results))]


def by_side(corner: str, columns: Mapping[str, dict[str, str]]) -> Table:
    """A contract's table from each side's cells by row. The bid comes first."""
    sides = sorted(columns)
    names = dict.fromkeys(name for side in sides for name in columns[side])
    rows = [[name, *(columns[side].get(name, "") for side in sides)] for name in names]
    return Table([corner, *(side_label(side, True) for side in sides)], rows)
