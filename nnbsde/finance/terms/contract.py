"""A whole contract's terms, from the keys that state it."""

import warnings
from dataclasses import dataclass, replace
from datetime import date
from functools import cache, partial
from itertools import repeat
from typing import Any

from nnbsde.errors import FieldError, InputError, InputWarning
from nnbsde.finance.terms import fields
from nnbsde.finance.terms.assets import (
    Asset,
    asset_names,
    read_spot,
    with_starts,
)
from nnbsde.finance.terms.book.position import Position, PositionReader
from nnbsde.finance.terms.book.reader import read_positions, weigh_styles
from nnbsde.finance.terms.combinations import (
    doubt_cancelled_book,
    doubt_missing_starts,
    doubt_unused_history,
)
from nnbsde.finance.terms.correlation import CorrelationBands, read_correlation
from nnbsde.finance.terms.dates import calendar_date
from nnbsde.finance.terms.history import read_history, stated_history
from nnbsde.finance.terms.market_file import in_market, read_market
from nnbsde.finance.terms.market_reader import read_assets, with_stated_yields
from nnbsde.finance.terms.parameters import Target, read_target, weigh_unused
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.quotes.landmarks import landmarks
from nnbsde.finance.terms.quotes.quote import Quote
from nnbsde.finance.terms.quotes.reader import QuoteReader
from nnbsde.finance.terms.reading import Parameter, Reading
from nnbsde.finance.terms.schedules import read_exercise
from nnbsde.finance.terms.script.assembly import Parts, read_script
from nnbsde.finance.terms.script.barriers import from_today_on, read_barriers
from nnbsde.finance.terms.script.past import Past, after_today
from nnbsde.finance.terms.script.rehearsal import rehearse
from nnbsde.finance.terms.script.script import Barrier, Script
from nnbsde.finance.terms.surface.verdict import doubt_reach
from nnbsde.finance.terms.times import MOST_DATES
from nnbsde.finance.terms.trade_dates import read_tenor, read_trade_spots, reading_for

_LONGEST_NAME = 200  # characters; the name is a page's title
_KEPT_IF_GIVEN = (
    *("variables", "events", "knock_in", "past_fixings"),
    *("parameters", "solve_for", "trade_spots"),
)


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
    parameters: list[Parameter]
    target: Target | None
    trade_date: date | None
    trade_spots: list[float]
    paid: dict[float, float]  # since the trade date, by time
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
    assets: Any = None,
    payoff: Any = None,
    maturity: Any = None,
    rate: Any = None,
    correlation: Any = None,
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
    market: Any = None,
    start: Any = None,
    parameters: Any = None,
    solve_for: Any = None,
    trade_date: Any = None,
    trade_spots: Any = None,
    history: Any = None,
) -> Terms:
    """The arguments are the keys of a contract file; docs/contracts.md explains them."""
    given = fields.plain_values(locals())
    if market is not None:
        given = dict.fromkeys(given) | in_market(given, read_market(market)[0])
    given |= {key: 0 for key in ("rate", "correlation") if given[key] is None}
    given["assets"] = with_starts(given["assets"], given["start"])
    terms = _read(given)
    _refuse_clashes(terms)
    if events is not None:
        rehearse_terms(terms, with_payoff=not callable(payoff))
    for doubt in terms.doubts:
        warnings.warn(doubt, InputWarning, stacklevel=3)  # the line that made the Contract
    return terms


