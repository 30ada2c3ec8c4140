"""A contract less the options that are held against it, as one control problem.

The options outlive a barrier, an early end and the trade's maturity. From then on they stand alone,
and a grid on each asset values them. So the trade is paid that value as it ends, like a rebate.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from nnbsde.finance.model.contract import Contract, at_level, payoff_is_function
from nnbsde.finance.model.contract_structure import ContractStructure
from nnbsde.finance.model.groups import members_of, split_of
from nnbsde.finance.model.market import controls_among
from nnbsde.finance.model.options.held import HeldOptions
from nnbsde.finance.terms.contract import Terms
from nnbsde.finance.terms.portfolio.netted import market_of
from nnbsde.finance.terms.portfolio.reader import read_stated
from nnbsde.finance.terms.script.script import Barrier
from nnbsde.problem.structure import Part, Split, recipe_of, structure_of


class HedgedContract(Contract):
    def __init__(self, *, trade: dict[str, Any], side: str, quantities: Sequence[float]) -> None:
        """`trade` holds a contract's arguments, and `quantities` are bought of its quotes."""
        self._adopt(read_stated(trade))
        self._hold(side, quantities)

    def _hold(self, side: str, quantities: Sequence[float]) -> None:
        self.side, self.options = side, HeldOptions(self._terms, side, quantities)
        dates = (min(t, self.horizon) for t in self.options.expiries)
        last = [self.horizon] if self.options.held else []
        self.event_times = sorted({*self._terms.event_dates, *dates, *last})

    def trade_event(self, t: float, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return super().event(t, x)

    def event(self, t: float, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        state, paid, alive = self.trade_event(t, x)
        paid = paid + self.options.paid(t, state)
        if t == self.horizon:
            return state, paid + self.options.value(t, state), alive
        if any(event.ends for event in self._terms.script.by_date.get(t, [])):
            return state, paid + (1 - alive) * self.options.value(t, state), alive
        return state, paid, alive

    def stop_reward(self, t: float, x: Tensor) -> Tensor | None:
        reward = super().stop_reward(t, x)
        return reward if reward is None else reward + self.options.value(t, x)


def holding(trade: Contract, side: str, quantities: Sequence[float]) -> HedgedContract:
    """It keeps the trade's Python payoff, and any member that was set after the trade was made."""
    hedged = _of_terms(trade._terms, side, quantities)
    own = ("survival", "side", "options", "event_times")
    vars(hedged).update({name: each for name, each in vars(trade).items() if name not in own})
    if payoff_is_function(trade):
        vars(hedged)["terminal_reward"] = trade.terminal_reward
    return hedged


def options_of(contract: Contract) -> HeldOptions | None:
    """None if it holds none."""
    return (
        contract.options if isinstance(contract, HedgedContract) and contract.options.held else None
    )


def _of_terms(terms: Terms, side: str, quantities: Sequence[float]) -> HedgedContract:
    contract = HedgedContract.__new__(HedgedContract)
    contract._adopt(terms)
    contract._hold(side, quantities)
    return contract


@structure_of.register(HedgedContract)
class _HedgedStructure(ContractStructure):
    problem: HedgedContract

    def with_terms(self, terms: Terms) -> Contract:
        """The quotes stay as they were dealt, whatever the new terms would choose."""
        options, old = self.problem.options, self.problem._terms
        places = {asset.name: i for i, asset in enumerate(terms.assets)}  # a portfolio's may change
        quotes = [replace(q, asset=places[old.assets[q.asset].name]) for q in old.quotes]
        return _of_terms(replace(terms, quotes=quotes), options.side, options.quantities)

    @property
    def pays_at_a_hit(self) -> bool:
        contract = self.problem
        return super().pays_at_a_hit or bool(
            contract.options.held and contract._terms.script.knock_outs
        )

    def paid_at_hit(self, barrier: Barrier, t: float, x: Tensor) -> Tensor | float:
        options = self.problem.options.value(t, at_level(barrier, x))
        return super().paid_at_hit(barrier, t, x) + options

    def call_price(self, t: float, x: Tensor) -> Tensor | None:
        price = super().call_price(t, x)
        return None if price is None else price + self.problem.options.value(t, x)

    def kink_times(self) -> Collection[float]:
        expiries = (t for t in self.problem.options.expiries if t in self.problem.event_times)
        return {*super().kink_times(), *expiries}

    def after_absorption(self, t: float, x: Tensor) -> Tensor | None:
        return self.problem.options.value(t, x)

    def has_exact_steps(self) -> bool | None:
        is_timed = self.problem.options.held and self.pays_at_a_hit
        return False if is_timed else super().has_exact_steps()

    def split(self, members: Sequence[Sequence[int]] | None = None) -> Split | None:
        """Each group takes the options on its own assets."""
        terms, options = self.problem._terms, self.problem.options
        members = members or members_of(terms)
        grouped = {asset for group in members if group[0] < len(terms.assets) for asset in group}
        if len(members) < 2 or any(quote.asset not in grouped for quote, _ in options.held):
            return None
        return split_of(self.problem, terms, members, self._with_own_options)

    def parts(self) -> Sequence[Part]:
        """Beside a portfolio's trades, the options on each asset are one more."""
        whole, parts = self.problem, list(super().parts())
        for i in sorted({quote.asset for quote, _ in whole.options.held if parts}):
            own = self._with_own_options(market_of(whole._terms, [i]))
            name, controls = whole.assets[i].name, controls_among(whole, [i], own)
            key = name, repr(whole.horizon)  # they are held until then
            parts.append(Part(f"options on {name}", key, own, 1.0, [i], 1, controls, None))
        return parts

    def _with_own_options(self, own: Terms) -> HedgedContract:
        terms, options = self.problem._terms, self.problem.options
        pairs = zip(terms.quotes, options.quantities, strict=True)
        quantities = [n for quote, n in pairs if terms.assets[quote.asset] in own.assets]
        return _of_terms(own, options.side, quantities)


@recipe_of.register(HedgedContract)
def _recipe(contract: HedgedContract) -> dict[str, Any]:
    holdings = {"side": contract.options.side, "quantities": contract.options.quantities}
    return {"kind": "hedged_contract", "arguments": {"trade": contract._terms.stated, **holdings}}
