"""What the solver may know of a contract beyond its problem, and the same in other terms."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from nnbsde.errors import already_warned
from nnbsde.finance.model.barrier import are_independent, bridge_survival, clearance, survivals
from nnbsde.finance.model.contract import (
    Contract,
    call_times,
    knock_outs_after,
    payoff_is_function,
    require_plain,
    touches_after,
    trades_call_price,
    trades_reward_at_hit,
    with_terms,
)
from nnbsde.finance.model.formula import formula_values
from nnbsde.finance.model.groups import members_of, split_of
from nnbsde.finance.model.market import MarketStructure, with_volatilities
from nnbsde.finance.model.portfolio import Portfolio
from nnbsde.finance.model.running import beyond
from nnbsde.finance.model.trades import knocking_out, rebates, summed_branches
from nnbsde.finance.terms.contract import Terms
from nnbsde.finance.terms.formula.levels import watched_after
from nnbsde.finance.terms.market import with_parameter
from nnbsde.finance.terms.portfolio.reader import read_stated
from nnbsde.finance.terms.script.script import Barrier
from nnbsde.problem.calls import users_functions
from nnbsde.problem.structure import (
    Branch,
    Part,
    Split,
    Unknown,
    ZeroNoise,
    recipe_of,
    structure_of,
)

_ONE_TOUCHED_IN = 8  # of the training paths, at their start


@structure_of.register(Contract)
class ContractStructure(MarketStructure):
    problem: Contract

    def with_terms(self, terms: Terms) -> Contract:
        return with_terms(terms, Portfolio if terms.trades else Contract)

    def split(self, members: Sequence[Sequence[int]] | None = None) -> Split | None:
        contract = self.problem
        if len(members := members or members_of(contract._terms)) < 2:
            return None
        return split_of(contract, contract._terms, members, self.with_terms)

    def parts(self) -> Sequence[Part]:
        return self.problem._parts

    def absorption_reward(
        self, t: float, x: Tensor, a: Tensor, dt: float, x_next: Tensor
    ) -> Tensor | None:
        """A rebate is discounted as if the hit came in the middle of the step."""
        terms, middle = self.problem._terms, t + dt / 2
        if terms.trades:
            return rebates(self.problem._parts, t, x, a, dt, x_next)
        if not self.pays_at_a_hit or not (barriers := knock_outs_after(self.problem, t)):
            return None
        paid, alive = 0 * x[:, 0], 1 + 0 * x[:, 0]
        a = with_volatilities(self.problem, t, x, a, dt)
        left = survivals(barriers, x, a, dt, x_next, self.problem.correlation)
        for barrier, clear in zip(barriers, left, strict=True):
            paid, alive = paid + (alive - clear) * self.paid_at_hit(barrier, middle, x_next), clear
        return paid * terms.rates.discount(t, middle)

    @property
    def pays_at_a_hit(self) -> bool:
        terms = self.problem._terms
        return any(each.rebate or terms.american for each in terms.script.knock_outs)

    def paid_at_hit(self, barrier: Barrier, t: float, x: Tensor) -> Tensor | float:
        return trades_reward_at_hit(self.problem, barrier, t, x)

    @property
    def has_branches(self) -> bool:
        return bool(self.problem._terms.script.touches)

    def branches(self, t: float, x: Tensor, a: Tensor, dt: float, x_next: Tensor) -> list[Branch]:
        found, touches = [], touches_after(self.problem, t)
        if touches and self.problem._parts:
            return summed_branches(self.problem._parts, t, x, a, dt, x_next)
        a = with_volatilities(self.problem, t, x, a, dt) if touches else a
        for index, levels in touches:
            clear = bridge_survival(levels, x, a, dt, x_next, self.problem.correlation)
            rows = ((x[:, index] == 0) & (clear > 0) & (clear < 1)).nonzero()[:, 0]
            other, clear = x_next[rows], clear[rows]
            has_touched = other[:, index] > 0
            other[:, index] = ~has_touched
            found.append(Branch(rows, other, torch.where(has_touched, clear, 1 - clear)))
        return found

    @property
    def has_reflection(self) -> bool:
        return any(each.way for each in self.problem._terms.script.running)

    def call_price(self, t: float, x: Tensor) -> Tensor | None:
        return trades_call_price(self.problem, t, x) if t in call_times(self.problem) else None

    def possible(self, t: float, x: Tensor) -> Tensor:
        """A spot that is past a level has touched it, and none lies beyond its own extreme."""
        script = self.problem._terms.script
        x = x.clone() if script.touches or script.running else x
        for index, levels in script.touches:
            for level in (each for each in levels if each.window.holds(t)):
                x[:, index] = torch.where(clearance(level, x) <= 0, 1.0, x[:, index])
        for each in (e for e in script.running if e.way and e.window.holds(t)):
            now = formula_values(each.observed, x)
            x[:, each.coordinate] = beyond(each, x[:, each.coordinate], now)
        return x

    def scatter_start(self, noise: Tensor) -> Tensor:
        """Some paths start as if they had touched, so that both cases are learned everywhere.

        An extreme starts at all distances from the spot, or else no fit could part their slopes.
        """
        x, script = super().scatter_start(noise), self.problem._terms.script
        for index, _ in script.touches:
            order = noise[:, index].argsort()
            x[order[: len(x) // _ONE_TOUCHED_IN], index] = 1
        for each in (e for e in script.running if e.way):
            now, index = formula_values(each.observed, x), each.coordinate
            gap = (x[:, index] - now + now.std() * noise[:, index] / noise[:, index].std()).abs()
            if script.variables[index - self.problem.n_assets].is_positive:
                x[:, index] = now * (each.way * gap / now.mean()).exp()
            else:
                x[:, index] = now + each.way * gap
        return self.possible(0.0, x)

    def has_exact_steps(self) -> bool | None:
        contract, script = self.problem, self.problem._terms.script
        known = False if knocking_out(contract._parts) else super().has_exact_steps()
        if known is not None or not (script.watched or script.running):
            return known
        if not set(users_functions(contract)) <= {"terminal_reward"}:
            return False
        if script.running:  # only one spot's own extreme is drawn from its true law
            first, *others = script.running
            is_spot = first.observed.is_one_of_first(contract.n_assets)
            return bool(first.way) and is_spot and not others and not script.watched
        # One draw decides all flags, and what a hit pays depends on which comes first, and when.
        is_timed = contract._terms.american or any(
            each.rebate and not (each.is_rebate_deferred and len(script.watched) == 1)
            for each in script.knock_outs
        )
        return (
            self._are_levels_apart()
            and len(script.touches) < 2
            and not (is_timed and script.knock_outs)
        )

    def _are_levels_apart(self) -> bool:
        levels = self.problem._terms.script.watched
        together = (watched_after(t, levels) for t in {level.window.start for level in levels})
        return all(are_independent(each, self.problem.correlation) for each in together)

    def zero_noise(self) -> ZeroNoise | None:
        script = self.problem._terms.script
        is_plain = not (script.calls or script.running or self.problem._parts)
        return super().zero_noise() if is_plain else None

    def kink_times(self) -> Collection[float]:
        return set(self.problem.event_times) - self.problem._terms.smooth_dates

    def first_format_with_these_steps(self) -> int:
        terms = self.problem._terms
        return (
            1
            if self._are_levels_apart() and not (terms.american and terms.script.knock_outs)
            else 3
        )

    def unknown(self) -> Unknown | None:
        if (target := self.problem._terms.target) is None:
            return None
        parameter = target.parameter

        def problem_at(value: float, like: Contract = self.problem) -> Contract:
            return remade(like, with_parameter(like._terms.stated, parameter, value))

        words, limits = parameter.words, target.between or (-math.inf, math.inf)
        price = target.price * self.problem._terms.settlement.unit
        return Unknown(parameter.name, parameter.value, limits, price, words, problem_at)

    def doubts(self) -> list[str]:
        return list(self.problem._terms.doubts)


@recipe_of.register(Contract)
@recipe_of.register(Portfolio)
def _recipe(contract: Contract) -> dict[str, Any]:
    kind = "portfolio" if contract._terms.trades else "contract"
    return {"kind": kind, "arguments": contract._terms.stated}


def remade(contract: Contract, stated: Mapping[str, Any]) -> Contract:
    """With other terms, but with any Python payoff, and any options that it holds."""
    require_plain(contract)
    payoff = {"payoff": contract.terminal_reward} if payoff_is_function(contract) else {}
    with already_warned():
        terms = read_stated({**stated, **payoff})
    structure = structure_of(contract)
    assert isinstance(structure, ContractStructure)
    made = structure.with_terms(terms)
    vars(made).update({"terminal_reward": contract.terminal_reward} if payoff else {})
    return made
