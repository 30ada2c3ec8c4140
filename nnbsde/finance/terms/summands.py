"""Takes a formula apart into the terms of its outermost sum, and puts some of them together."""

from collections.abc import Sequence
from typing import NamedTuple

from nnbsde.finance.terms.formula import Formula, Instruction

_Program = tuple[Instruction, ...]
_VARIABLES = ("asset", "statistic")
_OPERANDS = ("constant", "percentage", *_VARIABLES)
_NEGATE, _ADD = Instruction("negate", 1), Instruction("+", 2)


class _Expression(NamedTuple):
    whole: _Program
    summands: list[_Program]

    @property
    def is_constant(self) -> bool:
        return not any(step.operation in _VARIABLES for step in self.whole)


def summands(formula: Formula) -> list[Formula]:
    """Formulas that add up to this one. Signs and constant factors are multiplied out."""
    stack: list[_Expression] = []
    for step in formula.program:
        first = len(stack) - (0 if step.operation in _OPERANDS else int(step.argument))
        operands = stack[first:]
        whole = (*(each for operand in operands for each in operand.whole), step)
        stack[first:] = [_Expression(whole, _multiplied_out(step, operands) or [whole])]
    return [Formula(program, formula.statistics) for program in stack[0].summands]


def assets_in(formula: Formula) -> set[int]:
    found = set(_indices(formula, "asset"))
    return found.union(*(assets_in(formula.statistics[i][1]) for i in statistics_in([formula])))


def statistics_in(formulas: Sequence[Formula]) -> list[int]:
    return sorted({index for formula in formulas for index in _indices(formula, "statistic")})


def sum_of(formulas: Sequence[Formula], assets: Sequence[int]) -> Formula:
    """The sum of some summands of one formula, for a market of these `assets` alone."""
    if not formulas:
        return Formula((Instruction("constant", 0.0),))
    kept = {"asset": assets, "statistic": statistics_in(formulas)}
    steps = [*formulas[0].program, *(s for each in formulas[1:] for s in (*each.program, _ADD))]
    program = tuple(
        Instruction(name, kept[name].index(int(argument)) if name in kept else argument)
        for name, argument in steps
    )
    observed = (formulas[0].statistics[index] for index in kept["statistic"])
    return Formula(program, tuple((kind, sum_of([of], assets)) for kind, of in observed))


def _indices(formula: Formula, operation: str) -> list[int]:
    return [int(step.argument) for step in formula.program if step.operation == operation]


def _multiplied_out(step: Instruction, operands: list[_Expression]) -> list[_Program] | None:
    """The summands of `step` applied to `operands`; None if it does not pass through a sum."""
    match step.operation, operands:
        case "+", [left, right]:
            return left.summands + right.summands
        case "-", [left, right]:
            return left.summands + [(*each, _NEGATE) for each in right.summands]
        case "negate", [only]:
            return [(*each, _NEGATE) for each in only.summands]
        case "*" | "/", [left, right] if right.is_constant:
            return [(*each, *right.whole, step) for each in left.summands]
        case "*", [left, right] if left.is_constant:
            return [(*left.whole, *each, step) for each in right.summands]
    return None
