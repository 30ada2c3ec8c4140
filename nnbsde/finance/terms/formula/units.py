"""Finds the numbers that a formula sets against a price, and checks their units as strikes'."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from nnbsde.errors import FieldError
from nnbsde.finance.terms.formula.program import NUMBERS, Formula, Instruction
from nnbsde.finance.terms.formula.scope import Scope
from nnbsde.finance.terms.reading import Reading

_ARITHMETIC: dict[str, Callable[..., float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": lambda above, below: above / below if below else math.nan,
    "max": lambda *parts: max(parts),
    "min": lambda *parts: min(parts),
    "sum": lambda *parts: sum(parts),
    "mean": lambda *parts: sum(parts) / len(parts),
}
_OF_LIKE_UNITS = ("max", "min", "mean")  # of prices, these give a price
_LARGEST_RATIO = 10  # a part that is larger today is no return or variance, but money


class _Part(NamedTuple):
    """A part of the formula, with its value at today's spots; NaN where that is not followed."""

    kind: str  # "constant", "percentage", "price" or "other"
    today: float
    strike: tuple[float, float] | None = None  # of a price less a number, with the price


def check_units(formula: Formula, scope: Scope, today: Sequence[float], reading: Reading) -> None:
    """Doubt a strike far from the spot, and refuse a percentage that stands for a price.

    `today` holds the spots and the user's own variables.
    """
    check = _Check(formula.field, scope, today, reading)
    check.weigh(formula.fold(check.part).strike)
    for touch in scope.touches:
        for level in touch.levels if touch.coordinate in formula.coordinates else ():
            check.weigh((level.level, today[level.asset]))


@dataclass(frozen=True)
class _Check:
    field: str
    scope: Scope
    today: Sequence[float]
    reading: Reading

    def part(self, step: Instruction, parts: list[_Part]) -> _Part:
        if step.operation in NUMBERS:
            return _Part(step.operation, step.argument)
        if step.operation != "state":
            return self._combined(step.operation, parts)
        if (index := int(step.argument)) < len(self.today):
            return _Part("price" if index < len(self.scope.assets) else "other", self.today[index])
        for kind, observed, coordinate in self.scope.statistics:
            if coordinate == index:
                part = observed.fold(self.part)
                return _Part("other", 0.0) if kind == "realised_variance" else part
        return _Part("other", 0.0)

    def weigh(self, strike: tuple[float, float] | None) -> None:
        if strike:
            fix = "as a formula's levels are prices"
            self.reading.weigh_level(strike[0], self.field, strike[1], fix)

    def _combined(self, operation: str, parts: list[_Part]) -> _Part:
        is_sum, is_comparison = operation in ("+", "-"), operation[0] in "<>=!"
        if is_sum or is_comparison or operation in _OF_LIKE_UNITS:
            self._refuse_percentage_of_price(parts)
        if not is_sum:  # in A - 5 - B, the 5 is no strike
            for part in parts:
                self.weigh(part.strike)
        prices = [part.today for part in parts if part.kind == "price"]
        strikes = [(part.today, prices[0]) for part in parts if part.kind == "constant" and prices]
        if is_comparison:
            for strike in strikes:
                self.weigh(strike)
        arithmetic = _ARITHMETIC.get(operation)
        today = arithmetic(*(part.today for part in parts)) if arithmetic else math.nan
        if operation in _OF_LIKE_UNITS and len(prices) == len(parts):
            return _Part("price", today)
        return _Part("other", today, strikes[0] if strikes and operation == "-" else None)

    def _refuse_percentage_of_price(self, parts: list[_Part]) -> None:
        shares = [part.today for part in parts if part.kind == "percentage" and part.today]
        for kind, today, _ in parts:
            # At a spot of 1 the two readings agree.
            is_money = today != 1 if kind == "price" else kind == "other" and today > _LARGEST_RATIO
            if shares and is_money:
                raise FieldError(
                    self.field,
                    f": {100 * shares[0]:g}% next to a price is ambiguous; write "
                    f"{shares[0] * today:.10g} for that share of today's {today:.10g}, "
                    f"or {shares[0]:.10g} for the number itself",
                )
