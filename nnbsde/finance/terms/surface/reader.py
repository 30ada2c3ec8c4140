"""From an asset's `volatility: {surface: ...}` to its fitted surface, or to why there is none."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

from nnbsde.errors import FieldError, InputError
from nnbsde.finance.terms import fields
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.black import forward_price
from nnbsde.finance.terms.book.position import PositionReader
from nnbsde.finance.terms.book.reader import Source, source_of
from nnbsde.finance.terms.files.tables import read_table
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.quotes import columns
from nnbsde.finance.terms.quotes.filters import Filter, read_filter
from nnbsde.finance.terms.quotes.forwards import implied_yields
from nnbsde.finance.terms.quotes.rows import QuoteRow, QuoteRows
from nnbsde.finance.terms.surface import table
from nnbsde.finance.terms.surface.cells import STRIKE_UNITS
from nnbsde.finance.terms.surface.chain import chain_points
from nnbsde.finance.terms.surface.local import Surface
from nnbsde.finance.terms.surface.points import Point, by_expiry
from nnbsde.finance.terms.surface.verdict import judge_fit, require_enough
from nnbsde.spelling import unknown

_FILE_KEYS = (*Source._fields, *Filter._fields, "strikes")


class SurfaceReader:
    """The file is read first, since a chain may imply the dividends that the fit needs."""

    def __init__(
        self, stated: Any, index: int, positions: PositionReader, spots: Sequence[float]
    ) -> None:
        self._name, self._reading = list(positions.assets.values())[index], positions.reading
        self._field = f"assets.{self._name}.volatility.surface"
        stated = {"file": stated} if isinstance(stated, str) else stated
        if not isinstance(stated, Mapping):
            raise FieldError(self._field, " must be the path of a CSV or .xlsx file")
        self._stated, self._rows = dict(stated), list[QuoteRow]()
        if "slices" in stated:
            return
        is_inline = "volatilities" in map(fields.keyword, stated)
        keys = (table.INLINE_KEYS,) * 2 if is_inline else (_FILE_KEYS, ["file"])
        self._stated = fields.mapping(stated, self._field, *keys)
        if not is_inline:
            self._read_file(index, replace(positions, starts=spots))

    @property
    def is_chain(self) -> bool:
        return bool(self._rows)

    def with_implied_yields(self, asset: Asset, rates: RateCurve, last_date: float) -> Asset:
        """At every expiry, so that the fit is the same for any trade."""
        quotes = [row.quote for row in self._rows if not any(row.are_volatilities)]
        yields = implied_yields(quotes, asset, rates.extended(), last_date, self._reading, True)
        return replace(asset, yields=yields)

    def surface(self, asset: Asset, rates: RateCurve, last_date: float) -> Surface:
        if "slices" in self._stated:
            return Surface.from_stated(self._stated, self._field)
        from nnbsde.finance.terms.surface.fit import fitted_surface  # SciPy is slow to import

        asset, rates = replace(asset, yields=asset.yields.extended()), rates.extended()
        limits = read_filter(self._stated, self._reading, self._field)
        points = self._points(asset, rates, last_date)
        points = [p for p in points if limits.admits_terms(p.strike, p.expiry, asset.spot)]
        require_enough(expiries := by_expiry(points, asset, rates), points, asset, self._field)
        surface = fitted_surface(expiries, asset, rates)
        judge_fit(surface, expiries, len(points), asset.name, self._reading)
        return surface

    def _read_file(self, index: int, positions: PositionReader) -> None:
        own = {key: value for key, value in self._stated.items() if key in Source._fields}
        self._source = source = source_of(own, self._field, (*columns.ROLES, "volatility"))
        kinds = columns.is_header, table.is_header
        found = read_table(
            source.file,
            lambda cells: any(is_header(cells, source.columns) for is_header in kinds),
            source.sheet,
            "surface",
        )
        if found is None:
            raise InputError(
                f"{source.file} has no header row that nnbsde knows; start a table of implied "
                "volatilities like strike,1M,3M,1Y, or a chain with type,strike,maturity,bid,ask"
            )
        self._table = found
        if columns.is_header(found.header.cells, source.columns):
            chain = QuoteRows(positions, positions.starts, "surface", self._name)
            chain.read({key: value for key, value in self._stated.items() if key != "strikes"})
            self._rows = [row for row in chain.rows if row.quote.asset == index]
            if not self._rows:
                raise FieldError(
                    self._field,
                    f": {source.file} has no live quote on {self._name}; check valuation_date",
                )

    def _points(self, asset: Asset, rates: RateCurve, last_date: float) -> list[Point]:
        forward, stated = cache(partial(forward_price, asset, rates)), self._stated
        if self.is_chain:
            return chain_points(self._rows, asset, rates, last_date, self._reading)
        if "volatilities" in stated:
            return table.inline_points(stated, self._field, forward, self._reading)
        unit = fields.folded(stated["strikes"]) if "strikes" in stated else None
        if unit not in (None, *STRIKE_UNITS):
            fault = unknown("unit", stated["strikes"], STRIKE_UNITS)
            raise FieldError(f"{self._field}.strikes", f": {fault}")
        return table.file_points(
            self._table, self._source, unit, asset.name, forward, self._reading
        )
