"""A contract on an uncertain market, stated in the same terms from Python and from a file."""

from __future__ import annotations

import builtins
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.finance.model import fused
from nnbsde.finance.model.barrier import bridge_survival
from nnbsde.finance.model.correlation import CorrelationBounds
from nnbsde.finance.model.formula import after_events, formula_values
from nnbsde.finance.model.market import Market, with_volatilities
from nnbsde.finance.model.running import followed
from nnbsde.finance.model.trades import after_knock_outs, parts_of
from nnbsde.finance.terms.contract import CONTRACT_KEYS, Terms, read_terms
from nnbsde.finance.terms.contract_file import read_contract_file
from nnbsde.finance.terms.formula.levels import watched_after
from nnbsde.finance.terms.formula.scope import Touch
from nnbsde.finance.terms.quotes.refusal import require_explained
from nnbsde.finance.terms.script.script import Barrier
from nnbsde.problem.calls import is_users, users_functions


class Contract(Market):
    """A trade under uncertain volatility and correlation; docs/desk/contracts.md has its keys.

    The state is the d spots, then the v `variables`, and then whatever the formulas must remember.
    The control is the d volatilities, followed by each pair's correlation if any is a band,
    and by each quanto's that is one. With a surface, a volatility's is the offset from that.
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
        callable: Any = None,
        calendar: Any = None,
        payment_lag: Any = None,
        notional: Any = None,
        currency: Any = None,
    ) -> None:
        given = locals()
        terms = read_terms(**{key: given[key] for key in CONTRACT_KEYS})
        require_explained(terms.quotes, terms.assets, terms.rates)
        self._adopt(terms)
        if builtins.callable(payoff):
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
        # Further draws decide what happened between dates: each extreme's, and last the touches'.
        self.n_noises += sum(abs(each.way) for each in script.running) + bool(script.touches)
        if script.knock_outs:
            # Set only where it is needed, since the solver spends more on a problem that has it.
            self.survival = self._bridge_survival  # type: ignore[method-assign]
        self._parts = parts_of(self, terms.trades, with_terms)

    @classmethod
    def from_file(cls, path: str | PathLike[str], **changes: Any) -> Contract:
        """Read a YAML contract file. The paths in it count from its own folder.

        `changes` are to its `market`, `parameters`, `solve_for`, `start`, `assets`, `rate` or
        `correlation`, such as `parameters={"coupon": 3}` or `assets={"ACME": {"spot": 95}}`.
        """
        return read_contract_file(path, cls, terms_of, changes)

    def terminal_reward(self, x: Tensor) -> Tensor:
        return formula_values(self._terms.script.payoff, x)

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        rates = super().drift(t, x, a)
        for each in self._terms.script.running:
            if not each.way and each.window.start < t < each.window.end:
                gap = formula_values(each.observed, x) - x[:, each.coordinate]
                rates[:, each.coordinate] = gap / (t - each.window.start)
        return rates

    def transition(self, t: float, x: Tensor, a: Tensor, dt: float, dw: Tensor) -> Tensor:
        moved, running = super().transition(t, x, a, dt, dw), self._terms.script.running
        moved = after_knock_outs(self._parts, t, x, a, dt, moved) if self._parts else moved
        if not (touches := touches_after(self, t)) and not running:
            return moved
        a = with_volatilities(self, t, x, a, dt)
        if running:
            moved = followed(running, t, dt, x, a, moved, dw[:, self.n_assets :], self.correlation)
        if not touches:
            return moved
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
        terms = self._terms
        state, paid, alive = after_events(terms.script.by_date.get(t, []), x)
        if t < self.horizon or t not in terms.script.calls or terms.has_exercise:
            return state, paid, alive
        # At maturity the issuer's choice needs no fit.
        price = trades_call_price(self, t, state)
        is_called = (alive > 0) & (price < self.terminal_reward(state))
        return state, paid + price.where(is_called, 0.0), alive * ~is_called

    def stop_reward(self, t: float, x: Tensor) -> Tensor | None:
        terms, knocked_in = self._terms, self._terms.script.knocked_in
        if not (terms.american.holds(t) if terms.american else t in terms.exercise_dates):
            return None
        delay = terms.settlement.worth(t) / terms.settlement.worth(self.horizon)
        share = delay if knocked_in is None else delay * x[:, knocked_in]
        payoff = self.terminal_reward(x) * share
        return payoff.masked_fill(payoff <= 0, -torch.inf)

    def _bridge_survival(self, t: float, x: Tensor, a: Tensor, dt: float, x_next: Tensor) -> Tensor:
        if not (barriers := knock_outs_after(self, t)):
            return x.new_ones(len(x))
        a = with_volatilities(self, t, x, a, dt)
        return bridge_survival(barriers, x, a, dt, x_next, self.correlation)


def knock_outs_after(contract: Contract, t: float) -> list[Barrier]:
    """Those that are watched during a step from `t`."""
    return watched_after(t, contract._terms.script.knock_outs)


def touches_after(contract: Contract, t: float) -> list[Touch]:
    """Likewise."""
    touches = contract._terms.script.touches
    return [Touch(i, own) for i, levels in touches if (own := tuple(watched_after(t, levels)))]


def call_times(contract: Contract) -> set[float]:
    """On which the issuer's choice needs a fit."""
    return contract._terms.script.calls.keys() - {contract.horizon}


def trades_call_price(contract: Contract, t: float, x: Tensor) -> Tensor:
    """(n,), and infinite where the issuer may not call."""
    _, price, alive = after_events([contract._terms.script.calls[t]], x)
    return price.masked_fill(alive > 0, torch.inf)


def _of_leading(payoff: Callable[[Tensor], Tensor], width: int, x: Tensor) -> Tensor:
    return payoff(x[:, :width])


def with_terms(terms: Terms, kind: type[Contract] = Contract) -> Contract:
    contract = kind.__new__(kind)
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


def at_level(barrier: Barrier, x: Tensor, short_by: float = 0.0) -> Tensor:
    """States `x` (n, d) with the barrier's asset on it, or short of it by that share."""
    x = x.clone()
    x[:, barrier.asset] = barrier.level * (1 - short_by if barrier.upward else 1 + short_by)
    return x


def trades_reward_at_hit(
    contract: Contract, barrier: Barrier, t: float, x: Tensor
) -> Tensor | float:
    """The rebate (n,), unless an American holder does better to exercise an instant before."""
    rebate, window = contract._terms.settlement.rebate(barrier, t), contract._terms.american
    if not (window and window.is_open_after(t)):
        return rebate
    just_before = at_level(barrier, x, 4 * torch.finfo(x.dtype).eps)
    exercise = Contract.stop_reward(contract, t, just_before)  # without any options that are held
    assert exercise is not None
    return exercise.clamp_min(rebate)
