"""A whole contract's terms, from keyword arguments or from a file."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from nnbsde.errors import InputError, InputWarning
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.assets import MOST_DATES, Asset, asset_names, read_asset, read_spot
from nnbsde.finance.terms.book.position import Position
from nnbsde.finance.terms.book.reader import located, read_positions
from nnbsde.finance.terms.correlation import CorrelationBands, read_correlation
from nnbsde.finance.terms.dates import calendar_date
from nnbsde.finance.terms.formula import STATISTICS, Formula
from nnbsde.finance.terms.formula_levels import check_levels
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.schedules import Barrier, read_barriers, read_dates, read_exercise
from nnbsde.finance.terms.text_files import read_yaml
from nnbsde.finance.terms.times import LONGEST_MATURITY

CONTRACT_FORMAT = 1
_LONGEST_NAME = 200  # characters; the name is a page's title

_Made = TypeVar("_Made")


@dataclass(frozen=True)
class Terms:
    """A contract as checked plain data. Times are in years from the valuation date."""

    name: str | None
    valuation_date: date | None
    maturity: float
    rate: float
    assets: list[Asset]
    correlation: CorrelationBands
    payoff: Formula  # zero if there is none, or if it is a Python function
    positions: list[Position]
    fixing_dates: list[float]
    barriers: list[Barrier]
    exercise_dates: list[float] | None  # before maturity; None means at any time
    stated: dict[str, Any]  # plain arguments from which `read_terms` gives these terms again
    doubts: list[str]  # of terms that were read as written, but look like mistakes
    notes: list[str]  # on what a book's file held besides positions, and on what it left unsaid

    @property
    def has_payoff(self) -> bool:
        return self.stated["payoff"] is not None

    @property
    def event_dates(self) -> list[float]:
        """Every date after today on which something is paid, observed or changed."""
        dates = {end for asset in self.assets for end, *_ in asset.periods if end < self.maturity}
        dates.update(position.maturity for position in self.positions)
        dates.update(t for barrier in self.barriers for t in barrier.dates or ())
        dates.update(self.fixing_dates, self.exercise_dates or ())
        return sorted(dates - {0.0})


def read_terms(
    *,
    assets: Any,
    payoff: Any = None,
    maturity: Any = None,
    rate: Any = 0,
    correlation: Any = 0,
    book: Any = None,
    fixings: Any = None,
    knock_out: Any = (),
    exercise: Any = "european",
    valuation_date: Any = None,
    name: Any = None,
) -> Terms:
    """The arguments are the keys of a contract file; docs/contracts.md explains them."""
    assets, maturity, rate, correlation, book, fixings, knock_out, exercise = map(
        fields.plain_values,
        (assets, maturity, rate, correlation, book, fixings, knock_out, exercise),
    )
    today, names = _valuation_date(valuation_date), asset_names(assets)
    if payoff is None and book is None:
        raise InputError("the contract needs a payoff or a book; add one")
    reading = Reading(today)
    spots = [read_spot(*each, reading) for each in zip(names, assets.values(), strict=True)]
    legs = [] if book is None else read_positions(book, names, spots, reading)
    horizon = _maturity(maturity, legs, reading, has_payoff=payoff is not None)
    market = [
        read_asset(*each, horizon, reading)
        for each in zip(names, assets.values(), spots, strict=True)
    ]
    text = "0" if payoff is None or callable(payoff) else payoff
    formula = Formula.parse(text, names)
    check_levels(formula, spots, reading)
    name = None if name is None else fields.tidy(name)[:_LONGEST_NAME]
    terms = Terms(
        name=name,
        valuation_date=today,
        maturity=horizon,
        rate=reading.rate(rate, "rate", "a rate"),
        assets=market,
        correlation=read_correlation(correlation, names),
        payoff=formula,
        positions=[replace(leg, maturity=leg.maturity or horizon) for leg in legs],
        fixing_dates=_fixing_dates(fixings, formula, horizon, reading),
        barriers=read_barriers(knock_out, market, horizon, reading),
        exercise_dates=read_exercise(exercise, horizon, reading),
        # An interrupted run is recognised by a digest of these entries, so keep their order.
        stated={
            "assets": assets,
            "payoff": None if payoff is None else text,
            "maturity": horizon,
            "rate": rate,
            "correlation": correlation,
            "book": [_stated_position(leg, names) for leg in legs] or None,
            "fixings": fixings,
            "knock_out": knock_out,
            "exercise": exercise,
            "valuation_date": today and today.isoformat(),
            "name": name,
        },
        doubts=reading.doubts(),
        notes=reading.notes,
    )
    if terms.barriers and any(leg.type == "stock" for leg in legs):
        raise InputError("knock_out would cancel the book's stock too; take the stock out")
    if legs and terms.exercise_dates != []:
        raise InputError("exercise applies to a payoff alone; price the book separately")
    if (n_dates := len(terms.event_dates)) > MOST_DATES:
        raise InputError(
            f"the contract has {n_dates} distinct dates, over the limit of {MOST_DATES}"
        )
    for doubt in terms.doubts:
        warnings.warn(doubt, InputWarning, stacklevel=3)  # the line that made the Contract
    return terms


def read_contract_file(path: str | PathLike[str], make: Callable[..., _Made]) -> _Made:
    """Call `make`, which takes the arguments of `read_terms`, with a YAML file's keys."""
    path = Path(path).expanduser()
    keys = [*inspect.signature(read_terms).parameters, "format"]
    stated = fields.mapping(read_yaml(path), str(path), keys, ("assets",))
    version = numbers.number(stated.pop("format", CONTRACT_FORMAT), f"{path}: format")
    if version != CONTRACT_FORMAT:
        raise InputError(
            f"{path} has format {version:g}, but this nnbsde reads format {CONTRACT_FORMAT}; "
            "upgrade nnbsde"
        )
    if "book" in stated:
        stated["book"] = located(stated["book"], path.parent)
    try:
        return make(**stated)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _valuation_date(value: Any) -> date | None:
    today = None if value is None else calendar_date(value, "valuation_date")
    if value is not None and today is None:
        raise InputError(f"valuation_date must be a date, YYYY-MM-DD, not {fields.shown(value)}")
    if today and today.year + LONGEST_MATURITY >= date.max.year:
        raise InputError(f"valuation_date: the year {today.year} is too late; write YYYY-MM-DD")
    return today