def _read(given: dict[str, Any]) -> Terms:
    assets, payoff, events = given["assets"], given["payoff"], given["events"]
    reading = reading_for(given, names := asset_names(assets))
    if payoff is None and given["book"] is None and not events:
        raise InputError("the contract needs a payoff or a book, or events; add one")
    spots, starts = zip(*map(read_spot, names, assets.values(), repeat(reading)), strict=True)
    by_name = {fields.folded(name): name for name in names}
    reader = PositionReader(by_name, starts, reading, multiplier=None, has_signs=False)
    legs, stated_book = _book(given["book"], reader)
    tenor = read_tenor(given["maturity"], legs, reading, payoff is None and events is None)
    horizon = reading.from_today(tenor)
    last_day = given["maturity"] is not None and calendar_date(given["maturity"], "maturity")
    reading = replace(reading, maturity_as_written=last_day or f"{tenor!r}Y")
    chain = QuoteReader(given["quotes"], reader, spots, horizon)
    market, rates, implying = read_assets(given, chain, reader, spots)
    legs = [replace(leg, maturity=reading.from_today(leg.maturity or tenor)) for leg in legs]
    weigh_styles([leg for leg in legs if leg.maturity > 0], market, rates, reading)

    # Schedules give way to these. A surface's expiries must not count, since they are not stored.
    for t in tenor, *(t for asset in market for t, _ in asset.until(horizon).cash_dividends):
        reading.same_date(t)
    history = read_history(given["history"], names, spots, reading)
    past = Past(market, read_trade_spots(given["trade_spots"], market, history, reading), history)
    then = [replace(a, spot=spot) for a, spot in zip(market, past.trade_spots, strict=True)]
    stated = _stated(given, tenor, stated_book, past, reading)
    knock_outs = read_barriers(stated["knock_out"], "knock_out", then, tenor, reading)
    knock_ins = read_barriers(stated.get("knock_in", ()), "knock_in", then, tenor, reading)
    parts = Parts(tenor, rates, [a.until(horizon) for a in then], legs, knock_outs, knock_ins)
    correlation = read_correlation(given["correlation"], names)
    script, paid = after_today(read_script(stated, parts, reading), past, rates, horizon, reading)
    exercise_dates = read_exercise(given["exercise"], tenor, reading)

    of_trade = cache(partial(landmarks, script, market, horizon, exercise_dates != []))
    chosen = chain.chosen(market, rates, of_trade)
    dates = {horizon, *script.by_date, *(exercise_dates or ()), *(q.maturity for q in chosen)}
    for i in implying:
        market[i] = with_stated_yields(assets, i, market[i], dates.union(of_trade(i)))
    if quoted := chain.usable(chosen, market, rates):
        stated["quotes"] = [quote.stated(market[quote.asset]) for quote in quoted]
    if last_day and reading.recurrences:  # their months are then the calendar's
        stated["maturity"] = last_day.isoformat()

    for i, asset in enumerate(market):
        if asset.surface:
            doubt_reach(asset, of_trade(i), horizon, reading)
    doubt_missing_starts(assets, reading)
    if given["history"]:
        doubt_unused_history(script, reading)
    if payoff is not None or events is not None:
        doubt_cancelled_book(script, reading)
    weigh_unused(reading, target := read_target(given["solve_for"], reading.parameters))
    return Terms(
        name=stated["name"],
        valuation_date=reading.today,
        maturity=horizon,
        rates=rates,
        assets=market,
        correlation=correlation,
        script=script,
        positions=[leg for leg in legs if leg.maturity > 0],
        knock_outs=from_today_on(knock_outs),
        knock_ins=from_today_on(knock_ins),
        exercise_dates=exercise_dates,
        quotes=quoted,
        parameters=list(reading.parameters.values()),
        target=target,
        trade_date=reading.trade_date,
        trade_spots=list(past.trade_spots),
        paid=paid,
        stated=stated,
        doubts=reading.doubts(),
        notes=list(dict.fromkeys(reading.notes)),  # a chain may be both a surface and the quotes
    )


def _book(book: Any, reader: PositionReader) -> tuple[list[Position], Any]:
    """Its positions, with times from the trade date, and the same as plain values."""
    if book is None:
        return [], None
    reading, names = reader.reading.on_trade_date(), list(reader.assets.values())
    n_used = len(reading.used_parameters)
    legs = read_positions(book, replace(reader, reading=reading))
    has_parameters = len(reading.used_parameters) > n_used
    return legs, book if has_parameters else [_stated_position(leg, names) for leg in legs]


def _stated(
    given: dict[str, Any], tenor: float, book: Any, past: Past, reading: Reading
) -> dict[str, Any]:
    """An interrupted run is recognised by a digest of these entries. So keep their order, and add
    a further key only where it is given."""
    payoff, name, names = given["payoff"], given["name"], [asset.name for asset in past.assets]
    later = {key: given[key] for key in _KEPT_IF_GIVEN} | {
        "trade_date": reading.trade_date and reading.trade_date.isoformat(),
        "history": stated_history(past.history, names, reading) or None,
    }
    return {
        "assets": given["assets"],
        "payoff": _stand_in(given["variables"]) if callable(payoff) else payoff,
        "maturity": tenor,
        "rate": given["rate"],
        "correlation": given["correlation"],
        "book": book,
        "fixings": given["fixings"],
        "knock_out": given["knock_out"],
        "exercise": given["exercise"],
        "valuation_date": reading.today and reading.today.isoformat(),
        "name": None if name is None else fields.tidy(name)[:_LONGEST_NAME],
    } | {key: value for key, value in later.items() if value is not None}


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


def rehearse_terms(terms: Terms, with_payoff: bool) -> None:
    middle, reading = (
        (terms.correlation.low + terms.correlation.high) / 2,
        Reading(terms.valuation_date),
    )
    rehearse(terms.script, terms.assets, middle, terms.maturity, reading, with_payoff)


def _stand_in(variables: Any) -> str:
    """A formula in the place of a Python function, which may use any of the variables."""
    names = variables if isinstance(variables, dict) else ()
    return " * ".join(["0", *(f"`{fields.tidy(name)}`" for name in names)])


def _stated_position(leg: Position, names: list[str]) -> dict[str, Any]:
    terms = {"asset": names[leg.asset], "type": leg.type, "strike": leg.strike}
    terms |= {"maturity": leg.maturity, "quantity": leg.quantity}
    return terms | {"strike": None, "maturity": None} if leg.type == "stock" else terms
