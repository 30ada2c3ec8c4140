"""Results, ladders and risk as plain tables, and those as a DataFrame or a workbook."""

import io
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from datetime import date
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

from nnbsde.convergence_study import Convergence
from nnbsde.errors import InputError
from nnbsde.evaluation.result import Result
from nnbsde.finance.desk.hedging import Hedge
from nnbsde.finance.desk.one_more import Addition
from nnbsde.finance.desk.replay.trader import Replay
from nnbsde.finance.desk.risk import Risk
from nnbsde.finance.desk.scenarios import Outcome
from nnbsde.finance.desk.sensitivities import Sensitivity
from nnbsde.finance.history.estimate import Bands
from nnbsde.runtime.atomic import write_atomically
from nnbsde.simulation.estimate import Estimate
from nnbsde.solution import Solution
from nnbsde.spelling import unknown

Row = dict[str, Any]
Tables = dict[str, list[Row]]
_NAMES = {
    Hedge: "hedges",
    Sensitivity: "sensitivities",
    Outcome: "scenarios",
    Addition: "additions",
}
_BAND_COLUMNS = "low", "high", "held", "trials"
_MOST_COLUMNS, _LONGEST_TEXT = 16_384, 32_767  # in a sheet, and in a cell


def to_frame(answers: Any, table: str | None = None) -> Any:
    """A pandas DataFrame of a solution, a result, a hedge, a ladder, bands or an answer about risk.

    `answers` may also be a list of such, or a mapping from sides to them. If they fill several
    tables, as a portfolio's "prices" and "trades" do, `table` names one, or else it is the first.
    """
    try:
        import pandas
    except ImportError:
        raise InputError("to_frame needs pandas; run pip install 'nnbsde[tables]'") from None
    tables = tables_of(answers)
    if table is not None and table not in tables:
        raise InputError(unknown("table", table, tables))
    return pandas.DataFrame(tables[table] if table else next(iter(tables.values()), []))


def to_workbook(answers: Any, path: str | PathLike[str]) -> None:
    """An .xlsx file of what `to_frame` takes, with a sheet for each table. No text is a formula."""
    from openpyxl import Workbook  # a tenth of a second, which others need not wait for
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if Path(path).suffix.lower() != ".xlsx":
        raise InputError(f"a workbook's name must end in .xlsx, unlike {path}")
    book = Workbook()
    for name, rows in tables_of(answers).items():
        sheet, header = book.create_sheet(name), list(dict.fromkeys(k for row in rows for k in row))
        if len(header) > _MOST_COLUMNS:
            raise InputError(f"{name} has {len(header):,} columns, more than a workbook takes")
        lines: list[list[Any]] = [header, *([row.get(key) for key in header] for row in rows)]
        for i, line in enumerate(lines, 1):
            for j, value in enumerate(line, 1):
                if isinstance(value, str):
                    text = ILLEGAL_CHARACTERS_RE.sub("\ufffd", value)[:_LONGEST_TEXT]
                    cell = sheet.cell(i, j, text)
                    cell.data_type, cell.quotePrefix = "s", True
                elif isinstance(value, date) or (value is not None and math.isfinite(value)):
                    sheet.cell(i, j, value)
        sheet.freeze_panes = "A2"
    if len(book.worksheets) > 1:
        book.remove(book.worksheets[0])
    book.save(buffer := io.BytesIO())
    write_atomically(Path(path).expanduser(), buffer.getvalue())


def tables_of(answers: Any) -> Tables:
    tables: Tables = {}
    for name, row in _rows(answers):
        tables.setdefault(name, []).append(row)
    return tables


def _rows(answers: Any) -> Iterator[tuple[str, Row]]:
    """Each with the name of its table."""
    if isinstance(answers, Solution):
        yield from _rows(answers.result)
    elif isinstance(answers, Result):
        yield from _of_result(answers)
    elif isinstance(answers, Risk):
        yield from _of_risk(answers)
    elif isinstance(answers, Replay):
        yield from (("replays", row) for row in _of_replay(answers))
    elif isinstance(answers, Convergence):
        yield from (("solves", row) for row in answers.rows)
    elif isinstance(answers, Bands):
        for name, band in answers.labelled().items():
            yield "estimates", {"of": name} | {k: getattr(band, k) for k in _BAND_COLUMNS}
    elif type(answers) in _NAMES:
        yield _NAMES[type(answers)], _flat(answers)
    elif isinstance(answers, Mapping):
        yield from ((n, {"side": k} | row) for k, own in answers.items() for n, row in _rows(own))
    elif isinstance(answers, list | tuple):
        for each in answers:
            yield from _rows(each)
    else:
        raise InputError(f"a {type(answers).__name__} is no result, hedge or answer about risk")


def _of_result(result: Result) -> Iterator[tuple[str, Row]]:
    own, side = _members(result), {"side": result.side}
    lists = {name: own.pop(name) or [] for name in ("trades", "quotes")}
    own |= {"constant_control": None, "exposure": None}
    yield "prices", _flat({name: value for name, value in own.items() if value is not None})
    for name, rows in lists.items():
        yield from ((name, side | _flat(row)) for row in rows)


def _of_risk(risk: Risk) -> Iterator[tuple[str, Row]]:
    side = {"side": risk.side}
    yield from (("bands", side | _flat(band)) for band in risk.bands)
    between = [(None, risk.ending_between_dates)] if risk.ending_between_dates else []
    for t, chance in chain(risk.endings.items(), between):
        call = risk.calls.get(t) if t is not None else None
        yield "endings", side | _flat({"time": t, "chance": chance, "call": call})


def _of_replay(replay: Replay) -> Iterator[Row]:
    for name, trader in replay.traders.items():
        for i, start in enumerate(replay.starts):
            row = {"side": replay.side, "trader": name, "start": start, "end": trader.ends[i]}
            amounts = {"pnl": trader.pnl} | trader.parts
            figures = {key: float(own[i]) for key, own in amounts.items()}
            yield row | figures | {"is_extrapolated": bool(trader.is_extrapolated[i])}


def _members(value: Any) -> Row:
    if is_dataclass(value):
        return {each.name: getattr(value, each.name) for each in fields(value)}
    return dict(value._asdict() if hasattr(value, "_asdict") else value)


def _flat(value: Any, name: str = "") -> Row:
    """Nested names are joined by spaces, as in "delta ACME"."""
    if isinstance(value, Estimate):
        return {name: value.value, f"{name} stderr": value.stderr}
    if is_dataclass(value) or hasattr(value, "_asdict") or isinstance(value, Mapping):
        named = (
            (", ".join(k) if isinstance(k, tuple) else k, v) for k, v in _members(value).items()
        )
        return {k: v for key, own in named for k, v in _flat(own, f"{name} {key}".strip()).items()}
    if not isinstance(value, list | tuple):
        return {name: value}
    if len(value) == 2 and all(isinstance(end, int | float) for end in value):
        return {f"{name} low": value[0], f"{name} high": value[1]}
    texts = (each if isinstance(each, str) else json.dumps(each) for each in value)
    return {name: ("\n" if isinstance(value, list) else ", ").join(texts)}
