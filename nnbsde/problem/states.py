"""Which states are possible: whole where they are said to be, and within any bounds."""

from typing import Any

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.problem import constraints
from nnbsde.problem.base import ControlProblem, state_name
from nnbsde.problem.mixins import (
    is_discontinuous,
)
from nnbsde.runtime.streams import Stream


def stated_whole(problem: ControlProblem) -> Any:
    return getattr(problem, "whole_states", False) if is_discontinuous(problem) else False


def whole_mask(problem: ControlProblem, x: Tensor) -> Tensor:
    """Which coordinates (d,) of states like `x` (n, d) are declared whole."""
    stated = stated_whole(problem)
    return torch.as_tensor(stated, dtype=torch.bool, device=x.device).expand(x.shape[1])


def made_whole(problem: ControlProblem, x: Tensor) -> Tensor:
    """States (n, d), rounded where they are said to be whole."""
    return x.round().where(whole_mask(problem, x), x)


def require_possible(problem: ControlProblem, x: Tensor, what: str) -> None:
    """States (n, d) must be whole where they are said to be, and within any bounds."""
    if (broken := (x != made_whole(problem, x)).any(0)).any():
        name = state_name(problem, int(broken.nonzero()[0]))
        raise InputError(f"{what} gives {name} a fraction, but it is among whole_states")
    if not constraints.is_within_bounds(problem, x).all():
        raise InputError(f"{what} lies outside state_bounds; move it inside, or widen them")


def nudged(x: Tensor, stream: Stream) -> Tensor:
    """States (n, d), moved by up to 1%, since a start of zero hides a term such as a * x."""
    return x * (1 + stream.uniform(*x.shape) / 100) + stream.uniform(*x.shape) * (x == 0) / 100
