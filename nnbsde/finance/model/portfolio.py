"""Many trades in one market, whose volatilities must serve them all."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from typing import Any

from nnbsde.errors import InputError
from nnbsde.finance.model.contract import Contract, payoff_is_function, require_plain, terms_of
from nnbsde.finance.terms.market import trade_of
from nnbsde.finance.terms.portfolio.file import read_portfolio_file
from nnbsde.finance.terms.portfolio.reader import PORTFOLIO_KEYS, read_portfolio
from nnbsde.finance.terms.quotes.refusal import require_explained


class Portfolio(Contract):
    """Trades that are priced together, under one worst case; see docs/desk/portfolios.md.

    The state is the d spots and then, for each trade, 1 while it lives, followed by its variables.
    A trade's `contract` is a file, a mapping of a contract's keys, or a `Contract`.

    >>> call = {"maturity": 1, "parameters": {"strike": 100}, "payoff": "max(ACME - strike, 0)"}
    >>> Portfolio(
    ...     market={"assets": {"ACME": {"spot": 100, "volatility": [0.1, 0.4]}}},
    ...     trades=[
    ...         {"id": "long", "contract": call},
    ...         {"id": "short", "contract": call, "quantity": -1, "parameters": {"strike": 110}},
    ...     ],
    ... ).state_names
    ['ACME', 'long', 'short']
    """

    def __init__(
        self,
        *,
        trades: Any = None,
        market: Any = None,
        book: Any = None,
        quotes: Any = None,
        name: Any = None,
        assets: Any = None,
        rate: Any = None,
        correlation: Any = None,
        valuation_date: Any = None,
        history: Any = None,
    ) -> None:
        trades = list(map(stated_trade, trades)) if isinstance(trades, list | tuple) else trades
        given = locals()
        terms = read_portfolio(**{key: given[key] for key in PORTFOLIO_KEYS})
        require_explained(terms.quotes, terms.assets, terms.rates)
        self._adopt(terms)

    @classmethod
    def from_file(cls, path: str | PathLike[str], **changes: Any) -> Portfolio:
        """Read a YAML file. `changes` are to its `market`, `assets`, `rate` or `correlation`."""
        return read_portfolio_file(path, cls, changes)


def stated_trade(entry: Any) -> Any:
    """With any `Contract` as its keys, less its own market."""
    entry = {"contract": entry} if isinstance(entry, Contract) else entry
    if not (isinstance(entry, Mapping) and isinstance(own := entry.get("contract"), Contract)):
        return entry
    require_plain(own)
    if payoff_is_function(own) or terms_of(own).trades:
        raise InputError("a trade must be one contract, whose payoff is a formula")
    keys = trade_of(terms := terms_of(own))
    return {**entry, "contract": keys | {k: terms.stated.get(k) for k in ("quotes", "solve_for")}}
