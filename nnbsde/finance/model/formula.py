"""Runs formulas and events on tensors."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nnbsde.finance.terms.formula.program import Formula, Piecewise
from nnbsde.finance.terms.formula.values import Evaluator
from nnbsde.finance.terms.script.script import Event, run_events


class _TensorEvaluator(Evaluator):
    library = torch

    def __init__(self, x: Tensor) -> None:
        super().__init__(x.T.contiguous().unbind())
        self.x = x

    def number(self, value: float) -> Tensor:
        return self.x.new_tensor(value)

    def piecewise(self, table: Piecewise, x: Tensor) -> Tensor:
        piece = torch.searchsorted(torch.from_numpy(table.knots).to(x), x.detach(), right=True)
        height, slope = torch.from_numpy(table.lines).to(x.device)[piece].unbind(1)
        return (height + slope * x).to(x)  # long and short legs cancel in 64 bits


def formula_values(formula: Formula, x: Tensor) -> Tensor:
    """(n,) at states `x` (n, d)."""
    return _TensorEvaluator(x)(formula).expand(len(x))


def after_events(events: Sequence[Event], x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The new states (n, d), what is paid (n,), and 1 or 0 for whether each path lives on (n,)."""
    state = _TensorEvaluator(x)
    paid, alive = run_events(events, state)
    is_changed = any(event.sets for event in events)
    return (
        torch.stack(state.columns, 1) if is_changed else x,
        paid.expand(len(x)),
        alive.expand(len(x)),
    )
