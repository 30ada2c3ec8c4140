"""A formula as a flat list of operations on the state: the spots, and then the variables."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

from nnbsde.finance.terms.arrays import Array

_Part = TypeVar("_Part")

NUMBERS = ("constant", "percentage")
LEAVES = (*NUMBERS, "state")


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A function of one operand: `lines` (m + 1, 2) are (constant, slope) around `knots` (m,)."""

    knots: Array
    lines: Array


class Instruction(NamedTuple):
    operation: str
    argument: float  # a constant, a coordinate of the state, or how many operands to take
    table: Piecewise | None = None


@dataclass(frozen=True)
class Formula:
    """The `program` is in postfix order. One that a user wrote keeps its `field` and `text`."""

    program: tuple[Instruction, ...]
    field: str = ""
    text: str = ""

    @property
    def coordinates(self) -> set[int]:
        """Those of the state that it reads."""
        return {int(step.argument) for step in self.program if step.operation == "state"}

    def is_one_of_first(self, count: int) -> bool:
        """Whether it is just one coordinate, and among the first `count`."""
        first, *others = self.program
        return not others and first.operation == "state" and first.argument < count

    def renumbered(self, places: Mapping[int, int]) -> Formula:
        """The same formula, for a state that holds each coordinate in another place."""
        program = (
            Instruction("state", places[int(step.argument)]) if step.operation == "state" else step
            for step in self.program
        )
        return replace(self, program=tuple(program))

    def fold(self, visit: Callable[[Instruction, list[_Part]], _Part]) -> _Part:
        """What `visit` makes of the last operation, from what it made of that one's operands."""
        stack: list[_Part] = []
        for step in self.program:
            first = len(stack) - (0 if step.operation in LEAVES else int(step.argument))
            stack[first:] = [visit(step, stack[first:])]
        return stack[0]


def constant(value: float) -> Formula:
    return Formula((Instruction("constant", value),))


def coordinate(index: int) -> Formula:
    return Formula((Instruction("state", index),))


def applied(operation: str, *operands: Formula | float, table: Piecewise | None = None) -> Formula:
    formulas = (each if isinstance(each, Formula) else constant(each) for each in operands)
    steps = [step for formula in formulas for step in formula.program]
    return Formula((*steps, Instruction(operation, len(operands), table)))
