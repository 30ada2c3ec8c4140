"""A whole contract's terms, from keyword arguments or from a file."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date
from functools import cache, partial
from itertools import repeat
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from nnbsde.errors import FieldError, InputError, InputWarning
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.assets import (
    Asset,
    asset_names,
    has_implied_dividend,
    read_asset,
    read_spot,
    stated_surface,
    with_surface,
    with_yields,
)
from nnbsde.finance.terms.book.position import Position, PositionReader
from nnbsde.finance.terms.book.reader import located, read_positions, weigh_styles
from nnbsde.finance.terms.combinations import doubt_cancelled_book, doubt_missing_starts
from nnbsde.finance.terms.correlation import CorrelationBands, read_correlation
from nnbsde.finance.terms.dates import calendar_date
from nnbsde.finance.terms.periods import RateCurve, read_rates
from nnbsde.finance.terms.quotes.forwards import on_dates
from nnbsde.finance.terms.quotes.landmarks import landmarks
from nnbsde.finance.terms.quotes.quote import Quote
from nnbsde.finance.terms.quotes.reader import QuoteReader
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.schedules import read_exercise
from nnbsde.finance.terms.script.assembly import Parts, read_script
from nnbsde.finance.terms.script.barriers import read_barriers
from nnbsde.finance.terms.script.rehearsal import rehearse
from nnbsde.finance.terms.script.script import Barrier, Script
from nnbsde.finance.terms.surface.reader import SurfaceReader, located_under
from nnbsde.finance.terms.surface.verdict import doubt_reach
from nnbsde.finance.terms.text_files import read_yaml
from nnbsde.finance.terms.times import LONGEST_MATURITY, MOST_DATES

CONTRACT_FORMAT = 1
_LONGEST_NAME = 200  # characters; the name is a page's title

_Made = TypeVar("_Made")


@dataclass(frozen=True)
class Terms:
    """A contract as checked plain data. Times are in years from the valuation date."""

    name: str | None
    valuation_date: date | None
    maturity: float
    rates: RateCurve
    assets: list[Asset]
    correlation: CorrelationBands
    script: Script  # what is priced. The next three are in it, and are kept to describe the trade.
    positions: list[Position]
    knock_outs: list[Barrier]
    knock_ins: list[Barrier]
    exercise_dates: list[float] | None  # before maturity; None means at any time
    quotes: list[Quote]
    stated: dict[str, Any]  # plain arguments from which `read_terms` gives these terms again
    doubts: list[str]  # of terms that were read as written, but look like mistakes
    notes: list[str]  # on what was left out, such as past dates or a book's other columns

    @property
    def has_payoff(self) -> bool:
        return self.stated["payoff"] is not None

    @property
    def is_american(self) -> bool:
        return self.exercise_dates is None

    @property
    def last_date(self) -> float:
        """The maturity, or a quote's if that is later."""
        return max([self.maturity, *(quote.maturity for quote in self.quotes)])

    @property
    def market_dates(self) -> set[float]:
        """On which a band or a rate changes, or a dividend is paid, before the last date."""
        dates = {t for asset in self.assets for t in asset.dates}
        return {t for t in dates.union(dict(self.rates.periods)) if t < self.last_date}

    @property
    def smooth_dates(self) -> set[float]:
        """On which only a rate or a band changes, which puts no kink into the value."""
        return self.market_dates.difference(self.script.by_date, self.exercise_dates or ())

    @property
    def event_dates(self) -> list[float]:
        """Every date after today on which something is paid, observed or changed."""
        dates = {t for t in self.market_dates if t < self.maturity}
        return sorted(dates.union(self.script.by_date, self.exercise_dates or ()) - {0.0})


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
    variables: Any = None,
    events: Any = None,
    knock_in: Any = None,
    past_fixings: Any = None,
    quotes: Any = None,
) -> Terms:
    """The arguments are the keys of a contract file; docs/contracts.md explains them."""
    assets, maturity, rate, correlation, book, fixings, knock_out, exercise = map(
        fields.plain_values,
        (assets, maturity, rate, correlation, book, fixings, knock_out, exercise),
    )
    optional = {"variables": variables, "events": events}
    optional = fields.plain_values(optional | {"knock_in": knock_in, "past_fixings": past_fixings})
    today, names = _valuation_date(valuation_date), asset_names(assets)
    if payoff is None and book is None and not optional["events"]:
        raise InputError("the contract needs a payoff or a book, or events; add one")
    reading = Reading(today)
    spots, starts = zip(*map(read_spot, names, assets.values(), repeat(reading)), strict=True)
    by_name = {fields.folded(name): name for name in names}
    reader = PositionReader(by_name, starts, reading, multiplier=None, has_signs=False)
    legs = [] if book is None else read_positions(book, reader)
    horizon = _maturity(maturity, legs, reading, is_book_alone=payoff is None and events is None)
    last_day = maturity is not None and calendar_date(maturity, "maturity")
    reading = replace(reading, maturity_as_written=last_day or f"{horizon!r}Y")
    chain = QuoteReader(fields.plain_values(quotes), reader, spots, horizon)
    market = [
        read_asset(*each, chain.last_date, reading)
        for each in zip(names, assets.values(), starts, strict=True)
    ]
    rates = read_rates(rate, "rate", "a rate", chain.last_date, reading)
    implying = [i for i, given in enumerate(assets.values()) if has_implied_dividend(given)]
    for i, (key, given) in enumerate(assets.items()):
        around = stated_surface(names[i], given)
        file = SurfaceReader(around["surface"], i, reader, spots) if around else None
        if i in implying and file and file.is_chain:
            market[i] = file.with_implied_yields(market[i], rates, chain.last_date)
        elif i in implying:
            market[i] = chain.with_implied_yields(i, market[i], rates)
        if file:
            surface = file.surface(market[i], rates, chain.last_date)
            market[i], assets[key] = with_surface(market[i].until(chain.last_date), given, surface)
    weigh_styles(legs, market, rates, reading)
    name = None if name is None else fields.tidy(name)[:_LONGEST_NAME]
    # An interrupted run is recognised by a digest of these entries. So keep their order, and add
    # a further key only where it is given.
    stated = {
        "assets": assets,
        "payoff": _stand_in(optional["variables"]) if callable(payoff) else payoff,
        "maturity": horizon,
        "rate": rate,
        "correlation": correlation,
        "book": [_stated_position(leg, names) for leg in legs] or None,
        "fixings": fixings,
        "knock_out": knock_out,
        "exercise": exercise,
        "valuation_date": today and today.isoformat(),
        "name": name,
    } | {key: value for key, value in optional.items() if value is not None}
    parts = Parts(
        horizon,
        rates,
        [asset.until(horizon) for asset in market],
        [replace(leg, maturity=leg.maturity or horizon) for leg in legs],
        read_barriers(knock_out, "knock_out", market, horizon, reading),
        read_barriers(stated.get("knock_in", ()), "knock_in", market, horizon, reading),
    )
    correlations = read_correlation(correlation, names)
    script = read_script(stated, parts, reading)
    exercise_dates = read_exercise(exercise, horizon, reading)
    of_trade = cache(partial(landmarks, script, market, horizon, exercise_dates != []))
    chosen = chain.chosen(market, rates, of_trade)
    dates = {horizon, *script.by_date, *(exercise_dates or ()), *(q.maturity for q in chosen)}
    for i in implying:
        market[i] = _with_stated_yields(assets, i, market[i], dates.union(of_trade(i)))
    if quoted := chain.usable(chosen, market, rates):
        stated["quotes"] = [quote.stated(market[quote.asset]) for quote in quoted]
    for i, asset in enumerate(market):
        if asset.surface:
            doubt_reach(asset, of_trade(i), horizon, reading)
    doubt_missing_starts(assets, reading)
    if payoff is not None or events is not None:
        doubt_cancelled_book(script, reading)
    terms = Terms(
        name=name,
        valuation_date=today,
        correlation=correlations,
        script=script,
        exercise_dates=exercise_dates,
        stated=stated,
        doubts=reading.doubts(),
        notes=list(dict.fromkeys(reading.notes)),  # a chain may be both a surface and the quotes
        quotes=quoted,
        **parts._replace(assets=market)._asdict(),
    )
    if last_day and reading.recurrences:  # their months are then the calendar's
        stated["maturity"] = last_day.isoformat()
    _refuse_clashes(terms)
    if events is not None:
        _rehearse(terms, with_payoff=not callable(payoff))
    for doubt in terms.doubts:
        warnings.warn(doubt, InputWarning, stacklevel=3)  # the line that made the Contract
    return terms


