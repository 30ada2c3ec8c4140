"""A contract on an uncertain market, stated in the same terms from Python and from a file."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from inspect import signature
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from nnbsde.errors import InputError, already_warned
from nnbsde.finance.model import fused
from nnbsde.finance.model.barrier import are_independent, bridge_survival, clearance, survivals
from nnbsde.finance.model.correlation import CorrelationBounds
from nnbsde.finance.model.formula import after_events, formula_values
from nnbsde.finance.model.groups import split_of
from nnbsde.finance.model.market import Market, MarketStructure, with_volatilities
from nnbsde.finance.terms.contract import Terms, read_terms
from nnbsde.finance.terms.contract_file import read_contract_file
from nnbsde.finance.terms.groups import asset_groups
from nnbsde.finance.terms.market import with_parameter
from nnbsde.finance.terms.quotes.refusal import require_explained
from nnbsde.finance.terms.script.barriers import rebate_value
from nnbsde.finance.terms.script.script import Barrier
from nnbsde.finance.terms.summary import parameter_words
from nnbsde.problem.calls import is_users, users_functions
from nnbsde.problem.structure import Branch, Split, Unknown, recipe_of, structure_of

_ONE_TOUCHED_IN = 8  # of the training paths, at their start


class Contract(Market):
    """A payoff, a book or events under uncertain volatility and correlation; see docs/contracts.md.

    The state is the d spots, then the v `variables`, and then whatever the formulas must remember.
    The control is the d volatilities, followed by each pair's correlation if any is a band.
    For an asset with a surface, it is the offset from the local volatility.
    `payoff` is a formula, or a function from the spots and variables (n, d + v) to amounts (n,).

    >>> contract = Contract(
    ...     maturity=0.5,
    ...     assets={"ACME": {"spot": 90, "volatility": [0.1, 0.4]}},
    ...     payoff="max(ACME - 90, 0) - max(ACME - 100, 0)",
    ... )
    >>> contract.terminal_reward(torch.tensor([[85.0], [95.0], [120.0]])).tolist()
    [0.0, 5.0, 10.0]
    """

    def __init__(
        self,
        *,
        assets: Mapping[str, Any] | Sequence[str] | None = None,
        payoff: str | Callable[[Tensor], Tensor] | None = None,
        maturity: Any = None,
        rate: Any = None,
        correlation: Any = None,
        book: Any = None,
        fixings: Any = None,
        knock_out: Any = (),
        exercise: Any = "european",
        valuation_date: Any = None,
        name: Any = None,
        variables: Any = None,
        events: Any = None,
        knock_in: Any = None,
        past_fixings: Any = None,
        quotes: Any = None,
        market: Any = None,
        start: Any = None,
        parameters: Any = None,
        solve_for: Any = None,
        trade_date: Any = None,
        trade_spots: Any = None,
        history: Any = None,
    ) -> None:
        given = locals()
        terms = read_terms(**{key: given[key] for key in signature(read_terms).parameters})
        require_explained(terms.quotes, terms.assets, terms.rates)
        self._adopt(terms)
        if callable(payoff):
            width = self.n_assets + len(variables or ())
            is_whole = width == len(self.initial_state)
            reward = payoff if is_whole else partial(_of_leading, payoff, width)
            self.terminal_reward = reward  # type: ignore[assignment, method-assign]

    def _adopt(self, terms: Terms) -> None:
        self._terms, script = terms, terms.script
        bounds = CorrelationBounds(terms.correlation)
        super().__init__(terms.assets, bounds, terms.rates, terms.maturity, terms.last_date)
        self.name, self.valuation_date = terms.name, terms.valuation_date
        self.initial_state = [*self.initial_state, *(each.today for each in script.variables)]
        self.state_names = [*self.state_names, *(each.name for each in script.variables)]
        self.positive_states = [True] * self.n_assets + [v.is_positive for v in script.variables]
        self.event_times = terms.event_dates
        self.n_noises += bool(script.touches)  # one more draw decides what happened between dates
        if script.knock_outs:
            # Set only where it is needed, since the solver spends more on a problem that has it.
            self.survival = self._bridge_survival  # type: ignore[method-assign]

    @classmethod
    def from_file(cls, path: str | PathLike[str], **changes: Any) -> Contract:
        """Read a YAML contract file. The paths in it count from its own folder.

        `changes` are to its `market`, `parameters`, `solve_for`, `start`, `assets`, `rate` or
        `correlation`, such as `parameters={"coupon": 3}` or `assets={"ACME": {"spot": 95}}`.
        """
        return read_contract_file(path, cls, terms_of, changes)

    def terminal_reward(self, x: Tensor) -> Tensor:
        return formula_values(self._terms.script.payoff, x)

    def transition(self, t: float, x: Tensor, a: Tensor, dt: float, dw: Tensor) -> Tensor:
        moved = super().transition(t, x, a, dt, dw)
        if not (touches := self._terms.script.touches):
            return moved
        a = with_volatilities(self, t, x, a, dt)
        uniform = torch.special.ndtr(dw[:, -1] / max(dt, 1e-30) ** 0.5)
        flagged = fused.flagged(touches, x, a, dt, moved, uniform, self.correlation)
        if flagged is not None:
            return flagged
        flagged = moved.clone()
        for index, levels in touches:
            clear = bridge_survival(levels, x, a, dt, moved, self.correlation)
            flagged[:, index] = torch.where((uniform > clear) | (clear <= 0), 1.0, x[:, index])
        return flagged

    def event(self, t: float, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return after_events(self._terms.script.by_date.get(t, []), x)

    def stop_reward(self, t: float, x: Tensor) -> Tensor | None:
        dates, knocked_in = self._terms.exercise_dates, self._terms.script.knocked_in
        if dates is not None and t not in dates:
            return None
        payoff = self.terminal_reward(x) * (1 if knocked_in is None else x[:, knocked_in])
        return payoff.masked_fill(payoff <= 0, -torch.inf)

    def _bridge_survival(self, t: float, x: Tensor, a: Tensor, dt: float, x_next: Tensor) -> Tensor:
        a = with_volatilities(self, t, x, a, dt)
        return bridge_survival(self._terms.script.knock_outs, x, a, dt, x_next, self.correlation)


def _of_leading(payoff: Callable[[Tensor], Tensor], width: int, x: Tensor) -> Tensor:
    return payoff(x[:, :width])


def with_terms(terms: Terms) -> Contract:
    contract = Contract.__new__(Contract)
    contract._adopt(terms)
    return contract


def terms_of(contract: Contract) -> Terms:
    return contract._terms


def payoff_is_function(contract: Contract) -> bool:
    """Whether Python code, given as `payoff` or in a subclass, stands in for the formula."""
    return is_users(contract, "terminal_reward")


def own_members(contract: Contract) -> list[str]:
    """Those of a subclass, or set later, that its terms know nothing of. A payoff is none."""
    own = [name for name in users_functions(contract) if name != "terminal_reward"]
    return own + ["controls_at"] * is_users(contract, "controls_at")


def require_plain(contract: Contract) -> None:
    if own := own_members(contract):
        raise InputError(f"this changes the contract's terms, which lack its own {', '.join(own)}")


def remade(contract: Contract, stated: Mapping[str, Any]) -> Contract:
    """With other terms, but with any Python payoff, and any options that it holds."""
    require_plain(contract)
    payoff = {"payoff": contract.terminal_reward} if payoff_is_function(contract) else {}
    with already_warned():
        terms = read_terms(**{**stated, **payoff})
    structure = structure_of(contract)
    assert isinstance(structure, ContractStructure)
    made = structure.with_terms(terms)
    vars(made).update({"terminal_reward": contract.terminal_reward} if payoff else {})
    return made


def at_level(barrier: Barrier, x: Tensor, short_by: float = 0.0) -> Tensor:
    """States `x` (n, d) with the barrier's asset on it, or short of it by that share."""
    x = x.clone()
    x[:, barrier.asset] = barrier.level * (1 - short_by if barrier.upward else 1 + short_by)
    return x


