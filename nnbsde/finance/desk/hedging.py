"""A contract's price, Greeks and worst-case market at one time and state, by asset name."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nnbsde.errors import ExtrapolationWarning, InputError
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.result import Result
from nnbsde.evaluation.value_jet import is_alive
from nnbsde.finance.desk.states import named_state, without_ended
from nnbsde.finance.model.contract import Contract, own_members, terms_of
from nnbsde.finance.model.market import quanto_correlations, with_volatilities
from nnbsde.finance.model.options.hedged_contract import options_of
from nnbsde.finance.model.walk import contract_in, worst_case
from nnbsde.finance.terms.times import DAYS_A_YEAR, years
from nnbsde.heads.objective import Hamiltonian
from nnbsde.problem.derivatives import Curvature, Jet
from nnbsde.problem.structure import structure_of
from nnbsde.runtime.tensors import plain_tensors
from nnbsde.solution import NO_DERIVATIVES, Solution, record_of, repeat_warnings


@dataclass(frozen=True)
class Hedge:
    """The seller of the contract holds `delta` units of each asset; the buyer sells as many.

    `gamma[a][b]` is the change in `delta[a]` for one unit of currency on asset b's spot.
    `cash_delta` is delta times the spot, and `cash_gamma` is the cash that must be added to that
    hedge after a rise of 1% in that spot. `theta` is the change in price over one calendar day.
    `price` is the learned value. All come from the regression, and have no error bar.
    With a surface, they hold its local volatility fixed as a function of time and spot.

    With a notional, all are in money and for the whole of it. A quanto's `delta` is in the trade's
    currency; divide it by the exchange rate for the units to hold.

    With quotes, all are for the trade together with the `options` that have not yet expired.
    """

    price: float
    delta: dict[str, float]
    gamma: dict[str, dict[str, float]]
    volatility: dict[str, float]
    correlation: dict[tuple[str, str], float]
    cash_delta: dict[str, float]
    cash_gamma: dict[str, float]
    theta: float
    options: list[dict[str, Any]]
    quanto_correlation: dict[str, float] = field(default_factory=dict)
    state: dict[str, float] = field(default_factory=dict)  # the spots and variables that it is for


def contract_of(solution: Solution) -> Contract:
    if not isinstance(solution, Solution) or not isinstance(solution.problem, Contract):
        raise InputError("this needs the solution of a contract")
    return solution.problem


def hedge(solution: Solution, t: Any = 0.0, spots: Mapping[str, Any] | None = None) -> Hedge:
    """The hedge at time `t` (years, a span such as 90d, or a date) and `spots`.

    Assets left out stay at their spot. Once events or fixings have changed a variable or a running
    statistic, `spots` must give it too, by its name in `solution.problem.state_names`.
    With quotes, `"ended": 1` asks for the options alone, as does any time after the maturity.
    """
    contract = contract_of(solution)
    time = years(t, "time", contract.valuation_date)
    given, ended = without_ended(contract, spots or {})
    x = named_state(contract, time, given, ended)[None]
    return hedges(solution, time, x, torch.tensor([ended]))[0]


@plain_tensors
def hedges(solution: Solution, t: float, x: Tensor, ended: Tensor) -> list[Hedge]:
    """The hedge at each of the states `x` (n, d). Where `ended` (n,), only options are left."""
    contract, policy = contract_of(solution), record_of(solution).policy
    x, d = x.to(record_of(solution).low), contract.n_assets
    is_after = contract.horizon * (1 + 1e-6) < t <= terms_of(contract).last_date
    ended = ended.to(x.device) | is_after
    if not (x[:, :d] > 0).all():
        raise InputError("a spot must be above zero")
    # A subclass's own functions are stored only for the training dates.
    date = t if is_after or options_of(contract) else policy.times[policy.nearest(t)]
    figures = _of_the_options(policy, date, x)
    if not ended.all():
        doubt_greeks(solution, t, stacklevel=5)
        figures = _with_the_trade(solution, t, x, ~ended, figures)
    jet, a, theta = figures
    names, options = contract.state_names[:d], solution.result.quotes or ()
    options = [each for each in options if each["quantity"] and each["maturity"] > t]
    delta, gamma = jet.gradient[:, :d], jet.curvature.core[:, :d, :d]
    cash_gamma = gamma.diagonal(dim1=1, dim2=2) * x[:, :d] ** 2 / 100
    a = with_volatilities(contract, date, x, a)
    correlations = contract.correlation.chosen(a.double())
    with_rates = quanto_correlations(contract, a.double()).tolist()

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
            options,
            {
                asset.name: with_rates[n][i]
                for i, asset in enumerate(contract.assets)
                if asset.quanto
            },
            dict(zip(contract.state_names, x[n].tolist(), strict=True)),
        )
        for n, matrix in enumerate(correlations.tolist())
    ]


class _Figures(NamedTuple):
    jet: Jet
    a: Tensor  # (n, k)
    theta: Tensor  # (n,)


def _figures(contract: Contract, t: float, x: Tensor, jet: Jet, a: Tensor) -> _Figures:
    """The pricing equation gives the change in time from the derivatives in the spots."""
    return _Figures(jet, a, -Hamiltonian(contract, 1.0, t, x, jet)(a) / DAYS_A_YEAR)


def _of_the_options(policy: FeedbackPolicy, t: float, x: Tensor) -> _Figures:
    """What is left once the trade has ended, which without options is nothing."""
    contract, value = contract_in(policy), x.new_zeros(len(x))
    d, (gradient, gamma) = contract.n_assets, x.new_zeros(2, *x.shape)
    if options := options_of(contract):
        value, (gradient[:, :d], gamma[:, :d]) = options.value(t, x), options.greeks(t, x)
    a = worst_case(policy, t, x, torch.zeros_like(value, dtype=torch.bool)).a
    return _figures(contract, t, x, Jet(value, gradient, Curvature(gamma.diag_embed())), a)


def _with_the_trade(
    solution: Solution, t: float, x: Tensor, alive: Tensor, alone: _Figures
) -> _Figures:
    """The solution's own figures where the trade is `alive` (n,), and else those `alone`."""
    contract, policy = contract_of(solution), record_of(solution).policy
    a = solution.control(t, x)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExtrapolationWarning)  # both kinds have been given
        jet = Jet(solution.value(t, x), solution.gradient(t, x), Curvature(solution.hessian(t, x)))
    index, x = policy.nearest(t), structure_of(contract).possible(t, x)
    date = policy.times[index]
    theta, goes_on = _figures(contract, date, x, jet, a).theta, alive.clone()
    if not all(trade.is_netted for trade in terms_of(contract).trades):
        # Those trades have worst cases of their own, which gain this much on `a`.
        theta = theta - policy.task.sign * policy.fit_at(t).regret(date, x, a) / DAYS_A_YEAR
    goes_on &= is_alive(policy, index, x) > 0
    is_offered = t == date or date not in contract.event_times
    may_stop = is_offered and not policy.task.stopping.has_zero_noise
    if may_stop and (exercise := policy.exit(date, x)):
        goes_on &= ~exercise.stops

    def chosen(own: Tensor, other: Tensor, where: Tensor = alive) -> Tensor:
        return own.where(where.view(-1, *[1] * (own.dim() - 1)), other)

    curvature = Curvature(chosen(jet.curvature.core, alone.jet.curvature.core))
    jet = Jet(
        chosen(jet.value, alone.jet.value), chosen(jet.gradient, alone.jet.gradient), curvature
    )
    a = chosen(a, alone.a, goes_on) if options_of(contract) else a
    return _Figures(jet, a, chosen(theta, alone.theta, goes_on))


