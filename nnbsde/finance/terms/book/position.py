"""One row of a book as a position. Where a row gives a term twice, the two must agree."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, TypeVar

from nnbsde.errors import FieldError
from nnbsde.finance.terms import numbers
from nnbsde.finance.terms.assets import asset_index
from nnbsde.finance.terms.book.columns import IGNORE, by_word, key_of
from nnbsde.finance.terms.book.entry import Entry
from nnbsde.finance.terms.book.styles import Style, read_style
from nnbsde.finance.terms.book.symbols import OptionSymbol, option_symbol, underlying
from nnbsde.finance.terms.dates import calendar_date, month_and_number
from nnbsde.finance.terms.fields import folded, shown, tidy
from nnbsde.finance.terms.reading import Reading
from nnbsde.spelling import unknown

_Term = TypeVar("_Term")


TYPES = ("call", "put", "digital", "digital_put", "forward", "stock")
TYPE_OF = by_word(
    {
        "call": "call calls c calloption europeancall",
        "put": "put puts p putoption europeanput",
        "digital": "digital digitalcall",
        "digital_put": "digitalput",
        "forward": "forward fwd",
        "stock": "stock stocks stk share shares commonstock underlying",
        # These leave the type to the row's other cells.
        "option": "option options opt equityoption indexoption stockoption equityandindexoptions",
        "any": "equity equities eq etf index cash margin",
    }
)
_SIGN_OF = by_word(
    {
        1: "buy b bought bot long l buytoopen bto buytoclose btc",
        -1: "sell s sold sld short sellshort shortsell ss selltoopen sto selltoclose stc",
    }
)
TOTAL = re.compile(r"\b(?:grand |sub ?-?|net )?totals?\b:?(?: for| of)?")
_DERIVATIVE = re.compile(r"\b(calls?|puts?|c|p|options?|fut|futures?|warrants?)\b", re.IGNORECASE)
_COUNTS_CONTRACTS = re.compile("contracts|lots")


@dataclass(frozen=True)
class Position:
    """`quantity` counts units of the asset. Stock has a strike of 0, and is held to the end."""

    asset: int
    type: str
    strike: float
    maturity: float
    quantity: float
    style: Style | None = field(default=None, compare=False)  # None if it is unknown
    where: str = field(default="", compare=False)


@dataclass(frozen=True)
class PositionReader:
    assets: dict[str, str]  # each name, by its folded form
    starts: Sequence[float]
    reading: Reading
    multiplier: float | None  # of every option, if the contract file states one
    has_signs: bool  # whether any quantity that stands beside a side is negative
    style: Style | None = None  # of every option whose row gives none

    def known_asset(self, text: object) -> str | None:
        """The asset's folded name. Symbols drop punctuation, so BRKB is BRK.B."""
        if (name := folded(text)) in self.assets:
            return name
        names, bare = self._by_bare_name, _bare(name)
        return names.get(bare) or names.get(folded(underlying(bare)))

    @cached_property
    def _by_bare_name(self) -> dict[str, str]:
        counts = Counter(map(_bare, self.assets))
        return {_bare(name): name for name in self.assets if counts[_bare(name)] == 1}

    def read(self, entry: Entry) -> Position:
        """A stock's maturity is 0 until the contract's own is known."""
        asset = self._asset(entry)
        strikes = [
            self.reading.level(value, f"{entry.where}: strike", asset, self.starts[asset])
            for value in self._strikes(entry)
        ]
        expiries = self.expiries(entry)
        kind = self._type(entry, has_terms=any(strikes) or bool(expiries))
        quantity = self._quantity(entry, kind) * self._multiplier(entry, kind)
        if kind == "stock":
            return Position(asset, kind, 0.0, 0.0, quantity)
        return self._option(entry, asset, kind, strikes, expiries, quantity)

    def option(self, entry: Entry, expiries: list[Any], quantity: float) -> Position:
        """For a quote, which has no quantity of its own, and whose strike may well be far away."""
        asset, where = self._asset(entry), f"{entry.where}: strike"
        start = self.starts[asset]
        strikes = [self.reading.plain_level(each, where, start) for each in self._strikes(entry)]
        kind = self._type(entry, has_terms=True)
        return self._option(entry, asset, kind, strikes, expiries, quantity)

    def symbols(self, entry: Entry) -> list[OptionSymbol]:
        return [symbol for text, symbol in entry.symbols.items() if text not in self.assets]

    def adjusted_roots(self, entry: Entry) -> list[str]:
        """A digit after the asset's name marks a series that a split or a merger has changed."""
        roots = [symbol.root for symbol in self.symbols(entry)] + entry.roots()
        return [root for root in roots if root[-1:].isdigit() and not self.known_asset(root)]

    def expiries(self, entry: Entry) -> list[Any]:
        """One that has no year gives way to a whole date that fits it, in the row or above it."""
        own = [*entry.values("maturity"), *(symbol.maturity for symbol in self.symbols(entry))]

        def completed(value: Any) -> Any:
            for other in [*own, entry.heading] if (part := month_and_number(value)) else ():
                day = calendar_date(other, f"{entry.where}: maturity", self.reading.order)
                if day and part in ((day.month, day.day), (day.month, day.year % 100)):
                    return other
            return value

        return list(map(completed, own))

    def agrees(self, entry: Entry, role: str, value: Any) -> bool:
        """Whether the row's own asset, type or maturity is this `value`."""
        if role == "asset":
            return self._asset(entry) == asset_index(value, self.assets, "quotes.asset")
        if role == "type":
            return self._type(entry, has_terms=True) == TYPE_OF.get(key_of(value))
        dates = value, *self.expiries(entry)
        return len({self.reading.signed_time(d, f"{entry.where}: maturity") for d in dates}) == 1

    def _strikes(self, entry: Entry) -> list[Any]:
        return [*entry.values("strike"), *(symbol.strike for symbol in self.symbols(entry))]

    def _option(
        self,
        entry: Entry,
        asset: int,
        kind: str,
        strikes: list[float],
        expiries: list[Any],
        quantity: float,
    ) -> Position:
        where, strike = entry.where, _agreed(strikes, "strike", entry.where)
        times = [self.reading.time(date, f"{where}: maturity") for date in expiries]
        maturity = _agreed(times, "maturity", where)
        if strike < 0:
            raise FieldError(where, ": strike must not be negative")
        if maturity == 0:
            raise FieldError(where, ": maturity must lie after the valuation date")
        return Position(asset, kind, strike, maturity, quantity, self._style(entry), where)

    def _style(self, entry: Entry) -> Style | None:
        """From a column, or else from the contract file, or else from the symbol."""
        if stated := [str(read_style(word, entry.where)) for word in entry.values("style")]:
            return read_style(_agreed(stated, "style", entry.where), entry.where)
        by_symbol = (Style(symbol.is_american, True) for symbol in self.symbols(entry))
        return self.style or next(by_symbol, None)

    def _asset(self, entry: Entry) -> int:
        """One cell must name the asset. Others may hold symbols built on its name."""
        where, texts = entry.where, entry.values("asset")
        for root in self.adjusted_roots(entry):
            raise FieldError(
                where,
                f": the digit in {root!r} marks an adjusted contract, "
                "which may deliver something else; state its terms without that root",
            )
        symbols = [None if t in self.assets else entry.symbols.get(t) for t in map(folded, texts)]
        roots = [symbol.root if symbol else t for symbol, t in zip(symbols, texts, strict=True)]
        known = list(map(self.known_asset, roots))
        name = _agreed([each for each in known if each] or roots[:1], "asset", where)
        index = asset_index(name, self.assets, where)
        others = (root for root, each in zip(roots, known, strict=True) if not each)
        unrelated = (root for root in others if not key_of(root).startswith(key_of(name)))
        _agreed([name, *unrelated], "asset", where)
        return index

    def _type(self, entry: Entry, has_terms: bool) -> str:
        where, symbols = entry.where, self.symbols(entry)
        words = [*entry.values("type"), *(symbol.type for symbol in symbols)]
        for word in words:
            if key_of(word) not in TYPE_OF:
                raise FieldError(where, f": {unknown('type', word, TYPES)}")
        said = [TYPE_OF[key_of(word)] for word in words]
        kinds = [kind for kind in said if kind in TYPES]
        if not kinds and not has_terms and "option" not in said:
            self._require_plain_holding(entry)
            return "stock"
        kind = _agreed(kinds, "type", where)
        if kind == "stock" and (has_terms or "option" in said):
            raise FieldError(
                where, ": stock has no strike or maturity; empty them, or change the type"
            )
        return kind

    def _require_plain_holding(self, entry: Entry) -> None:
        """A row with no terms is stock, unless its symbol or description says otherwise."""
        hints = [text for text in entry.values("asset") if not self.known_asset(text)]
        for text in map(tidy, entry.values(IGNORE)):
            is_derivative = _DERIVATIVE.search(text) and re.search(r"\d", text)
            if is_derivative or option_symbol(text) or TOTAL.search(folded(text)):
                hints.append(text)
        if hints:
            raise FieldError(
                entry.where,
                f": type is missing, and {shown(hints[0])} may not be stock; "
                "give the type, with an option's strike and maturity, or remove the row",
            )

    def _quantity(self, entry: Entry, kind: str) -> float:
        where, texts = entry.where, entry.values("quantity")
        # A digital pays 1, so its quantity is a sum of money.
        read = numbers.amount if kind.startswith("digital") else numbers.number
        counts = (read(text, f"{where}: quantity", self.reading.mark) for text in texts)
        quantity, sides = _agreed(counts, "quantity", where), entry.values("side")
        for side in sides:
            if key_of(side) not in _SIGN_OF:
                raise FieldError(where, f": side must be buy, sell, long or short, not {side!r}")
        if not entry.names("side") or (not sides and (self.has_signs or quantity <= 0)):
            return quantity
        sign = _agreed((_SIGN_OF[key_of(side)] for side in sides), "side", where)
        # In a book that writes its short positions as negative, a positive one is long.
        is_signed = self.has_signs or tidy(texts[0]).startswith("+")
        if is_signed and sign * quantity < 0:
            raise FieldError(
                where,
                f": the side {sides[0]!r} contradicts the quantity {tidy(texts[0])}, as "
                "this book's quantities have signs; correct one, or write all without a sign",
            )
        return sign * abs(quantity)

    def _multiplier(self, entry: Entry, kind: str) -> float:
        where, mark = entry.where, self.reading.mark
        given = [
            numbers.amount(v, f"{where}: multiplier", mark) for v in entry.values("multiplier")
        ]
        if kind == "stock":
            if set(given) - {0, 1}:
                raise FieldError(
                    where,
                    f": stock with a multiplier of {given[0]:g} is ambiguous; "
                    "give the number of shares, and a multiplier of 1",
                )
            return 1.0
        if self.multiplier is not None:
            given.append(self.multiplier)
        if not given and not entry.names("multiplier"):
            return self._assumed_multiplier(entry)
        if (multiplier := _agreed(given, "multiplier", where)) <= 0:
            raise FieldError(where, ": multiplier must be positive")
        if multiplier != 1 and "shares" in entry.names("quantity"):
            raise FieldError(
                where,
                ": Shares with a multiplier is ambiguous; call the column Contracts, "
                "or leave the multiplier out",
            )
        return multiplier

    def _assumed_multiplier(self, entry: Entry) -> float:
        has_symbol = bool(symbols := self.symbols(entry))
        multiplier = symbols[0].multiplier if symbols else 1.0
        if has_symbol or any(map(_COUNTS_CONTRACTS.search, entry.names("quantity"))):
            what = "option with a symbol" if has_symbol else "contract"
            self.reading.doubt(
                "multiplier",
                f"book: there is no multiplier, so each {what} is taken to be on {multiplier:g} "
                "of its asset. State it with book: {file: ..., multiplier: N}.",
            )
        return multiplier


def _agreed(values: Iterable[_Term], term: str, where: str) -> _Term:
    distinct = list(dict.fromkeys(values))
    if not distinct:
        raise FieldError(where, f": {term} is missing; add it")
    if len(distinct) > 1:
        raise FieldError(
            where,
            f": the row gives the {term} as both {distinct[0]!r} and {distinct[1]!r}; "
            "correct one, or ignore a column with {file: ..., columns: {NAME: ignore}}",
        )
    return distinct[0]


@lru_cache(maxsize=1024)
def _bare(name: str) -> str:
    return re.sub(r"[ ./`^$-]", "", folded(name))
