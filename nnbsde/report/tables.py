"""The tables that the terminal and the page both show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from nnbsde.evaluation.remedy import PART_NAMES
from nnbsde.evaluation.result import Result
from nnbsde.finance.desk.backtest import HEDGES, SCENARIOS, Backtest
from nnbsde.finance.desk.hedging import Hedge

_MOST_PAIRS = 45  # all the pairs of ten assets


@dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[list[str]]

    def __str__(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(len(line[i]) for line in lines) for i in range(len(self.header))]
        return "\n".join(
            "   ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
            for line in lines
        )


def decimals_for(*sizes: float) -> int:
    """Enough decimals for six significant figures of the largest size."""
    largest = max(map(abs, sizes))
    return 4 if largest == 0 else min(max(5 - math.floor(math.log10(largest)), 0), 12)


def leg_prices(contents: dict[str, Any]) -> dict[str, float]:
    """Each side's leg-by-leg price, from the contents of a `result.json` that has them."""
    sides = {side: contents.get(side, {}) for side in ("upper", "lower")}
    return {side: s["leg_by_leg_value"] for side, s in sides.items() if "leg_by_leg_value" in s}


def headline_table(results: Sequence[Result], quoted: bool) -> Table:
    """Each side's value and bracket, the bid first. `quoted` says ask and bid."""
    places, rows = _places(results), []
    for result in sorted(results, key=lambda result: result.side):
        bracket = f"none: {result.bracket_note}"
        if result.bracket is not None:
            # Rounded outwards, so that what is shown holds all that the bracket does.
            low, high = (end * 10**places for end in result.bracket)
            ends = math.floor(low) / 10**places, math.ceil(high) / 10**places
            bracket = f"[{ends[0]:z.{places}f}, {ends[1]:z.{places}f}]"
        rows.append([side_label(result.side, quoted), f"{result.value:z.{places}f}", bracket])
    return Table(["", "value", "bracket"], rows)


def detail_table(results: Sequence[Result], legs: dict[str, float], quoted: bool) -> Table:
    """What lies behind the headline. `legs` holds each side's leg-by-leg price, if there is one."""
    places = _places(results)

    def shown(*figures: float) -> str:
        return " +- ".join(f"{figure:z.{places}f}" for figure in figures)

    def column(result: Result) -> dict[str, str]:
        cells, upper = {}, result.side == "upper"
        if parts := result.bracket_parts:
            cells["width of the bracket"] = shown(sum(parts.values()))
            cells |= {f"  from {PART_NAMES[name]}": shown(part) for name, part in parts.items()}
            proved = f"{'low' if upper else 'high'} end" if result.policy_is_bound else "neither"
            cells["  proved, not estimated"] = proved
        cells |= {
            "policy value (P2)": shown(result.policy_value, result.policy_stderr),
            "  its 95% interval": "[{}, {}]".format(*map(shown, result.interval)),
            "regression estimate (P1)": shown(result.regression_value),
            "best constant control": shown(
                result.constant_control_value, result.constant_control_stderr
            ),
        }
        if result.side in legs:
            saving = (legs[result.side] - result.value) * (1 if upper else -1)
            cells |= {"leg by leg": shown(legs[result.side]), "saved by netting": shown(saving)}
        return cells | {"seconds": f"{sum(result.seconds.values()):.1f}"}

    results = sorted(results, key=lambda result: result.side)
    columns = [column(result) for result in results]
    header = ["detail", *(side_label(result.side, quoted) for result in results)]
    names = max(columns, key=len)
    return Table(header, [[name, *(cells.get(name, "") for cells in columns)] for name in names])


def _places(results: Sequence[Result]) -> int:
    return decimals_for(*(size for r in results for size in (r.value, r.policy_stderr)))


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


def side_label(side: str, quoted: bool) -> str:
    return f"{side} ({'ask' if side == 'upper' else 'bid'})" if quoted else side


def hedge_table(hedges: dict[str, Hedge]) -> Table:
    """Each side's price, and each asset's Greeks and worst case."""

    def column(hedge: Hedge) -> dict[str, str]:
        cells = {"learned value": f"{hedge.price:.6g}"}
        for name, delta in hedge.delta.items():
            cells[f"delta {name}"] = f"{delta:.4g}"
            cells[f"gamma {name}"] = f"{hedge.gamma[name][name]:.4g}"
            cells[f"worst volatility {name}"] = f"{hedge.volatility[name]:.4g}"
        for (first, second), rho in islice(hedge.correlation.items(), _MOST_PAIRS):
            cells[f"cross gamma {first}, {second}"] = f"{hedge.gamma[first][second]:.4g}"
            cells[f"worst correlation {first}, {second}"] = f"{rho:.4g}"
        return cells

    columns = [column(hedge) for hedge in hedges.values()]
    header = ["", *(side_label(side, True) for side in hedges)]
    return Table(header, [[name, *(cells[name] for cells in columns)] for name in columns[0]])


def backtest_table(backtest: Backtest) -> Table:
    summary = backtest.summary()
    places = max(
        decimals_for(*(r[key] for r in summary for key in ("premium", "deviation"))) - 2, 0
    )
    rows = [
        [
            f"{SCENARIOS[row['scenario']]}, {HEDGES[row['hedge']]}",
            f"{row['premium']:z.{places}f}",
            f"{row['mean']:z.{places}f} +- {row['stderr']:.{places}f}",
            f"{row['deviation']:.{places}f}",
            f"{row['quantile_5']:z.{places}f}",
        ]
        for row in summary
    ]
    action = "sold at" if backtest.side == "upper" else "bought at"
    return Table(["", action, "mean profit", "deviation", "5% quantile"], rows)
