"""Runs a parsed payoff formula on tensors."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import torch
from torch import Tensor

from nnbsde.finance.terms.formula import UNARY_FUNCTIONS, Formula

_COMPARISONS = {
    "<": torch.lt,
    "<=": torch.le,
    ">": torch.gt,
    ">=": torch.ge,
    "==": torch.eq,
    "!=": torch.ne,
}
_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    "+": torch.add,
    "-": torch.sub,
    "*": torch.mul,
    "/": torch.div,
    "**": torch.pow,
    "negate": torch.neg,
    "max": lambda *terms: reduce(torch.maximum, terms),
    "min": lambda *terms: reduce(torch.minimum, terms),
    **{name: getattr(torch, name) for name in UNARY_FUNCTIONS},
}


def formula_values(formula: Formula, spots: Tensor, statistics: Sequence[Tensor] = ()) -> Tensor:
    """Values (n,) at `spots` (n, d), given each running statistic's values (n,)."""
    columns = spots.T.contiguous().unbind()
    stack: list[Tensor] = []
    for operation, argument in formula.program:
        if operation in ("constant", "percentage"):
            stack.append(spots.new_tensor(argument))
        elif operation in ("asset", "statistic"):
            stack.append((columns if operation == "asset" else statistics)[int(argument)])
        else:
            operands = stack[-int(argument) :]
            stack[-int(argument) :] = [_apply(operation, operands)]
    return stack[0].expand(len(spots))


def _apply(operation: str, operands: list[Tensor]) -> Tensor:
    if operation in _OPERATIONS:
        return _OPERATIONS[operation](*operands)
    links = zip(operation.split(), operands, operands[1:], strict=False)
    holds = reduce(torch.logical_and, (_COMPARISONS[sign](a, b) for sign, a, b in links))
    # A comparison must not hide NaN as "false".
    broken = reduce(torch.logical_or, (operand.isnan() for operand in operands))
    return holds.to(operands[0]).masked_fill(broken, math.nan)
