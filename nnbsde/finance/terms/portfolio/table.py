"""A portfolio's trades from a table with a row for each, and columns for their parameters."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nnbsde.errors import InputError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.dates import calendar_date, evident_order, read_order
from nnbsde.finance.terms.files.frames import path_of
from nnbsde.finance.terms.files.tables import Table, read_table
from nnbsde.finance.terms.files.workbook import require_calculated
from nnbsde.finance.terms.numbers import DecimalMark, evident_decimal_mark

MOST_TRADES = 300
CHANGES = ("assets", "trade_date", "maturity", "notional", "trade_spots")  # replace the contract's
KEYS = ("id", "contract", "quantity", "start", "parameters", "netted", *CHANGES)
_SOURCE_KEYS = ("file", "sheet", "contract", "ignore", "dates")
_BY_ASSET = re.compile(r"(start|trade[ _]spots?)[ ._:]+(.+)", re.I)
_TEXTS, _DATES = ("id", "netted"), ("trade_date", "maturity")


def rows_of(trades: Any) -> list[tuple[str, Any]]:
    """Each trade's place, and its keys."""
    if isinstance(trades, list | tuple):
        return [(f"trades[{number}]", row) for number, row in enumerate(trades, 1)]
    stated = trades if isinstance(trades, Mapping) else {"file": trades}
    source = fields.mapping(stated, "trades", _SOURCE_KEYS, ["file"])
    table = read_table(path_of(source["file"]), _is_header, source.get("sheet"), "trades")
    if table is None:
        raise InputError(
            f"{source['file']} has no header row that nnbsde knows; start it with "
            "id,contract,quantity, and add a column for each parameter"
        )
    if len(table.body) > MOST_TRADES:
        raise InputError(
            f"{table.source} has {len(table.body)} trades, over the limit of {MOST_TRADES}"
        )
    return _Rows(table, source).all()


def _is_header(cells: list[str]) -> bool:
    return len(cells) > 1 and not {"id", "contract", "quantity"}.isdisjoint(
        map(fields.keyword, cells)
    )


class _Rows:
    """An empty cell leaves the contract's own term."""

    def __init__(self, table: Table, source: Mapping[str, Any]) -> None:
        self._table, self._contract = table, source.get("contract")
        self._folder = Path(source["file"]).parent
        ignored = source.get("ignore", [])
        ignored = set(map(fields.folded, ignored if isinstance(ignored, list) else [ignored]))
        self._names = ["" if fields.folded(c) in ignored else c for c in table.header.cells]
        if len(set(keys := [fields.keyword(name) for name in self._names if name])) < len(keys):
            raise InputError(f"{table.place(table.header)} has a column twice; keep one")
        texts = [
            cell
            for row in table.body
            for name, cell in zip(self._names, row.cells, strict=False)
            if name and fields.keyword(name) not in _TEXTS
        ]
        self._mark: DecimalMark = evident_decimal_mark(texts, (), table.delimiter)
        self._order = read_order(source.get("dates"), "trades.dates") or evident_order(texts)

    def all(self) -> list[tuple[str, Any]]:
        places = map(self._table.place, self._table.body)
        return [
            (p, self._keys(row.cells, p)) for p, row in zip(places, self._table.body, strict=True)
        ]

    def _keys(self, cells: list[str], place: str) -> dict[str, Any]:
        header = self._table.header.cells
        if any(cell and not "".join(header[i : i + 1]) for i, cell in enumerate(cells)):
            raise InputError(f"{place} has a cell under no heading; name its column, or empty it")
        keys: dict[str, Any] = {"contract": self._contract}
        for name, cell in zip(self._names, cells, strict=False):
            if not (name and cell):
                continue
            require_calculated([cell], place)
            key, where = fields.keyword(name), f"{place}, {name}"
            if by_asset := _BY_ASSET.fullmatch(name):
                key = "start" if by_asset[1].lower() == "start" else "trade_spots"
                keys[key] = dict(keys.get(key, {})) | {by_asset[2]: self._number(cell, where)}
            elif key in KEYS and key != "parameters":
                keys[key] = self._value(key, cell, where)
            else:
                keys.setdefault("parameters", {})[name] = self._number(cell, where)
        if "quantity" in map(fields.keyword, self._names) and "quantity" not in keys:
            raise InputError(f"{place} has no quantity; fill it in, with 0 to leave the trade out")
        return keys

    def _value(self, key: str, cell: str, where: str) -> Any:
        if key == "contract":
            return str(self._folder / Path(cell.replace("\\", "/")).expanduser())
        if key == "assets":
            separator = r"\s*[,;|]\s*" if re.search("[,;|]", cell) else " "
            return re.split(separator, cell)
        if key in _DATES and (day := calendar_date(cell, where, self._order)):
            return day.isoformat()
        is_text = key in _TEXTS or (key in _DATES and not numbers.is_number(cell))
        return cell if is_text else self._number(cell, where)

    def _number(self, cell: str, where: str) -> float | str:
        value, is_share, _ = numbers.written(cell, where, self._mark)
        return numbers.as_exact_percent(value) if is_share else value
