"""A contract's price, Greeks and worst-case market at one time and state, by asset name."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import torch

from nnbsde.errors import InputError, unknown
from nnbsde.finance.model.contract import Contract
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.dates import years
from nnbsde.solution import Solution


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
    """The hedge at time `t` (years, or a date) and `spots`; assets left out stay at their spot.

    After a contract's first fixing, `spots` must also give its running statistics, by the
    names in `solution.problem.state_names`.
    """
    contract = contract_of(solution)
    time = years(t, "time", contract.valuation_date)
    x = named_state(contract, time, spots or {})
    d = contract.n_assets
    names = list(contract.state_names[:d])
    control = solution.control(time, x)
    matrix = contract.correlation.chosen(control[None].double())[0]
    gamma = solution.hessian(time, x)[:d, :d].tolist()
    return Hedge(
        float(solution.value(time, x)),
        dict(zip(names, solution.gradient(time, x).tolist(), strict=False)),
        {name: dict(zip(names, row, strict=True)) for name, row in zip(names, gamma, strict=True)},
        dict(zip(names, control.tolist(), strict=False)),
        {(names[i], names[j]): float(matrix[i, j]) for i, j in combinations(range(d), 2)},
    )


def named_state(problem: Any, t: float, given: Mapping[str, Any]) -> torch.Tensor:
    """The initial state (d,) of any problem, with the coordinates in `given` changed."""
    x = torch.as_tensor(problem.initial_state, dtype=torch.float64).flatten().clone()
    names = list(problem.state_names) or [f"x{i}" for i in range(len(x))]
    positions = {fields.folded(name): i for i, name in enumerate(names)}
    for name, value in given.items():
        if fields.folded(name) not in positions:
            raise InputError(unknown("state", name, names))
        x[positions[fields.folded(name)]] = numbers.number(value, str(name))
    if isinstance(problem, Contract) and any(0 < date <= t for date in problem.fixings.dates):
        supplied = set(map(fields.folded, given))
        if missing := [name for name in problem.fixings.names if name not in supplied]:
            raise InputError(f"after the first fixing, also give {' and '.join(missing)}")
    return x