def read_contract_file(
    path: str | PathLike[str],
    make: Callable[..., _Made],
    terms_of: Callable[[Any], Terms] = lambda terms: terms,
) -> _Made:
    """Call `make`, which takes the arguments of `read_terms`, with a YAML file's keys."""
    path = Path(path).expanduser()
    keys, document = [*inspect.signature(read_terms).parameters, "format"], read_yaml(path)
    stated = fields.mapping(document.contents, str(path), keys, ("assets",))
    version = numbers.number(stated.pop("format", CONTRACT_FORMAT), f"{path}: format")
    if version != CONTRACT_FORMAT:
        raise InputError(
            f"{path} has format {version:g}, but this nnbsde reads format {CONTRACT_FORMAT}; "
            "upgrade nnbsde"
        )
    stated |= {
        key: located(stated[key], path.parent) for key in ("book", "quotes") if key in stated
    }
    stated["assets"] = located_under(stated["assets"], path.parent, (None, "volatility", "surface"))
    try:
        made = make(**stated)
        if "payoff" in stated and "events" not in stated:
            # In Python it is `solve` that finds this out, with a NumericalError.
            _rehearse(terms_of(made), with_payoff=True)
    except InputError as error:
        line = isinstance(error, FieldError) and document.line_of(error.place)
        raise InputError(f"{path}{f', line {line}' if line else ''}: {error}") from None
    return made


