"""Reads the rows of `quotes`, from a list or from files of option chains."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from nnbsde.errors import FieldError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.black import black_price
from nnbsde.finance.terms.book.columns import Column, key_of
from nnbsde.finance.terms.book.entry import Entry
from nnbsde.finance.terms.book.position import Position, PositionReader
from nnbsde.finance.terms.book.reader import Source, decimal_mark, require_one_currency, source_of
from nnbsde.finance.terms.dates import evident_order
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.quotes import prices
from nnbsde.finance.terms.quotes.chain_file import chain_entries, of_one_day
from nnbsde.finance.terms.quotes.columns import (
    PRICE_ROLES,
    ROLES,
    SIZE_ROLES,
    TYPED_ROLES,
    chain_column,
)
from nnbsde.finance.terms.quotes.filters import Filter, read_filter
from nnbsde.finance.terms.quotes.prices import SIDES, Units
from nnbsde.finance.terms.quotes.quote import TYPES, Quote

_SHARED = ("asset", "type", "maturity")  # a file may leave these to the contract
_FIGURES = ("strike", "maturity", "multiplier", *PRICE_ROLES, *SIZE_ROLES)
_STANDARD = ("regular", "standard")  # some exports write a word in place of a multiplier
_YES = ("true", "yes", "y", "1")


class QuoteRow(NamedTuple):
    """A quote whose prices may still be volatilities, since those need the market."""

    quote: Quote
    are_volatilities: tuple[bool, bool]
    filter: Filter
    missing_side: str | None
    is_struck_in_percent: bool

    def priced(self, asset: Asset, rates: RateCurve) -> Quote:
        """A volatility is the same in either style, so it gives the European price at once."""
        if not any(self.are_volatilities):
            return self.quote
        quote, pairs = self.quote, zip(self.quote.listed, self.are_volatilities, strict=True)
        terms = asset, rates, quote.type, quote.strike, quote.maturity
        bid, ask = (
            black_price(*terms, value**2 * quote.maturity) if is_volatility and value else value
            for value, is_volatility in pairs
        )
        return replace(quote, listed=(bid, ask), premiums=(0.0, 0.0))


@dataclass
class QuoteRows:
    """Collects the rows that hold a quote, and what is wrong with the `useless` ones."""

    reader: PositionReader
    spots: Sequence[float]  # of today
    key: str = "quotes"  # under which the contract names the files
    asset: str | None = None  # of the rows that name none
    rows: list[QuoteRow] = field(default_factory=list)
    useless: dict[str, str] = field(default_factory=dict)
    adjusted: list[str] = field(default_factory=list)

    def read(self, quotes: Any) -> None:
        for number, each in enumerate(quotes if isinstance(quotes, list | tuple) else [quotes], 1):
            if isinstance(each, str) or (isinstance(each, Mapping) and "file" in map(key_of, each)):
                self._read_file({"file": each} if isinstance(each, str) else each)
            elif isinstance(each, Mapping):
                self._read_typed(each, f"quotes[{number}]")
            else:
                raise FieldError(
                    "quotes",
                    " must be the path of a CSV or .xlsx file, or a list such as "
                    "[{type: call, strike: 100, maturity: 1, bid: 5.9, ask: 6.0}]",
                )

    def _read_typed(self, stated: Mapping[str, Any], where: str) -> None:
        cells = [(chain_column(str(key), {}), value) for key, value in stated.items()]
        if strange := [column.name for column, _ in cells if column.role not in TYPED_ROLES]:
            fields.mapping({strange[0]: None}, where, TYPED_ROLES)  # refuses it as any unknown key
        entry = self._completed(Entry(where, cells), {}, self.reader)
        if option := self._option(entry, self.reader, None):
            self._add(entry, option, self.reader, Units(), Filter())
        if where in self.useless:
            raise FieldError(
                where, f": the quote {self.useless[where]}; correct it, or take it out"
            )

    def _read_file(self, stated: Mapping[str, Any]) -> None:
        stated = fields.mapping(stated, self.key, (*Source._fields, *_SHARED, *Filter._fields))
        shared = {key: stated[key] for key in _SHARED if key in stated}
        limits = read_filter(stated, self.reader.reading, self.key)
        source = source_of(
            {k: v for k, v in stated.items() if k in Source._fields}, self.key, ROLES
        )
        entries, table = chain_entries(source, self.reader.reading, self.key)
        texts = {cell for row in [*table.title, *table.body] for cell in row.cells}
        mark = decimal_mark(entries, table.delimiter, _FIGURES)
        reading = replace(
            self.reader.reading, mark=mark, order=source.dates or evident_order(texts)
        )
        reader = replace(self.reader, reading=reading, style=source.style)

        by_asset, options = defaultdict(list), []
        for entry in self._standard(of_one_day(entries, source.file.name, reading), reader):
            entry = self._completed(entry, shared, reader)
            if option := self._option(entry, reader, source.multiplier):
                by_asset[option.asset].append(entry)
                options.append((entry, option))
        units = {asset: self._units(own, asset, reader) for asset, own in by_asset.items()}
        for entry, option in options:
            self._add(entry, option, reader, units[option.asset], limits)

    def _standard(self, entries: list[Entry], reader: PositionReader) -> Iterator[Entry]:
        """After a split or a merger a series is adjusted, and may deliver something else."""
        for entry in entries:
            words = (key_of(v) for v in entry.values("multiplier") if not re.search(r"\d", v))
            if (
                reader.adjusted_roots(entry)
                or any(key_of(flag) in _YES for flag in entry.values("adjusted"))
                or any(word not in _STANDARD for word in words)
            ):
                message = f"{entry.where}: an adjusted series may deliver something else"
                reader.reading.doubt("adjusted quote", f"{message}, so it is left out.")
                self.adjusted.append(entry.where)
            else:
                yield entry

    def _completed(self, entry: Entry, shared: Mapping[str, Any], reader: PositionReader) -> Entry:
        """With what the contract says of all rows, where this one is silent."""
        names, has_symbol = list(reader.assets.values()), bool(reader.symbols(entry))
        if "maturity" in shared and not entry.heading:  # it may give a date its year
            entry = replace(entry, heading=shared["maturity"])
        asset = names[0] if len(names) == 1 else self.asset
        for role, value in ({"asset": asset, **shared} if asset else shared).items():
            if not (has_symbol or entry.values(role)):
                entry = entry.adding(Column(role, role), value)
            elif role in shared and not reader.agrees(entry, role, value):
                reader.reading.doubt(
                    "clash",
                    f"{entry.where}: the row's own {role} counts, and it clashes with the "
                    f"{fields.tidy(value)} under quotes.{role}. Drop that key, or correct it.",
                )
        return entry

    def _option(
        self, entry: Entry, reader: PositionReader, multiplier: float | None
    ) -> Position | None:
        """Its quantity is the units in one contract. None if it has expired."""
        where, reading, symbols = entry.where, reader.reading, reader.symbols(entry)
        for expiry in (expiries := reader.expiries(entry)):
            if reading.signed_time(expiry, f"{where}: maturity") <= 0:
                self.useless[where] = f"expired on {fields.tidy(expiry)}"
                return None
        given = [v for v in entry.values("multiplier") if re.search(r"\d", str(v))]
        units = [numbers.number(v, f"{where}: multiplier", reading.mark) for v in given]
        usual = symbols[0].multiplier if symbols else 1.0
        if (units_in_one := [*units, usual if multiplier is None else multiplier][0]) <= 0:
            raise FieldError(where, ": multiplier must be positive")
        option = reader.option(entry, expiries, units_in_one)
        if option.type not in TYPES or option.strike == 0:
            raise FieldError(
                where, f": a quote needs a strike, and a type among {', '.join(TYPES)}"
            )
        if option.type.startswith("digital") and option.style and option.style.is_american:
            raise FieldError(where, ": an American digital is a one-touch, and cannot be quoted")
        return option

    def _units(self, entries: list[Entry], asset: int, reader: PositionReader) -> Units:
        require_one_currency(entries)
        spot, mark, name = self.spots[asset], reader.reading.mark, list(reader.assets)[asset]
        if currencies := entries[0].values("currency"):
            is_coin = reader.known_asset(currencies[0]) == name
        else:
            is_coin = any(symbol.is_on_a_coin for symbol in reader.symbols(entries[0]))
            is_coin = is_coin and prices.are_in_coin(entries, spot, mark)
        if is_coin:
            reader.reading.notes.append(
                f"quotes on {reader.assets[name]} are priced in coin, so their implied "
                "volatilities are used, or else their prices times the spot"
            )
        return Units(prices.volatility_divisor(entries, mark), spot if is_coin else None)

    def _add(
        self, entry: Entry, option: Position, reader: PositionReader, units: Units, limits: Filter
    ) -> None:
        where, mark, is_typed = entry.where, reader.reading.mark, units.volatility is None
        bid, ask = (prices.price_of(entry, side, units, mark) for side in SIDES)
        sizes = [prices.size_of(entry, side, mark, is_typed) * option.quantity for side in SIDES]
        missing = "bid" if bid is None else None if ask and ask.value else "ask"
        bid = bid or prices.Price(0.0)
        if (ask := ask if ask and ask.value else bid).value == 0:
            self.useless[where] = "is empty"
            return
        if missing and is_typed:
            raise FieldError(
                where,
                f": the {missing} is empty; add it, with a size of 0 if it cannot be dealt on",
            )
        if option.type.startswith("digital") and (ask.is_volatility or bid.is_volatility):
            raise FieldError(where, ": a digital has no one implied volatility; give its price")
        sizes = [sizes[0] if bid.value else 0.0, 0.0 if missing == "ask" else sizes[1]]
        terms = option.asset, option.type, option.strike, option.maturity, (bid.value, ask.value)
        premiums = prices.premiums_of(entry, mark)
        quote = Quote(*terms, sizes[0], sizes[1], where, is_typed, option.style, premiums)
        in_percent = any("%" in str(strike) for strike in entry.values("strike"))
        kinds = bid.is_volatility, ask.is_volatility
        self.rows.append(QuoteRow(quote, kinds, limits, missing, in_percent))
