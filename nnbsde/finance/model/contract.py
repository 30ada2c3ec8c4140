"""A contract on an uncertain market, stated in the same terms from Python and from a file."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import asdict
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.finance.model.book import Book
from nnbsde.finance.model.fixings import Fixings
from nnbsde.finance.model.market import Market
from nnbsde.finance.terms import assets as market_terms
from nnbsde.finance.terms import fields
from nnbsde.finance.terms import schedules as schedule_terms
from nnbsde.finance.terms.book import read_positions
from nnbsde.finance.terms.formula import STATISTICS, Formula
from nnbsde.finance.terms.text_files import read_yaml

CONTRACT_FORMAT = 1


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
        assets, correlation, fixings = _listed(assets), _listed(correlation), _listed(fixings)
        knock_out, exercise, rate = _listed(knock_out), _listed(exercise), _listed(rate)
        today = _valuation_date(valuation_date)
        names = market_terms.asset_names(assets)
        if payoff is None and book is None:
            raise InputError("the contract needs a payoff or a book; add one")
        self.book = Book([] if book is None else read_positions(_listed(book), names, today))
        horizon = self._horizon(_listed(maturity), today, needed=payoff is not None)
        terms = zip(names, assets.values(), strict=True)
        super().__init__(
            [market_terms.read_asset(*asset, horizon, today) for asset in terms],
            market_terms.read_correlation(correlation, names),
            fields.fraction(rate, "rate", market_terms.LARGEST_PLAIN_RATE),
            horizon,
        )
        self.name = None if name is None else fields.tidy(name)[:200]
        self.has_payoff = payoff is not None
        formula = "0" if payoff is None or callable(payoff) else payoff
        self._formula = Formula.parse(formula, names)
        if callable(payoff):
            self.terminal_reward = payoff  # type: ignore[assignment, method-assign]
        self.fixings = self._fixings(fixings, today)
        self.barriers = schedule_terms.read_barriers(knock_out, self.assets, horizon, today)
        if any(barrier.dates is None for barrier in self.barriers):
            self.survival = self._bridge_survival  # type: ignore[method-assign]
        self.exercise_dates = schedule_terms.read_exercise(exercise, horizon, today)
        if book is not None and self.exercise_dates != []:
            raise InputError("exercise applies to a payoff alone; price the book separately")
        self.initial_state = [*self.initial_state, *self.fixings.initial]
        self.state_names = [*names, *self.fixings.names]
        self.positive_states = [True] * len(names) + self.fixings.positive
        watched = [t for barrier in self.barriers for t in barrier.dates or ()]
        dates = [*self.event_times, *self.book.dates, *self.fixings.dates, *watched]
        self.event_times = sorted({*dates, *(self.exercise_dates or ())} - {0.0})
        if len(self.event_times) > market_terms.MOST_DATES:
            raise InputError(
                f"the contract has {len(self.event_times)} distinct dates, "
                f"over the limit of {market_terms.MOST_DATES}"
            )
        self.valuation_date = today
        rows = [asdict(leg) | {"asset": names[leg.asset]} for leg in self.book.positions]
        self._terms = {
            "assets": assets,
            "payoff": None if payoff is None else formula,
            "maturity": horizon,
            "rate": rate,
            "correlation": correlation,
            "book": rows or None,
            "fixings": fixings,
            "knock_out": knock_out,
            "exercise": exercise,
            "valuation_date": today and today.isoformat(),
            "name": self.name,
        }

    @classmethod
    def from_file(cls, path: str | PathLike[str]) -> Contract:
        """Read a YAML contract file. A book's path counts from the file's own folder."""
        path = Path(path).expanduser()
        keys = [*inspect.signature(Contract).parameters, "format"]
        terms = fields.mapping(read_yaml(path), str(path), keys, ("assets",))
        version = fields.number(terms.pop("format", CONTRACT_FORMAT), f"{path}: format")
        if version != CONTRACT_FORMAT:
            raise InputError(
                f"{path} has format {version:g}, but this nnbsde reads format {CONTRACT_FORMAT}; "
                "upgrade nnbsde"
            )
        if isinstance(terms.get("book"), str):
            terms["book"] = path.parent / Path(terms["book"].replace("\\", "/")).expanduser()
        try:
            return cls(**terms)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def terminal_reward(self, x: Tensor) -> Tensor:
        return self._formula(x[:, : self.n_assets], self.fixings.read(x))

    def event(self, t: float, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        alive = x.new_ones(len(x))
        for barrier in self.barriers:
            if barrier.dates and t in barrier.dates:
                alive = alive * (barrier.clearance(x) > 0)
        return self.fixings.update(t, x), alive * self.book.payment(t, x), alive

    def _bridge_survival(self, t: float, x: Tensor, a: Tensor, dt: float, x_next: Tensor) -> Tensor:
        alive = x.new_ones(len(x))
        for barrier in self.barriers:
            if barrier.dates is None:
                alive = alive * barrier.bridge_survival(x, x_next, a[:, barrier.asset] ** 2 * dt)
        return alive

    def stop_reward(self, t: float, x: Tensor) -> Tensor | None:
        if self.exercise_dates is not None and t not in self.exercise_dates:
            return None
        payoff = self.terminal_reward(x)
        return payoff.masked_fill(payoff <= 0, -torch.inf)

    def description(self) -> dict[str, Any]:
        return {"kind": "contract", "arguments": self._terms}

    def _horizon(self, maturity: Any, today: date | None, needed: bool) -> float:
        if maturity is None:
            if needed:
                raise InputError("maturity is missing; add it, in years or as a date")
            return self.book.dates[-1]
        horizon = fields.years(maturity, "maturity", today)
        if horizon == 0:
            raise InputError("maturity must lie after the valuation date")
        if self.book.dates and self.book.dates[-1] > horizon:
            raise InputError(
                f"maturity {horizon:g} is before the book's last date, {self.book.dates[-1]:g}; "
                "move it, or leave it out if there is no payoff"
            )
        return horizon if needed else self.book.dates[-1]

    def _fixings(self, schedule: Any, today: date | None) -> Fixings:
        statistics, dates = self._formula.statistics, []
        if statistics and schedule is None:
            raise InputError(f"payoff uses {statistics[0][0]}, so add fixings: dates or a count")
        if schedule is not None:
            if not statistics:
                raise InputError(f"fixings are given, but payoff uses none of {STATISTICS}")
            dates = schedule_terms.read_dates(schedule, "fixings", self.horizon, today)
            if dates == [0]:
                raise InputError("fixings needs a date after the valuation date")
        return Fixings(statistics, dates, self.initial_state)


def _valuation_date(value: Any) -> date | None:
    today = None if value is None else fields.calendar_date(value, "valuation_date")
    if value is not None and today is None:
        raise InputError(f"valuation_date must be a date, YYYY-MM-DD, not {fields.shown(value)}")
    return today


def _listed(value: Any, budget: list[int] | None = None) -> Any:
    """A copy of `value` made of plain values, which can be stored without pickling classes."""
    budget = budget or [2_000_000]  # YAML aliases can make a small file expand without end
    budget[0] -= 1
    if budget[0] < 0:
        raise InputError("the contract holds more than 2,000,000 values")
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {_listed_key(key): _listed(entry, budget) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [_listed(entry, budget) for entry in value]
    if isinstance(value, date):
        return value.isoformat()[:10]
    return str(value) if isinstance(value, PathLike) else value


def _listed_key(key: Any) -> Any:
    return tuple(map(str, key)) if isinstance(key, tuple) else str(key)
