"""A contract's price, Greeks and worst-case market at one time and state, by asset name."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from nnbsde.errors import ExtrapolationWarning, InputError
from nnbsde.finance.model.contract import Contract, terms_of
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.times import DAYS_A_YEAR, years
from nnbsde.heads.objective import Hamiltonian
from nnbsde.problem.derivatives import Curvature, Jet
from nnbsde.problem.structure import structure_of
from nnbsde.runtime.tensors import plain_tensors
from nnbsde.solution import NO_DERIVATIVES, Solution, record_of
from nnbsde.spelling import unknown_name


@dataclass(frozen=True)
class Hedge:
    """The seller of the contract holds `delta` units of each asset; the buyer sells as many.

    `gamma[a][b]` is the change in `delta[a]` for one unit of currency on asset b's spot.
    `cash_delta` is delta times the spot, and `cash_gamma` is the cash that must be added to that
    hedge after a rise of 1% in that spot. `theta` is the change in price over one calendar day.
    `price` is the learned value. All come from the regression, and have no error bar.
    """

    price: float
    delta: dict[str, float]
    gamma: dict[str, dict[str, float]]
    volatility: dict[str, float]
    correlation: dict[tuple[str, str], float]
    cash_delta: dict[str, float]
    cash_gamma: dict[str, float]
    theta: float


def contract_of(solution: Solution) -> Contract:
    if not isinstance(solution, Solution) or not isinstance(solution.problem, Contract):
        raise InputError("this needs the solution of a contract")
    return solution.problem


def hedge(solution: Solution, t: Any = 0.0, spots: Mapping[str, Any] | None = None) -> Hedge:
    """The hedge at time `t` (years, a span such as 90d, or a date) and `spots`.

    Assets left out stay at their spot. Once events or fixings have changed a variable or a running
    statistic, `spots` must give it too, by its name in `solution.problem.state_names`.
    """
    contract = contract_of(solution)
    time = years(t, "time", contract.valuation_date)
    return hedges(solution, time, named_state(contract, time, spots or {})[None])[0]


@plain_tensors
def hedges(solution: Solution, t: float, x: Tensor) -> list[Hedge]:
    """The hedge at each of the states `x` (n, d)."""
    contract, a = contract_of(solution), solution.control(t, x)
    doubt_greeks(solution, t, stacklevel=5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExtrapolationWarning)  # both kinds have just been given
        jet = Jet(solution.value(t, x), solution.gradient(t, x), Curvature(solution.hessian(t, x)))
    d, policy = contract.n_assets, record_of(solution).policy
    names, t = contract.state_names[:d], min(t, contract.horizon)
    x = structure_of(contract).possible(x.to(a))
    # The pricing equation gives the change in time from the derivatives in the spots.
    theta = -Hamiltonian(contract, 1.0, t, x, jet)(a) / DAYS_A_YEAR
    if not policy.task.stopping.rests and (exercise := policy.exit(t, x)):
        theta = theta.masked_fill(exercise.stops, 0)
    delta, gamma = jet.gradient[:, :d], jet.curvature.core[:, :d, :d]
    cash_gamma = gamma.diagonal(dim1=1, dim2=2) * x[:, :d] ** 2 / 100
    correlations = contract.correlation.chosen(a.double())

    def named(row: Tensor) -> dict[str, float]:
        return dict(zip(names, row.tolist(), strict=False))

    return [
        Hedge(
            float(jet.value[n]),
            named(delta[n]),
            dict(zip(names, map(named, gamma[n]), strict=True)),
            named(a[n]),
            {(names[i], names[j]): matrix[i][j] for i, j in combinations(range(d), 2)},
            named(delta[n] * x[n, :d]),
            named(cash_gamma[n]),
            float(theta[n]),
        )
        for n, matrix in enumerate(correlations.tolist())
    ]


def doubt_greeks(solution: Solution, t: float, stacklevel: int = 4) -> None:
    """Warn the user's own line if the fit's derivatives at `t` are no Greeks to hedge with."""
    record = record_of(solution)
    if not record.has_derivatives_at(t):
        warnings.warn(NO_DERIVATIVES, ExtrapolationWarning, stacklevel=stacklevel)
    elif record.settings.basis is not None:
        warnings.warn(
            "a basis, as in solver=paper, is fitted only to choose the control, so its Greeks can "
            "be far off; to hedge, solve with solver=default",
            stacklevel=stacklevel,
        )


def state_names(problem: Any) -> list[str]:
    size = torch.as_tensor(problem.initial_state).numel()
    return list(problem.state_names) or [f"x{i}" for i in range(size)]


def named_state(problem: Any, t: float, given: Mapping[str, Any]) -> Tensor:
    """The initial state (d,) of any problem, with the coordinates in `given` changed."""
    x = torch.as_tensor(problem.initial_state, dtype=torch.float64).flatten().clone()
    names = state_names(problem)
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
