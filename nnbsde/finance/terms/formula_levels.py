"""Finds the numbers that a formula sets against a price, and checks them as strikes."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

from nnbsde.errors import InputError
from nnbsde.finance.terms.formula import Formula
from nnbsde.finance.terms.reading import Reading

_ARITHMETIC: dict[str, Callable[..., float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": lambda above, below: above / below if below else math.nan,
    "max": max,
    "min": min,
}
_LARGEST_RATIO = 10  # a part that is larger today is no return or variance, but money


class _Part(NamedTuple):
    """A part of the formula, with its value at today's spots; NaN where that is not followed."""

    kind: str  # "constant", "percentage", "price" or "other"
    today: float
    strike: tuple[float, float] | None = None  # of a price less a number, with the price


def check_levels(formula: Formula, spots: Sequence[float], reading: Reading) -> None:
    """Doubt a strike far from the spot, and refuse a percentage that stands for a price."""
    _weigh(_follow(formula, spots, reading).strike, reading)


def _follow(formula: Formula, spots: Sequence[float], reading: Reading) -> _Part:
    stack: list[_Part] = []
    for operation, argument in formula.program:
        if operation in ("constant", "percentage"):
            stack.append(_Part(operation, argument))
        elif operation == "asset":
            stack.append(_Part("price", spots[int(argument)]))
        elif operation == "statistic":
            name, observed = formula.statistics[int(argument)]
            part = _follow(observed, spots, reading)
            stack.append(_Part("other", 0.0) if name == "realised_variance" else part)
        else:
            stack[-int(argument) :] = [_combined(operation, stack[-int(argument) :], reading)]
    return stack[0]


def _combined(operation: str, parts: list[_Part], reading: Reading) -> _Part:
    is_sum, is_comparison = operation in ("+", "-"), operation[0] in "<>=!"
    if is_sum or is_comparison or operation in ("max", "min"):
        _refuse_percentage_of_price(parts)
    if not is_sum:  # in A - 5 - B, the 5 is no strike
        for part in parts:
            _weigh(part.strike, reading)
    prices = [part.today for part in parts if part.kind == "price"]
    strikes = [(part.today, prices[0]) for part in parts if part.kind == "constant" and prices]
    if is_comparison:
        for strike in strikes:
            _weigh(strike, reading)
    arithmetic = _ARITHMETIC.get(operation)
    today = arithmetic(*(part.today for part in parts)) if arithmetic else math.nan
    if operation in ("max", "min") and len(prices) == len(parts):
        return _Part("price", today)
    return _Part("other", today, strikes[0] if strikes and operation == "-" else None)


def _weigh(strike: tuple[float, float] | None, reading: Reading) -> None:
    if strike:
        reading.weigh_level(strike[0], "payoff", strike[1], "as a formula's levels are prices")


def _refuse_percentage_of_price(parts: list[_Part]) -> None:
    shares = [part.today for part in parts if part.kind == "percentage" and part.today]
    for kind, today, _ in parts:
        # At a spot of 1 the two readings agree.
        is_money = today != 1 if kind == "price" else kind == "other" and today > _LARGEST_RATIO
        if shares and is_money:
            raise InputError(
                f"payoff: {100 * shares[0]:g}% next to a price is ambiguous; write "
                f"{shares[0] * today:.10g} for that share of today's {today:.10g}, "
                f"or {shares[0]:.10g} for the number itself"
            )