def _with_stated_yields(
    assets: dict[str, Any], index: int, asset: Asset, dates: set[float]
) -> Asset:
    """Writes the implied yields into the stated `assets`, changing only on these dates."""
    key = list(assets)[index]
    asset, assets[key] = with_yields(asset, assets[key], on_dates(asset.yields, dates))
    return asset


def _refuse_clashes(terms: Terms) -> None:
    if terms.script.may_end_early and any(leg.type == "stock" for leg in terms.positions):
        cause = "knock_in" if terms.knock_ins else "knock_out" if terms.knock_outs else "events"
        raise FieldError(cause, " would cancel the book's stock too; take the stock out")
    if terms.exercise_dates != [] and (terms.positions or not terms.has_payoff):
        raise FieldError("exercise", " applies to a payoff alone; price the book separately")
    if (n_dates := len(terms.event_dates)) > MOST_DATES:
        raise InputError(
            f"the contract has {n_dates} distinct dates, over the limit of {MOST_DATES}"
        )


def _rehearse(terms: Terms, with_payoff: bool) -> None:
    middle, reading = (
        (terms.correlation.low + terms.correlation.high) / 2,
        Reading(terms.valuation_date),
    )
    rehearse(terms.script, terms.assets, middle, terms.maturity, reading, with_payoff)


def _stand_in(variables: Any) -> str:
    """A formula in the place of a Python function, which may use any of the variables."""
    names = variables if isinstance(variables, dict) else ()
    return " * ".join(["0", *(f"`{fields.tidy(name)}`" for name in names)])


def _valuation_date(value: Any) -> date | None:
    today = None if value is None else calendar_date(value, "valuation_date")
    if value is not None and today is None:
        raise FieldError(
            "valuation_date", f" must be a date, YYYY-MM-DD, not {fields.shown(value)}"
        )
    if today and today.year + LONGEST_MATURITY >= date.max.year:
        raise FieldError("valuation_date", f": the year {today.year} is too late; write YYYY-MM-DD")
    return today


def _stated_position(leg: Position, names: list[str]) -> dict[str, Any]:
    terms = {"asset": names[leg.asset], "type": leg.type, "strike": leg.strike}
    terms |= {"maturity": leg.maturity, "quantity": leg.quantity}
    return terms | {"strike": None, "maturity": None} if leg.type == "stock" else terms


def _maturity(
    value: Any, positions: list[Position], reading: Reading, is_book_alone: bool
) -> float:
    """The last date on which anything is paid."""
    last_position = max((position.maturity for position in positions), default=0.0)
    needs_own = not is_book_alone or last_position == 0  # stock alone has no last date
    if value is None:
        if needs_own:
            raise FieldError("maturity", " is missing; add it, in years or as a date")
        return last_position
    maturity = reading.time(value, "maturity")
    if maturity == 0:
        raise FieldError("maturity", " must lie after the valuation date")
    if last_position > maturity:
        raise FieldError(
            "maturity",
            f" {maturity:g} is before the book's last date, {last_position:g}; "
            "move it, or leave it out if there is no payoff",
        )
    return maturity if needs_own else last_position
