"""A whole contract's terms, from keyword arguments or from a file."""

import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from nnbsde.errors import InputError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.assets import (
    LARGEST_PLAIN_RATE,
    MOST_DATES,
    Asset,
    asset_names,
    read_asset,
)
from nnbsde.finance.terms.book import Position, read_positions
from nnbsde.finance.terms.correlation import CorrelationBands, read_correlation
from nnbsde.finance.terms.dates import calendar_date, years
from nnbsde.finance.terms.formula import STATISTICS, Formula
from nnbsde.finance.terms.schedules import Barrier, read_barriers, read_dates, read_exercise
from nnbsde.finance.terms.text_files import read_yaml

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
    positions = [] if book is None else read_positions(book, names, today)
    horizon = _maturity(maturity, positions, today, has_payoff=payoff is not None)
    market = [
        read_asset(*each, horizon, today) for each in zip(names, assets.values(), strict=True)
    ]
    text = "0" if payoff is None or callable(payoff) else payoff
    formula = Formula.parse(text, names)
    name = None if name is None else fields.tidy(name)[:_LONGEST_NAME]
    terms = Terms(
        name=name,
        valuation_date=today,
        maturity=horizon,
        rate=numbers.fraction(rate, "rate", LARGEST_PLAIN_RATE),
        assets=market,
        correlation=read_correlation(correlation, names),
        payoff=formula,
        positions=positions,
        fixing_dates=_fixing_dates(fixings, formula, horizon, today),
        barriers=read_barriers(knock_out, market, horizon, today),
        exercise_dates=read_exercise(exercise, horizon, today),
        # An interrupted run is recognised by a digest of these entries, so keep their order.
        stated={
            "assets": assets,
            "payoff": None if payoff is None else text,
            "maturity": horizon,
            "rate": rate,
            "correlation": correlation,
            "book": [asdict(leg) | {"asset": names[leg.asset]} for leg in positions] or None,
            "fixings": fixings,
            "knock_out": knock_out,
            "exercise": exercise,
            "valuation_date": today and today.isoformat(),
            "name": name,
        },
    )
    if positions and terms.exercise_dates != []:
        raise InputError("exercise applies to a payoff alone; price the book separately")
    if (n_dates := len(terms.event_dates)) > MOST_DATES:
        raise InputError(
            f"the contract has {n_dates} distinct dates, over the limit of {MOST_DATES}"
        )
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
    if isinstance(stated.get("book"), str):
        stated["book"] = path.parent / Path(stated["book"].replace("\\", "/")).expanduser()
    try:
        return make(**stated)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _valuation_date(value: Any) -> date | None:
    today = None if value is None else calendar_date(value, "valuation_date")
    if value is not None and today is None:
        raise InputError(f"valuation_date must be a date, YYYY-MM-DD, not {fields.shown(value)}")
    return today


def _maturity(value: Any, positions: list[Position], today: date | None, has_payoff: bool) -> float:
    """The last date on which anything is paid."""
    last_position = max((position.maturity for position in positions), default=0.0)
    if value is None:
        if has_payoff:
            raise InputError("maturity is missing; add it, in years or as a date")
        return last_position
    maturity = years(value, "maturity", today)
    if maturity == 0:
        raise InputError("maturity must lie after the valuation date")
    if last_position > maturity:
        raise InputError(
            f"maturity {maturity:g} is before the book's last date, {last_position:g}; "
            "move it, or leave it out if there is no payoff"
        )
    return maturity if has_payoff else last_position


def _fixing_dates(value: Any, payoff: Formula, maturity: float, today: date | None) -> list[float]:
    if value is None:
        if payoff.statistics:
            used = payoff.statistics[0][0]
            raise InputError(f"payoff uses {used}, so add fixings: dates or a count")
        return []
    if not payoff.statistics:
        raise InputError(f"fixings are given, but payoff uses none of {STATISTICS}")
    dates = read_dates(value, "fixings", maturity, today)
    if dates == [0]:
        raise InputError("fixings needs a date after the valuation date")
    return dates
