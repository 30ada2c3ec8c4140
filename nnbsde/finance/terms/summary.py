"""A contract's terms as they were understood, in words."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations, groupby

from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.book.position import Position
from nnbsde.finance.terms.contract import Terms
from nnbsde.finance.terms.numbers import as_percent, as_typed
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.script.barriers import level_words
from nnbsde.finance.terms.script.script import Barrier
from nnbsde.finance.terms.times import DAYS_A_YEAR, after_days
from nnbsde.finance.terms.windows import Window

_MOST_PAIRS = 50
_MOST_DATES = 12  # a year of monthly fixings
_MOST_DATES_ALIKE = 60  # five years of monthly dates are listed one by one
_DAILY = after_days(2)  # on average, with weekends and holidays

Lines = list[tuple[str, str]]


def contract_summary(terms: Terms, payoff_is_function: bool = False) -> Lines:
    """(term, text) pairs, with levels as prices, and rates and volatilities in percent."""
    lines = [] if terms.valuation_date is None else [("valuation date", str(terms.valuation_date))]
    lines += [("trade date", str(terms.trade_date))] * (terms.trade_date is not None)
    rates = _rates(terms.rates, terms)
    lines += [("maturity", _time(terms.maturity, terms)), ("rate", rates), *_market(terms)]
    lines += _settlement(terms)
    script = terms.script
    if terms.trades:
        return lines + _trades(terms)
    lines += [(f"parameter {p.name}", p.words()) for p in terms.parameters]
    if target := terms.target:
        price = as_typed(target.price)
        lines.append(("solve for", f"{target.parameter.name}, at a price of {price}"))
    if terms.has_payoff:
        lines.append(("payoff", "a function" if payoff_is_function else script.payoff.text))
    if script.running:
        lines.append(("fixings", f"continuously{_window(script.running[0].window, terms)}"))
    elif fixings := [t for event in script.events if event.field == "fixings" for t in event.dates]:
        lines.append(("fixings", _times(fixings, terms)))
    lines += [("knock-out", _barrier(barrier, "at the hit", terms)) for barrier in terms.knock_outs]
    lines += [("knock-in", _barrier(b, "at maturity, if never in", terms)) for b in terms.knock_ins]
    touched = {index: levels for index, levels in script.touches if index != script.knocked_in}
    for index, variable in enumerate(script.variables, len(terms.assets)):
        text = f"{as_typed(variable.today)} today"
        own = touched.get(index, ())
        if levels := [level_words(e, terms.assets) + _window(e.window, terms) for e in own]:
            text += f", and 1 from the first moment with {' or '.join(levels)}"
        lines.append((f"variable {variable.name}", text))
    if terms.american:
        lines.append(("early exercise", f"at any time{_window(terms.american, terms)}"))
    if terms.exercise_dates:
        lines.append(("early exercise", f"at {_times(terms.exercise_dates, terms)}"))
    if script.calls:
        lines.append(("issuer's call", f"at {_times(list(script.calls), terms)}"))
    if n_quotes := len(terms.quotes):
        lines.append(("to hedge with", f"{n_quotes} quoted option{'s' * (n_quotes > 1)}"))
    if legs := terms.positions:
        kinds = ", ".join(f"{n} {kind}" for kind, n in Counter(leg.type for leg in legs).items())
        lines.append(("book", f"{len(legs)} position{'s' * (len(legs) > 1)} ({kinds})"))
        lines += [("position", _position(leg, terms)) for leg in legs]
    return lines


def schedule(terms: Terms, payoff_is_function: bool = False) -> list[tuple[list[float], list[str]]]:
    """What happens on each date, in order. Dates in a row that are alike come together."""
    happenings = {
        t: [event.words for event in terms.script.by_date.get(t, [])]
        for t in sorted({*terms.event_dates, terms.maturity})
    }
    for t, call in terms.script.calls.items():
        happenings.get(t, []).append(call.words)
    for t in terms.exercise_dates:
        happenings.get(t, []).append("the holder may exercise")
    for t, word in zip(terms.american or (), ("from now on", "for the last time"), strict=False):
        happenings.get(t, []).append(f"the holder may exercise {word}")
    for end, _ in terms.rates.periods:
        if end < terms.maturity:
            happenings[end].append(f"the rate becomes {as_percent(terms.rates.at(end))}")
    for asset in terms.assets:
        for end in (end for end, *_ in asset.periods if end < terms.maturity):
            happenings[end].append(
                f"{asset.name}'s volatility becomes {_volatility(asset, *asset.band(end))}"
            )
        for end in (end for end, _ in asset.yields.periods if end < terms.maturity):
            happenings[end].append(
                f"{asset.name}'s yield becomes {100 * asset.yields.at(end):.4g}%"
            )
        for end, _ in (own := asset.own_rates(RateCurve(()))).periods:
            if end < terms.maturity:
                happenings[end].append(f"{asset.name}'s own rate becomes {as_percent(own.at(end))}")
    if terms.has_payoff:
        payoff = "the payoff" if payoff_is_function else terms.script.payoff.text
        delay = terms.settlement.payment_words(terms.maturity, terms.settlement.lag)
        happenings[terms.maturity].append(f"pay {payoff}{delay}")
    runs = groupby(happenings, key=lambda t: happenings[t] or ["maturity"])
    return [(list(dates), words) for words, dates in runs]


def schedule_lines(terms: Terms) -> list[str]:
    lines = []
    for dates, words in schedule(terms):
        is_daily = len(dates) > _MOST_DATES and dates[-1] - dates[0] < len(dates) * _DAILY
        for each in [dates] if is_daily or len(dates) > _MOST_DATES_ALIKE else zip(dates):
            lines += [f"  {_times(each, terms)}", *(f"    {happening}" for happening in words)]
    return lines


def _trades(terms: Terms) -> Lines:
    """One line for each trade, or for each group of assets of one that is a sum."""
    lines = []
    for name, quantity, own, _, is_netted in terms.trades:
        assets = ", ".join(f"{asset.name} from {as_typed(asset.start)}" for asset in own.assets)
        words = [f"{as_typed(quantity)} on {assets}", f"until {short_time(own.maturity, terms)}"]
        words += [f"{term} {text}" for term, text in _settlement(own) if term == "notional"]
        words += [f"{p.name} is {p.words()}" for p in own.parameters]
        words += [f"{v.name} is {as_typed(v.today)} today" for v in own.script.variables]
        lines.append((f"trade {name}", "; ".join(words + ["not netted"] * (not is_netted))))
    return lines


def _barrier(barrier: Barrier, paid: str, terms: Terms) -> str:
    dates = barrier.dates
    watch = f"continuously{_window(barrier.window, terms)}"
    watch = watch if dates is None else f"at {_times(dates, terms) or 'no further date'}"
    paid = "at maturity" if barrier.is_rebate_deferred and barrier in terms.knock_outs else paid
    rebate = f", rebate {as_typed(barrier.rebate)} {paid}" if barrier.rebate else ""
    return f"{level_words(barrier, terms.assets)}, watched {watch}{rebate}"


def _window(window: Window, terms: Terms) -> str:
    start = f" from {_time(window.start, terms)}" if window.start > 0 else ""
    return start + _until(window.end, terms)


def _settlement(terms: Terms) -> Lines:
    own, lines = terms.settlement, []
    if own.notional:
        size = f"{own.notional:,.15g} {own.currency or ''}".rstrip()
        lines.append(("notional", f"{size}, of which the formulas give percent"))
    elif own.currency:
        lines.append(("currency", own.currency))
    if "calendar" in terms.stated and (today := terms.valuation_date):
        last = short_time(terms.maturity, terms)
        closed = [str(day) for day in own.calendar.holidays() if str(today) < str(day) <= last]
        rest = len(closed) - _MOST_DATES_ALIKE
        closed = ["weekends", *closed[:_MOST_DATES_ALIKE], *[f"and {rest} more days"] * (rest > 0)]
        lines.append(("closed on", ", ".join(closed)))
    if own.lag:
        lines.append(("payment lag", f"{own.lag} business day{'s' * (own.lag > 1)}"))
    return lines


def _until(end: float, terms: Terms) -> str:
    return "" if math.isinf(end) else f" until {_time(end, terms)}"


def _rates(curve: RateCurve, terms: Terms) -> str:
    return ", ".join(as_percent(rate) + _until(end, terms) for end, rate in curve.periods)


def _market(terms: Terms) -> Lines:
    lines = []
    for asset in terms.assets:
        periods = ", ".join(
            _volatility(asset, *band) + _until(end, terms) for end, *band in asset.periods
        )
        earned = "dividend and borrow" if asset.has_borrow else "dividend"
        text = f"spot {as_typed(asset.spot)}, {earned} {_rates(asset.yields, terms)}"
        text += f", start {as_typed(asset.start)}" * (asset.start != asset.spot)
        if n_paid := len(asset.dividend_dates):
            text += f", {n_paid} cash dividend{'s' * (n_paid > 1)}"
        lines.append((asset.name, f"{text}, volatility {periods}"))
        if quanto := asset.quanto:
            text = f"its own rate {_rates(quanto.rates, terms)}, the exchange rate's volatility "
            text += f"{as_percent(quanto.volatility)}, correlation {_band(*quanto.correlation)}"
            lines.append((f"quanto {asset.name}", text))
    names = [asset.name for asset in terms.assets]
    low, high = terms.correlation.low.tolist(), terms.correlation.high.tolist()
    pairs = [
        (f"correlation {names[i]}, {names[j]}", _band(low[i][j], high[i][j]))
        for i, j in combinations(range(len(names)), 2)
    ]
    if len({text for _, text in pairs}) == 1:
        return [*lines, ("correlation", pairs[0][1])]
    rest = len(pairs) - _MOST_PAIRS
    return lines + pairs[:_MOST_PAIRS] + [("...", f"and {rest} more pairs")] * (rest > 0)


def _position(leg: Position, terms: Terms) -> str:
    held = f"{as_typed(leg.quantity)} {leg.type} on {terms.assets[leg.asset].name}"
    if leg.type == "stock":
        return held
    return f"{held}, strike {as_typed(leg.strike)}, at {_time(leg.maturity, terms)}"


def _band(low: float, high: float, word: Callable[[float], str] = as_typed) -> str:
    return word(low) if low == high else f"[{word(low)}, {word(high)}]"


def volatility_words(asset: Asset, control: float) -> str:
    """Such as 20%, local - 3 points, or 90% of local."""
    if not asset.surface:
        return as_percent(control)
    if asset.is_relative:
        return f"{as_percent(1 + control)} of local"
    size, way = as_typed(100 * abs(control)), "+" if control > 0 else "-"
    return f"local {way} {size} point{'s' * (size != '1')}" if control else "local"


def _volatility(asset: Asset, low: float, high: float) -> str:
    return _band(low, high, partial(volatility_words, asset))


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _time(t: float, terms: Terms) -> str:
    """In years, and as the nearest date or, without a valuation date, as days."""
    days = t * DAYS_A_YEAR
    years = f"{t:g} year{'s' * (t != 1)}"
    if terms.valuation_date is None:
        return f"{years} ({round(days, 1):g} day{'s' * (round(days, 1) != 1)})"
    return f"{years} ({short_time(t, terms)})"


def short_time(t: float, terms: Terms) -> str:
    return Reading(terms.valuation_date).moment(t, digits=4)


def short_times(times: Sequence[float], terms: Terms) -> str:
    return _times(times, terms, short_time)


def _times(
    times: Sequence[float], terms: Terms, word: Callable[[float, Terms], str] = _time
) -> str:
    if len(times) <= _MOST_DATES:
        return ", ".join(word(t, terms) for t in times)
    return f"{len(times)} dates from {word(times[0], terms)} to {word(times[-1], terms)}"