def stale_by(result: Result) -> float:
    """How far a kept fit is from the value, if that is more than the bracket's width."""
    if result.trained_width is None or result.bracket is None:
        return 0.0
    gap = abs(result.regression_value - result.value)
    return gap * (gap > result.bracket[1] - result.bracket[0])


def doubt_greeks(solution: Solution, t: float, stacklevel: int = 4) -> None:
    """Warn the user's own line if the fit's derivatives at `t` are no Greeks to hedge with."""
    record = record_of(solution)
    repeat_warnings(solution, stacklevel)
    if gap := stale_by(solution.result):
        warnings.warn(
            f"the {solution.result.side} fit is from an earlier market, and misses today's value "
            f"by {gap:.3g}, so its Greeks are that market's too; take the sensitivities of "
            "nnbsde risk, or reprice with retrain",
            ExtrapolationWarning,
            stacklevel=stacklevel,
        )
    if not record.has_derivatives_at(t):
        warnings.warn(NO_DERIVATIVES, ExtrapolationWarning, stacklevel=stacklevel)
    elif record.settings.basis is not None:
        warnings.warn(
            "a basis, as in solver=paper, is fitted only to choose the control, so its Greeks can "
            "be far off; to hedge, solve with solver=default",
            stacklevel=stacklevel,
        )


def doubt_plain_paths(solution: Solution) -> None:
    """Likewise for figures from paths that have no importance sampling, and one worst case."""
    if ids := [each.id for each in terms_of(contract_of(solution)).trades if not each.is_netted]:
        message = f"these figures leave out the trades that are not netted: {', '.join(ids)}"
        warnings.warn(message, stacklevel=4)
    if record_of(solution).policy.task.survey.mixture:
        warnings.warn(
            "much of this price comes from rare paths, which these figures' own paths may never "
            "meet; both they and their standard errors may be far too small",
            stacklevel=4,
        )


def doubt_own_members(contract: Contract, tool: str, stacklevel: int = 4) -> None:
    if own := own_members(contract):
        warnings.warn(
            f"the {tool} is built for a contract's terms and payoff, so its profits may leave "
            f"out this subclass's own {', '.join(own)}",
            stacklevel=stacklevel,
        )
