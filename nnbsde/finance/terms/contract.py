"""A whole contract's terms, from the keys that state it."""

import builtins
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cache, partial
from inspect import signature
from typing import Any, NamedTuple

from nnbsde.errors import FieldError, InputError, InputWarning
from nnbsde.finance.terms import fields
from nnbsde.finance.terms.assets import Asset, with_starts
from nnbsde.finance.terms.book.position import Position
from nnbsde.finance.terms.combinations import doubt_call_at_maturity, doubt_combinations
from nnbsde.finance.terms.correlation import CorrelationBands, read_correlation
from nnbsde.finance.terms.history import read_history
from nnbsde.finance.terms.market_file import in_market, read_market
from nnbsde.finance.terms.parameters import Target, read_target, weigh_unused
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.quotes.landmarks import landmarks
from nnbsde.finance.terms.quotes.quote import Quote
from nnbsde.finance.terms.reading import Parameter, Reading
from nnbsde.finance.terms.schedules import read_exercise
from nnbsde.finance.terms.script.assembly import Parts, read_script
from nnbsde.finance.terms.script.barriers import from_today_on, read_barriers
from nnbsde.finance.terms.script.past import Past, after_today
from nnbsde.finance.terms.script.rehearsal import rehearse
from nnbsde.finance.terms.script.script import Barrier, Script
from nnbsde.finance.terms.script.settlement import Settlement, read_settlement
from nnbsde.finance.terms.setting import read_quotes, read_setting
from nnbsde.finance.terms.stated import stated_calendar, stated_keys
from nnbsde.finance.terms.surface.verdict import doubt_reach
from nnbsde.finance.terms.times import MOST_DATES
from nnbsde.finance.terms.trade_dates import read_trade_spots
from nnbsde.finance.terms.windows import Window


class Trade(NamedTuple):
    """One of a portfolio's trades, or one of the groups of assets into which that falls."""

    id: str
    quantity: float
    terms: "Terms"  # of one unit, on its own assets alone
    assets: list[int]  # where the portfolio has those
    is_netted: bool = True  # otherwise it counts at its own worst case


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
    exercise_dates: list[float]  # before maturity
    american: Window | None  # in which the holder may exercise at any time
    settlement: Settlement
    quotes: list[Quote]
    parameters: list[Parameter]
    target: Target | None
    trade_date: date | None
    trade_spots: list[float]
    paid: dict[float, float]  # since the trade date, by time
    stated: dict[str, Any]  # plain arguments from which `read_terms` gives these terms again
    doubts: list[str]  # of terms that were read as written, but look like mistakes
    notes: list[str]  # on what was left out, such as past dates or a book's other columns
    trades: Sequence[Trade] = ()  # of a portfolio, whose script pays the sum of the netted ones
    # Its trades that have ended, and what their last days are known to have paid.
    left_out: Mapping[str, float] = field(default_factory=dict)

    @property
    def has_payoff(self) -> bool:
        return self.stated.get("payoff") is not None

    @property
    def has_exercise(self) -> bool:
        return bool(self.exercise_dates or self.american)

    @property
    def has_choices(self) -> bool:
        """Whether the holder or the issuer may end it early."""
        of_trades = (trade.terms.has_choices for trade in self.trades)
        return self.has_exercise or bool(self.script.calls) or any(of_trades)

    @property
    def own_dates(self) -> set[float]:
        """On which the trade has an event or a choice, or the right to exercise starts or ends."""
        window = self.american.dates if self.american else ()
        dates = (*self.script.by_date, *self.script.calls, *self.exercise_dates, *window)
        return {t for t in dates if t >= 0}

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
        return self.market_dates - self.own_dates

    @property
    def event_dates(self) -> list[float]:
        """Every date after today on which something is paid, observed or changed."""
        dates = {t for t in self.market_dates if t < self.maturity}
        return sorted((dates | self.own_dates) - {0.0})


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
    callable: Any = None,
    calendar: Any = None,
    payment_lag: Any = None,
    notional: Any = None,
    currency: Any = None,
) -> Terms:
    """The arguments are the keys of a contract file; docs/desk/contracts.md explains them."""
    terms = _read(completed(locals()))
    _refuse_clashes(terms, is_function := builtins.callable(payoff))
    if events is not None or callable is not None:
        rehearse_terms(terms, with_payoff=not is_function)
    for doubt in terms.doubts:
        warnings.warn(doubt, InputWarning, stacklevel=3)  # the line that made the Contract
    return terms


CONTRACT_KEYS = tuple(signature(read_terms).parameters)


def completed(keys: Mapping[str, Any]) -> dict[str, Any]:
    """All of a contract's keys as plain values, with its market's and its starts among them."""
    given = dict.fromkeys(CONTRACT_KEYS) | fields.plain_values(keys)
    if given["market"] is not None:
        given = dict.fromkeys(given) | in_market(given, read_market(given["market"])[0])
    given |= {key: 0 for key in ("rate", "correlation") if given[key] is None}
    return given | {"assets": with_starts(given["assets"], given["start"])}