def _stated_position(leg: Position, names: list[str]) -> dict[str, Any]:
    terms = asdict(leg) | {"asset": names[leg.asset]}
    return terms | {"strike": None, "maturity": None} if leg.type == "stock" else terms


def _maturity(value: Any, positions: list[Position], reading: Reading, has_payoff: bool) -> float:
    """The last date on which anything is paid."""
    last_position = max((position.maturity for position in positions), default=0.0)
    needs_own = has_payoff or last_position == 0  # stock alone has no last date
    if value is None:
        if needs_own:
            raise InputError("maturity is missing; add it, in years or as a date")
        return last_position
    maturity = reading.time(value, "maturity")
    if maturity == 0:
        raise InputError("maturity must lie after the valuation date")
    if last_position > maturity:
        raise InputError(
            f"maturity {maturity:g} is before the book's last date, {last_position:g}; "
            "move it, or leave it out if there is no payoff"
        )
    return maturity if needs_own else last_position


def _fixing_dates(value: Any, payoff: Formula, maturity: float, reading: Reading) -> list[float]:
    if value is None:
        if payoff.statistics:
            used = payoff.statistics[0][0]
            raise InputError(f"payoff uses {used}, so add fixings: dates or a count")
        return []
    if not payoff.statistics:
        raise InputError(f"fixings are given, but payoff uses none of {STATISTICS}")
    dates = read_dates(value, "fixings", maturity, reading)
    if dates == [0]:
        raise InputError("fixings needs a date after the valuation date")
    return dates
