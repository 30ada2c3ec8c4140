"""A contract on an uncertain market, stated in the same terms from Python and from a file."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from nnbsde.finance.model.barrier import bridge_survival, clearance
from nnbsde.finance.model.book import Book
from nnbsde.finance.model.correlation import CorrelationBounds
from nnbsde.finance.model.fixings import Fixings
from nnbsde.finance.model.formula import formula_values
from nnbsde.finance.model.groups import split_of
from nnbsde.finance.model.market import Market, MarketStructure
from nnbsde.finance.terms.contract import Terms, read_contract_file, read_terms
from nnbsde.finance.terms.groups import asset_groups
from nnbsde.problem.calls import is_users
from nnbsde.problem.structure import Split, recipe_of, structure_of


class Contract(Market):
    """A payoff or a book under uncertain volatility and correlation; see docs/contracts.md.

    The state is the spots (n, d), followed by any running statistics. The control is the d
    volatilities, followed by each pair's correlation if any correlation is a band.
    `payoff` is a formula, or a function from spots (n, d) to amounts (n,).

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
        assets: Mapping[str, Any],
        payoff: str | Callable[[Tensor], Tensor] | None = None,
        maturity: Any = None,
        rate: Any = 0,
        correlation: Any = 0,
        book: Any = None,
        fixings: Any = None,
        knock_out: Any = (),
        exercise: Any = "european",
        valuation_date: Any = None,
        name: Any = None,
    ) -> None:
        terms = read_terms(
            assets=assets,
            payoff=payoff,
            maturity=maturity,
            rate=rate,
            correlation=correlation,
            book=book,
            fixings=fixings,
            knock_out=knock_out,
            exercise=exercise,
            valuation_date=valuation_date,
            name=name,
        )
        self._adopt(terms)
        if callable(payoff):
            self.terminal_reward = payoff  # type: ignore[assignment, method-assign]

    def _adopt(self, terms: Terms) -> None:
        self._terms = terms
        bounds = CorrelationBounds(terms.correlation)
        super().__init__(terms.assets, bounds, terms.rate, terms.maturity)
        self.name, self.valuation_date = terms.name, terms.valuation_date
        self.book, self.barriers = Book(terms.positions, terms.assets), terms.barriers
        self.fixings = Fixings(terms.payoff.statistics, terms.fixing_dates, self.initial_state)
        self.initial_state = [*self.initial_state, *self.fixings.initial]
        self.state_names = [*self.state_names, *self.fixings.names]
        self.positive_states = [True] * self.n_assets + self.fixings.positive
        self.event_times = terms.event_dates
        if any(barrier.dates is None for barrier in self.barriers):
            # Set only where it is needed, since the solver spends more on a problem that has it.
            self.survival = self._bridge_survival  # type: ignore[method-assign]

    @classmethod
    def from_file(cls, path: str | PathLike[str]) -> Contract:
        """Read a YAML contract file. A book's path counts from the file's own folder."""
        return read_contract_file(path, cls)

    def terminal_reward(self, x: Tensor) -> Tensor:
        return formula_values(self._terms.payoff, x[:, : self.n_assets], self.fixings.read(x))

    def event(self, t: float, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        alive = x.new_ones(len(x))
        for barrier in self.barriers:
            if barrier.dates and t in barrier.dates:
                alive = alive * (clearance(barrier, x) > 0)
        return self.fixings.update(t, x), alive * self.book.payment(t, x), alive

    def stop_reward(self, t: float, x: Tensor) -> Tensor | None:
        dates = self._terms.exercise_dates
        if dates is not None and t not in dates:
            return None
        payoff = self.terminal_reward(x)
        return payoff.masked_fill(payoff <= 0, -torch.inf)

    def _bridge_survival(self, t: float, x: Tensor, a: Tensor, dt: float, x_next: Tensor) -> Tensor:
        alive = x.new_ones(len(x))
        for barrier in self.barriers:
            if barrier.dates is None:
                alive = alive * bridge_survival(barrier, x, a, dt, x_next)
        return alive


def _with_terms(terms: Terms) -> Contract:
    contract = Contract.__new__(Contract)
    contract._adopt(terms)
    return contract


def terms_of(contract: Contract) -> Terms:
    return contract._terms


def payoff_is_function(contract: Contract) -> bool:
    """Whether Python code, given as `payoff` or in a subclass, stands in for the formula."""
    return is_users(contract, "terminal_reward")


@structure_of.register(Contract)
class _ContractStructure(MarketStructure):
    problem: Contract

    def split(self, members: Sequence[Sequence[int]] | None = None) -> Split | None:
        contract = self.problem
        if len(members := members or asset_groups(contract._terms)) < 2:
            return None
        return split_of(contract, contract._terms, contract.fixings, members, _with_terms)

    def doubts(self) -> list[str]:
        return list(self.problem._terms.doubts)


@recipe_of.register(Contract)
def _recipe(contract: Contract) -> dict[str, Any]:
    return {"kind": "contract", "arguments": contract._terms.stated}