def trades_reward_at_hit(
    contract: Contract, barrier: Barrier, t: float, x: Tensor
) -> Tensor | float:
    """The rebate (n,), unless an American holder does better to exercise an instant before."""
    rebate = rebate_value(barrier, t, contract.rates, contract.horizon)
    if not contract._terms.is_american:
        return rebate
    just_before = at_level(barrier, x, 4 * torch.finfo(x.dtype).eps)
    exercise = Contract.stop_reward(contract, t, just_before)  # without any options that are held
    assert exercise is not None
    return exercise.clamp_min(rebate)


@structure_of.register(Contract)
class ContractStructure(MarketStructure):
    problem: Contract

    def with_terms(self, terms: Terms) -> Contract:
        return with_terms(terms)

    def split(self, members: Sequence[Sequence[int]] | None = None) -> Split | None:
        contract = self.problem
        if len(members := members or asset_groups(contract._terms)) < 2:
            return None
        return split_of(contract, contract._terms, members, with_terms)

    def absorption_reward(
        self, t: float, x: Tensor, a: Tensor, dt: float, x_next: Tensor
    ) -> Tensor | None:
        """A rebate is discounted as if the hit came in the middle of the step."""
        terms, middle = self.problem._terms, t + dt / 2
        if not self.pays_at_a_hit:
            return None
        paid, alive, barriers = 0 * x[:, 0], 1 + 0 * x[:, 0], terms.script.knock_outs
        a = with_volatilities(self.problem, t, x, a, dt)
        left = survivals(barriers, x, a, dt, x_next, self.problem.correlation)
        for barrier, clear in zip(barriers, left, strict=True):
            paid, alive = paid + (alive - clear) * self.paid_at_hit(barrier, middle, x_next), clear
        return paid * terms.rates.discount(t, middle)

    @property
    def pays_at_a_hit(self) -> bool:
        terms = self.problem._terms
        return any(each.rebate or terms.is_american for each in terms.script.knock_outs)

    def paid_at_hit(self, barrier: Barrier, t: float, x: Tensor) -> Tensor | float:
        return trades_reward_at_hit(self.problem, barrier, t, x)

    @property
    def has_branches(self) -> bool:
        return bool(self.problem._terms.script.touches)

    def branches(self, t: float, x: Tensor, a: Tensor, dt: float, x_next: Tensor) -> list[Branch]:
        found, touches = [], self.problem._terms.script.touches
        a = with_volatilities(self.problem, t, x, a, dt) if touches else a
        for index, levels in touches:
            clear = bridge_survival(levels, x, a, dt, x_next, self.problem.correlation)
            rows = ((x[:, index] == 0) & (clear > 0) & (clear < 1)).nonzero()[:, 0]
            other, clear = x_next[rows], clear[rows]
            has_touched = other[:, index] > 0
            other[:, index] = ~has_touched
            found.append(Branch(rows, other, torch.where(has_touched, clear, 1 - clear)))
        return found

    def possible(self, x: Tensor) -> Tensor:
        """A spot that is past a level has touched it."""
        for index, levels in self.problem._terms.script.touches:
            is_past = torch.stack([clearance(level, x) <= 0 for level in levels]).any(0)
            x = x.clone()
            x[:, index] = torch.where(is_past, 1.0, x[:, index])
        return x

    def scatter_start(self, noise: Tensor) -> Tensor:
        """Some paths start as if they had touched, so that both cases are learned everywhere."""
        x = super().scatter_start(noise)
        for index, _ in self.problem._terms.script.touches:
            order = noise[:, index].argsort()
            x[order[: len(x) // _ONE_TOUCHED_IN], index] = 1
        return self.possible(x)

    def has_exact_steps(self) -> bool | None:
        contract, script = self.problem, self.problem._terms.script
        if (known := super().has_exact_steps()) is not None or not script.watched:
            return known
        # One draw decides all flags, and what a hit pays depends on which comes first, and when.
        is_timed = contract._terms.is_american or any(
            each.rebate and not (each.is_rebate_deferred and len(script.watched) == 1)
            for each in script.knock_outs
        )
        is_plain = set(users_functions(contract)) <= {"terminal_reward"}
        is_apart = are_independent(script.watched, contract.correlation) and len(script.touches) < 2
        return is_plain and is_apart and not (is_timed and script.knock_outs)

    def kink_times(self) -> Collection[float]:
        return set(self.problem.event_times) - self.problem._terms.smooth_dates

    def first_format_with_these_steps(self) -> int:
        terms = self.problem._terms
        is_joined = not are_independent(terms.script.watched, self.problem.correlation)
        return 3 if is_joined or (terms.is_american and terms.script.knock_outs) else 1

    def unknown(self) -> Unknown | None:
        if (target := self.problem._terms.target) is None:
            return None
        parameter = target.parameter

        def problem_at(value: float, like: Contract = self.problem) -> Contract:
            return remade(like, with_parameter(like._terms.stated, parameter, value))

        words, limits = partial(parameter_words, parameter), target.between or (-math.inf, math.inf)
        return Unknown(parameter.name, parameter.value, limits, target.price, words, problem_at)

    def doubts(self) -> list[str]:
        return list(self.problem._terms.doubts)


@recipe_of.register(Contract)
def _recipe(contract: Contract) -> dict[str, Any]:
    return {"kind": "contract", "arguments": contract._terms.stated}
