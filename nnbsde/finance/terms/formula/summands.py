"""Takes a formula apart into the terms of its outermost sum."""

from typing import NamedTuple

from nnbsde.finance.terms.formula.program import Formula, Instruction

_Program = tuple[Instruction, ...]
_NEGATE = Instruction("negate", 1)


class _Expression(NamedTuple):
    whole: _Program
    summands: list[_Program]

    @property
    def is_constant(self) -> bool:
        return not any(step.operation == "state" for step in self.whole)


def summands(formula: Formula) -> list[Formula]:
    """Formulas that add up to this one. Signs and constant factors are multiplied out."""

    def expression(step: Instruction, operands: list[_Expression]) -> _Expression:
        whole = (*(each for operand in operands for each in operand.whole), step)
        return _Expression(whole, _multiplied_out(step, operands) or [whole])

    return [Formula(program) for program in formula.fold(expression).summands]


def _multiplied_out(step: Instruction, operands: list[_Expression]) -> list[_Program] | None:
    """The summands of `step` applied to `operands`; None if it does not pass through a sum."""
    match step.operation, operands:
        case "+" | "sum", _:
            return [each for operand in operands for each in operand.summands]
        case "mean", _:
            divided = Instruction("constant", len(operands)), Instruction("/", 2)
            return [(*each, *divided) for operand in operands for each in operand.summands]
        case "-", [left, right]:
            return left.summands + [(*each, _NEGATE) for each in right.summands]
        case "negate", [only]:
            return [(*each, _NEGATE) for each in only.summands]
        case "*" | "/", [left, right] if right.is_constant:
            return [(*each, *right.whole, step) for each in left.summands]
        case "*", [left, right] if left.is_constant:
            return [(*left.whole, *each, step) for each in right.summands]
    return None
