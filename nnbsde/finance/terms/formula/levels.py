"""Finds the fixed levels with which a formula compares the assets."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from nnbsde.finance.terms.formula.program import (
    NUMBERS,
    Formula,
    Instruction,
    applied,
    coordinate,
)
from nnbsde.finance.terms.formula.values import value_at
from nnbsde.finance.terms.windows import ALWAYS, Window

_UPWARD = {">": True, ">=": True, "<": False, "<=": False}


@dataclass(frozen=True)
class Level:
    """Reached when the asset is at `level`, or beyond it in its direction."""

    asset: int
    level: float
    upward: bool
    window: Window = field(default=ALWAYS, kw_only=True)  # if it is watched between dates

    @property
    def reached(self) -> Formula:
        return applied(">=" if self.upward else "<=", coordinate(self.asset), self.level)


_Level = TypeVar("_Level", bound=Level)


class _Prices(NamedTuple):
    """The `extreme`, "max" or "min", of some assets that each have a positive factor."""

    factors: list[tuple[int, float]]
    extreme: str | None = None  # None for a single asset

    def times(self, factor: float) -> "_Prices":
        return self._replace(factors=[(asset, own * factor) for asset, own in self.factors])


# A list of levels is the condition that any of them is reached. None is anything else.
_Part = float | _Prices | list[Level] | None


class Comparisons(NamedTuple):
    levels: list[Level]  # wherever they stand in the formula
    is_any_reached: bool  # whether the whole formula says just that one of them is reached


def comparisons(formula: Formula, n_assets: int) -> Comparisons:
    found: list[Level] = []

    def part(step: Instruction, operands: list[_Part]) -> _Part:
        numbers = [each for each in operands if isinstance(each, float)]
        match step.operation, operands:
            case name, [] if name in NUMBERS:
                return float(step.argument)
            case "state", _:
                return _Prices([(int(step.argument), 1.0)]) if step.argument < n_assets else None
            case name, _ if len(numbers) == len(operands):
                return value_at(applied(name, *numbers), [])
            case "*", [_Prices() as prices, float(factor)] | [float(factor), _Prices() as prices]:
                return prices.times(factor) if factor > 0 else None
            case "/", [_Prices() as prices, float(divisor)]:
                return prices.times(1 / divisor) if divisor > 0 else None
            case "max" | "min" as name, _:
                alike = [
                    p for p in operands if isinstance(p, _Prices) and p.extreme in (name, None)
                ]
                factors = [factor for prices in alike for factor in prices.factors]
                return (
                    _Prices(factors, name if factors[1:] else None) if alike == operands else None
                )
            case "or", [list(one), list(other)]:
                return one + other
            case sign, [_Prices() as prices, float(level)] if sign in _UPWARD:
                return compared(prices, level, _UPWARD[sign])
            case sign, [float(level), _Prices() as prices] if sign in _UPWARD:
                return compared(prices, level, not _UPWARD[sign])
        return None

    def compared(prices: _Prices, level: float, upward: bool) -> _Part:
        # 15 digits undo the rounding of the factors, so that 70% of 100 is 70.
        levels = [Level(i, float(f"{level / factor:.15g}"), upward) for i, factor in prices.factors]
        found.extend(levels)
        return levels if prices.extreme in (None, "max" if upward else "min") else None

    return Comparisons(found, isinstance(formula.fold(part), list))


def watched_after(t: float, levels: Iterable[_Level]) -> list[_Level]:
    """Those that are watched during a step that starts at `t`."""
    return [level for level in levels if level.window.is_open_after(t)]
