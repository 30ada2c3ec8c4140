"""A state from the names and values that a user types, as in ACME=95 or missed=1."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.finance.model.contract import Contract, terms_of
from nnbsde.finance.model.options.hedged_contract import HedgedContract
from nnbsde.finance.terms import fields, numbers
from nnbsde.spelling import unknown_name

_ENDED = "ended"


def without_ended(problem: Any, given: Mapping[str, Any]) -> tuple[dict[str, Any], bool]:
    """The coordinates in `given`, and whether it says that only the options are left."""
    key = next((name for name in given if fields.folded(name) == _ENDED), None)
    is_own = _ENDED in map(fields.folded, problem.state_names)
    if key is None or is_own or not isinstance(problem, HedgedContract):
        return dict(given), False
    if (flag := numbers.written(given[key], _ENDED).value) not in (0, 1):
        raise InputError(f"{_ENDED} must be 0 or 1, not {flag:g}")
    return {name: value for name, value in given.items() if name != key}, bool(flag)


def state_names(problem: Any) -> list[str]:
    size = torch.as_tensor(problem.initial_state).numel()
    return list(problem.state_names) or [f"x{i}" for i in range(size)]


def named_state(problem: Any, t: float, given: Mapping[str, Any], ended: bool = False) -> Tensor:
    """The initial state (d,) of any problem, with the coordinates in `given` changed."""
    x = torch.as_tensor(problem.initial_state, dtype=torch.float64).flatten().clone()
    names = state_names(problem)
    positions = {fields.folded(name): i for i, name in enumerate(names)}
    for name, value in given.items():
        if fields.folded(name) not in positions:
            raise InputError(unknown_name("state", name, names))
        index = positions[fields.folded(name)]
        x[index] = _coordinate(problem, index, value, str(name))
    if isinstance(problem, Contract) and not ended and t <= problem.horizon * (1 + 1e-6):
        supplied = {positions[fields.folded(name)] for name in given}
        if missing := [names[i] for i in _changed_by(problem, t) if i not in supplied]:
            raise InputError(
                f"events or fixings before that time change {' and '.join(missing)}, so also "
                f"give {' and '.join(missing)}, as in {missing[0]}={x[names.index(missing[0])]:g}"
            )
    return x


def _changed_by(contract: Contract, t: float) -> list[int]:
    """The variables that today's values no longer stand for. A level is taken as not touched."""
    script, d = terms_of(contract).script, contract.n_assets
    changed = {
        i for event in script.events if event.dates and event.dates[0] <= t for i in event.sets
    }
    changed |= {each.coordinate for each in script.running if t > max(each.window.start, 0)}
    return sorted(i for i in changed if i >= d and script.variables[i - d].kind != "flag")


def _coordinate(problem: Any, index: int, value: Any, name: str) -> float:
    """Where a contract's coordinate is a price, a percentage is of today's."""
    if not isinstance(problem, Contract):
        return numbers.written(value, name).value
    kinds = ["price"] * problem.n_assets + [v.kind for v in terms_of(problem).script.variables]
    if kinds[index] == "price":
        return numbers.level(value, name, problem.initial_state[index])
    if (number := numbers.written(value, name).value) not in (0, 1) and kinds[index] == "flag":
        raise InputError(f"{name} must be 0 or 1, not {number:g}")
    return number