def _read(given: dict[str, Any]) -> Terms:
    if given["payoff"] is None and given["book"] is None and not given["events"]:
        raise InputError("the contract needs a payoff or a book, or events; add one")
    reading, tenor, maturity, assets, rates, _, _, legs, book = setting = read_setting(given)
    names, spots = [asset.name for asset in assets], [asset.spot for asset in assets]
    history = read_history(given["history"], names, spots, reading)
    past = Past(assets, read_trade_spots(given["trade_spots"], assets, history, reading), history)
    then = [replace(a, spot=spot) for a, spot in zip(assets, past.trade_spots, strict=True)]
    stated = stated_keys(given, tenor, book, past, reading)
    knock_outs = read_barriers(stated["knock_out"], "knock_out", then, tenor, reading)
    knock_ins = read_barriers(stated.get("knock_in", ()), "knock_in", then, tenor, reading)
    settlement = read_settlement(given, rates, maturity, reading)
    parts = Parts(tenor, settlement, [a.until(maturity) for a in then], legs, knock_outs, knock_ins)
    correlation = read_correlation(given["correlation"], names)
    script, paid = after_today(read_script(stated, parts, reading), past, settlement, reading)
    exercise_dates, american = read_exercise(given["exercise"], tenor, reading)

    is_early = bool(exercise_dates or american)
    of_trade = cache(partial(landmarks, script, assets, maturity, is_early))
    dates = {maturity, *script.by_date, *script.calls, *exercise_dates}
    if quotes := read_quotes(setting, given["assets"], of_trade, dates):
        stated["quotes"] = [quote.stated(assets[quote.asset]) for quote in quotes]
    if isinstance(reading.maturity_as_written, date) and reading.recurrences:
        stated["maturity"] = reading.maturity_as_written.isoformat()  # for the calendar's months
    stated |= stated_calendar(reading, maturity)

    for i, asset in enumerate(assets):
        if asset.surface:
            doubt_reach(asset, of_trade(i), maturity, reading)
    doubt_combinations(given, script, reading)
    if not is_early:
        doubt_call_at_maturity(script, spots, maturity, reading)
    weigh_unused(reading, target := read_target(given["solve_for"], reading.parameters))
    return Terms(
        name=stated["name"],
        valuation_date=reading.today,
        maturity=maturity,
        rates=rates,
        assets=assets,
        correlation=correlation,
        script=script,
        positions=[leg for leg in legs if leg.maturity > 0],
        knock_outs=from_today_on(knock_outs),
        knock_ins=from_today_on(knock_ins),
        exercise_dates=exercise_dates,
        american=american,
        settlement=settlement,
        quotes=quotes,
        parameters=list(reading.parameters.values()),
        target=target,
        trade_date=reading.trade_date,
        trade_spots=list(past.trade_spots),
        paid=paid,
        stated=stated,
        doubts=reading.doubts(has_one_currency=not any(asset.quanto for asset in assets)),
        notes=list(dict.fromkeys(reading.notes)),  # a chain may be both a surface and the quotes
    )


def _refuse_clashes(terms: Terms, payoff_is_function: bool) -> None:
    stock = [terms.assets[leg.asset] for leg in terms.positions if leg.type == "stock"]
    if terms.script.may_end_early and stock:
        causes = (key for key in ("knock_in", "knock_out", "callable") if terms.stated.get(key))
        raise FieldError(
            next(causes, "events"), " would cancel the book's stock too; take the stock out"
        )
    for asset in (each for each in stock if each.quanto):
        raise FieldError(
            f"assets.{asset.name}.quanto",
            ": the book's stock is worth its spot in its own currency; take it out, or state a "
            "forward with a strike of 0",
        )
    if terms.has_exercise and (terms.positions or not terms.has_payoff):
        raise FieldError("exercise", " applies to a payoff alone; price the book separately")
    for key in ("notional", "payment_lag") * payoff_is_function:
        if key in terms.stated:
            raise FieldError(key, " cannot change what a Python payoff gives; write a formula")
    require_few_dates(terms)


def require_few_dates(terms: Terms) -> None:
    if (n_dates := len(terms.event_dates)) > MOST_DATES:
        raise InputError(
            f"the contract has {n_dates} distinct dates, over the limit of {MOST_DATES}"
        )


def rehearse_terms(terms: Terms, with_payoff: bool) -> None:
    middle = (terms.correlation.low + terms.correlation.high) / 2
    reading = Reading(terms.valuation_date)
    rehearse(terms.script, terms.assets, middle, terms.maturity, reading, with_payoff)
