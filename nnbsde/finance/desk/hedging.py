"""A contract's price, Greeks and worst-case market at one time and state, by asset name."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import torch

from nnbsde.errors import ExtrapolationWarning, InputError
from nnbsde.finance.model.contract import Contract, terms_of
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.times import years
from nnbsde.solution import NO_DERIVATIVES, Solution, record_of
from nnbsde.spelling import unknown_name


@dataclass(frozen=True)
class Hedge:
    """The seller of the contract holds `delta` units of each asset; the buyer sells as many.

    `gamma[a][b]` is the change in `delta[a]` for one unit of currency on asset b's spot.
    `price` is the learned value, which comes from the regression and has no error bar.
    """

    price: float
    delta: dict[str, float]
    gamma: dict[str, dict[str, float]]
    volatility: dict[str, float]
    correlation: dict[tuple[str, str], float]


def contract_of(solution: Solution) -> Contract:
    if not isinstance(solution, Solution) or not isinstance(solution.problem, Contract):
        raise InputError("this needs the solution of a contract")
    return solution.problem


def hedge(solution: Solution, t: Any = 0.0, spots: Mapping[str, Any] | None = None) -> Hedge:
    """The hedge at time `t` (years, a span such as 90d, or a date) and `spots`.

    Assets left out stay at their spot. After a contract's first fixing, `spots` must also give
    its running statistics, by the names in `solution.problem.state_names`.
    """
    contract = contract_of(solution)
    time = years(t, "time", contract.valuation_date)
    x = named_state(contract, time, spots or {})
    d = contract.n_assets
    names = list(contract.state_names[:d])
    control = solution.control(time, x)
    doubt_greeks(solution, time)
    matrix = contract.correlation.chosen(control[None].double())[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExtrapolationWarning)  # both kinds have just been given
        price, delta = float(solution.value(time, x)), solution.gradient(time, x).tolist()
        gamma = solution.hessian(time, x)[:d, :d].tolist()
    return Hedge(
        price,
        dict(zip(names, delta, strict=False)),
        {name: dict(zip(names, row, strict=True)) for name, row in zip(names, gamma, strict=True)},
        dict(zip(names, control.tolist(), strict=False)),
        {(names[i], names[j]): float(matrix[i, j]) for i, j in combinations(range(d), 2)},
    )


def doubt_greeks(solution: Solution, t: float) -> None:
    """Warn the caller's caller if the fit's derivatives at `t` are no Greeks to hedge with."""
    record = record_of(solution)
    if not record.has_derivatives_at(t):
        warnings.warn(NO_DERIVATIVES, ExtrapolationWarning, stacklevel=3)
    elif record.settings.basis is not None:
        warnings.warn(
            "a basis, as in solver=paper, is fitted only to choose the control, so its Greeks can "
            "be far off; to hedge, solve with solver=default",
            stacklevel=3,
        )


def named_state(problem: Any, t: float, given: Mapping[str, Any]) -> torch.Tensor:
    """The initial state (d,) of any problem, with the coordinates in `given` changed."""
    x = torch.as_tensor(problem.initial_state, dtype=torch.float64).flatten().clone()
    names = list(problem.state_names) or [f"x{i}" for i in range(len(x))]
    positions = {fields.folded(name): i for i, name in enumerate(names)}
    for name, value in given.items():
        if fields.folded(name) not in positions:
            raise InputError(unknown_name("state", name, names))
        index = positions[fields.folded(name)]
        x[index] = _coordinate(problem, index, value, str(name))
    if isinstance(problem, Contract):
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
