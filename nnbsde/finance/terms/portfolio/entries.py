"""A portfolio's trades as they are listed: each one's contract, with its own changes."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from nnbsde.errors import FieldError, InputError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.contract import CONTRACT_KEYS
from nnbsde.finance.terms.contract_file import changed, placed
from nnbsde.finance.terms.files.yaml_file import Document
from nnbsde.finance.terms.market_file import read_keys
from nnbsde.finance.terms.portfolio.table import CHANGES, KEYS, MOST_TRADES, rows_of
from nnbsde.finance.terms.script.past import TradeEndedError

BOOK = "book"
_LONGEST_ID = 60
_ANSWERS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_NOT_IN_A_TRADE = {
    "quotes": "move them to the portfolio, where they hedge the whole",
    "solve_for": "give the parameter its value, and drop that",
}
_Contract = tuple[dict[str, Any], Document | None]


class Entry(NamedTuple):
    id: str
    quantity: float
    is_netted: bool
    keys: dict[str, Any]  # of its contract, without a market
    place: str  # in the portfolio's file or table
    source: tuple[str, Document | None] = "", None  # its contract's file
    maturity: float = 0.0  # once that has been read

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Names this trade in any error."""
        try:
            yield
        except TradeEndedError:
            raise
        except InputError as error:
            if self.place == BOOK:
                raise
            fault = placed(error, *self.source) if self.source[0] else error
            raise FieldError(self.place, f" ({self.id}): {fault}") from None


def read_entries(trades: Any, book: Any) -> list[Entry]:
    rows = [] if trades is None else rows_of(trades)
    if len(rows) > MOST_TRADES:
        raise FieldError("trades", f": {len(rows)} are over the limit of {MOST_TRADES}")
    opened = cache(lambda path: read_keys(Path(path).expanduser(), CONTRACT_KEYS))
    entries = [_entry(row, place, number, opened) for number, (place, row) in enumerate(rows, 1)]
    entries += [] if book is None else [Entry(BOOK, 1.0, True, {"book": book}, BOOK)]
    if not entries:
        raise FieldError("trades", " is empty; list one or more, as in [{contract: note.yaml}]")
    places: dict[str, str] = {}
    for entry in entries:
        if (other := places.setdefault(fields.folded(entry.id), entry.place)) != entry.place:
            raise FieldError(other, f" and {entry.place} are both called {entry.id}; rename one")
    return entries


def _entry(row: Any, place: str, number: int, opened: Callable[[str], _Contract]) -> Entry:
    own = fields.mapping(row, place, KEYS, ["contract"])
    name = fields.tidy(own.get("id", f"trade_{number}"))
    if not (name and name.isprintable() and len(name) <= _LONGEST_ID):
        raise FieldError(f"{place}.id", f" must be a name of 1 to {_LONGEST_ID} characters")
    quantity = numbers.amount(own.get("quantity", 1), f"{place}.quantity")
    if (is_netted := _ANSWERS.get(fields.folded(own.get("netted", True)))) is None:
        raise FieldError(f"{place}.netted", " must be true or false")
    entry = Entry(name, quantity, is_netted, {}, place)
    with entry.blamed():
        if isinstance(contract := own["contract"], str):
            keys, document = opened(contract)
            entry = entry._replace(source=(contract, document))
        else:
            keys = fields.mapping(contract, "contract", CONTRACT_KEYS)
        return entry._replace(keys=_with_changes(keys, own))


def _with_changes(keys: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    for key, fix in _NOT_IN_A_TRADE.items():
        if keys.get(key) is not None:
            raise InputError(f"its contract has {key}; {fix}")
    if callable(keys.get("payoff")):
        raise InputError("its payoff is a Python function; write a formula")
    if isinstance(keys.get("assets"), Mapping):
        raise InputError(
            "its contract has a market of its own, but all trades share the portfolio's; under "
            f"assets, only list their names, as in [{', '.join(map(str, keys['assets']))}]"
        )
    stated = {key: value for key, value in keys.items() if key != "market"}
    stated |= {key: own[key] for key in CHANGES if key in own}
    if isinstance(own.get("assets"), list) and isinstance(starts := keys.get("start"), Mapping):
        listed = set(map(fields.folded, own["assets"]))
        stated["start"] = {k: v for k, v in starts.items() if fields.folded(k) in listed} or None
    if "start" in own and not isinstance(own["start"], Mapping):
        stated["start"] = own["start"]
    by_entry = (key for key in ("parameters", "start") if isinstance(own.get(key), Mapping))
    return changed(stated, {key: own[key] for key in by_entry})
