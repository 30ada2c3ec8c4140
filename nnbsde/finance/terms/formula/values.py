"""Evaluates a formula, on NumPy's arrays while a file is read and on torch's tensors after."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from nnbsde.finance.terms.formula.program import NUMBERS, Formula, Instruction, Piecewise

Array = Any
"""Values (n,) of one library, or a single value () that stands for all paths."""

UNARY_FUNCTIONS = ("abs", "exp", "log", "sqrt")
COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_ARITHMETIC: dict[str, Callable[..., Array]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "negate": operator.neg,
    "sum": lambda *terms: reduce(operator.add, terms),
    "mean": lambda *terms: reduce(operator.add, terms) / len(terms),
}


class Evaluator:
    """Evaluates with NumPy. A subclass may name another library that has the same functions."""

    library: Any = np

    def __init__(self, columns: Iterable[Array]) -> None:
        self.columns = list(columns)  # of the state, each (n,)

    def __call__(self, formula: Formula) -> Array:
        with np.errstate(all="ignore"):  # the callers look for what is not finite
            return formula.fold(self._operate)

    def number(self, value: float) -> Array:
        return np.float64(value)

    def piecewise(self, table: Piecewise, x: Array) -> Array:
        height, slope = table.lines.T[:, np.searchsorted(table.knots, x, side="right")]
        return height + slope * x

    def truth(self, holds: Array, *operands: Array) -> Array:
        """1 or 0, but NaN where an operand is NaN, which "false" would hide."""
        broken = reduce(operator.or_, map(self.library.isnan, operands))
        return self.library.where(broken, self.number(math.nan), holds * self.number(1))

    def chosen(self, condition: Array, if_true: Array, otherwise: Array) -> Array:
        """The branch that is not taken need not be finite."""
        where = self.library.where
        taken = where(condition != 0, if_true, otherwise)
        return where(self.library.isnan(condition), condition, taken)

    def _operate(self, step: Instruction, operands: list[Array]) -> Array:
        operation, library = step.operation, self.library
        if operation in NUMBERS:
            return self.number(step.argument)
        if operation == "state":
            return self.columns[int(step.argument)]
        if step.table:
            return self.piecewise(step.table, *operands)
        if operation in _ARITHMETIC:
            return _ARITHMETIC[operation](*operands)
        if operation in UNARY_FUNCTIONS:
            return getattr(library, operation)(*operands)
        if operation in ("max", "min"):
            return reduce(library.maximum if operation == "max" else library.minimum, operands)
        if operation == "if":
            return self.chosen(*operands)
        if operation == "not":
            return self.truth(operands[0] == 0, *operands)
        if operation in ("and", "or"):
            # As in Python, a first operand that settles the matter hides a NaN in the second.
            first, second = (self.truth(each != 0, each) for each in operands)
            return self.chosen(first, *((second, first) if operation == "and" else (first, second)))
        links = zip(operation.split(), operands, operands[1:], strict=False)
        holds = reduce(operator.and_, (COMPARISONS[sign](a, b) for sign, a, b in links))
        return self.truth(holds, *operands)


def value_at(formula: Formula, state: Sequence[float]) -> float:
    return float(Evaluator(np.array(state, dtype=float))(formula))
