"""Runs the part of a script that is past: from the trade's own date up to and including today."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nnbsde.errors import FieldError, InputError
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.formula.levels import Level
from nnbsde.finance.terms.formula.values import Evaluator, value_at
from nnbsde.finance.terms.history import Bar, History
from nnbsde.finance.terms.numbers import as_typed
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.script.barriers import level_words
from nnbsde.finance.terms.script.script import Event, Running, Script, run_events
from nnbsde.finance.terms.script.settlement import Settlement
from nnbsde.finance.terms.times import after_days

_LIKELY = 0.01  # a level that was touched between the known prices with this chance warns
_LONGEST_GAP = after_days(7.5)  # between the closes of a continuous average; a longer one warns
_MOST_NAMED = 12  # of the missing fixings


class TradeEndedError(InputError):
    """The trade is over. `last_payment` is what it paid as it ended."""

    def __init__(self, how: str, last_payment: float = 0.0) -> None:
        super().__init__(how, last_payment)
        self.how, self.last_payment = how, last_payment

    def __str__(self) -> str:
        return f"{self.how}. Nothing is left to price"


class Past(NamedTuple):
    """What is known of the prices so far. The `assets` are today's."""

    assets: Sequence[Asset]
    trade_spots: Sequence[float]
    history: History


def after_today(
    script: Script, past: Past, settlement: Settlement, reading: Reading
) -> tuple[Script, dict[float, float]]:
    """What is left of the script, and what it has paid since the trade's date, by time.

    A price is for what comes after today's events, as on any other date.
    """
    run, first = _Run(script, past, settlement, reading), reading.from_today(0.0)
    run.first_events(first)
    days = sorted({0.0, *past.history, *(t for t in script.by_date if t <= 0)})
    paid = {t: run.day(t) for t in days if t > first}
    run.watch(0.0, {i: Bar(asset.spot) for i, asset in enumerate(past.assets)})
    paid = {t: amount for t, amount in paid.items() if amount}
    listed = [f"{as_typed(amount)} on {reading.moment(t)}" for t, amount in paid.items()]
    reading.note("paid since the trade date", listed)
    values = map(float, run.state.columns[len(past.assets) :])
    events = (replace(e, dates=tuple(t for t in e.dates if t > 0)) for e in script.events)
    variables = [v._replace(today=x) for v, x in zip(script.variables, values, strict=True)]
    reading.note("taken as not called on", [reading.moment(t) for t in script.calls if t < 0])
    return replace(
        script,
        variables=variables,
        events=[event for event in events if event.dates],
        knock_outs=[barrier for barrier in script.knock_outs if barrier.window.end > 0],
        calls={t: call for t, call in sorted(script.calls.items()) if t >= 0},
    ), paid


class _Run:
    def __init__(
        self, script: Script, past: Past, settlement: Settlement, reading: Reading
    ) -> None:
        self._script, self._past, self._reading = script, past, reading
        self._settlement = settlement
        self.state = Evaluator(np.array([*past.trade_spots, *(v.today for v in script.variables)]))
        self._seen = [reading.from_today(0.0)] * len(past.assets)  # when each spot was last known
        # Likewise each running statistic's formula, with its value.
        self._fixed = {
            each.coordinate: (self._seen[0], value_at(each.observed, past.trade_spots))
            for each in script.running
        }

    def first_events(self, t: float) -> None:
        """Those of the trade's own date set its variables, and should do no more."""
        day = "today" if t == 0 else "on the trade date"
        for event in self._script.by_date.get(t, []):
            paid, alive = run_events([event], self.state)
            if not np.isfinite([paid, alive, *self.state.columns]).all():
                raise FieldError(event.field, f" gives a number that is not finite {day}; check it")
            if not alive:
                raise FieldError(
                    event.field,
                    f" ends the contract {day}; if that is no observation date, start its dates "
                    "later",
                )
            if paid and t == 0:
                self._reading.doubt(
                    "payment",
                    f"{event.field} pays {paid:g} today, which the price leaves out. If today is "
                    "no payment date, start its dates later.",
                )

    def day(self, t: float) -> float:
        """What a later date paid."""
        if self._missing(t):
            raise self._lack_of_fixings(t)
        self.watch(t, self._bars(t))
        total, day = 0.0, self._reading.moment(t)
        for event in self._script.by_date.get(t, []):
            paid, alive = run_events([event], self.state)
            if not np.isfinite([paid, alive, *self.state.columns]).all():
                raise FieldError(event.field, f" is not finite with the spots of {day}; check them")
            total += float(paid)
            if not alive:
                raise _ended(f"{event.field} ended the trade on {day}", total)
            self._doubt_unpaid(event, t, float(paid))
        return total

    def _doubt_unpaid(self, event: Event, t: float, amount: float) -> None:
        today = self._reading.today
        if not (today and amount and event.lag):
            return
        if (due := self._settlement.payment_date(t, event.lag)) > today:
            self._reading.doubt(
                "payment",
                f"{event.field} fixed {as_typed(amount)} on {self._reading.moment(t)}, to be paid "
                f"on {due}. The price leaves that out, as cash.",
            )

    def watch(self, t: float, bars: dict[int, Bar]) -> None:
        """Moves on to these prices, past the levels that are watched at any time."""
        for index, levels in self._script.touches:
            if not self.state.columns[index] and self._any_reached(levels, t, bars):
                self.state.columns[index] = np.float64(1)
        for barrier in self._script.knock_outs:
            if self._any_reached([barrier], t, bars):
                by = f" by {self._reading.moment(t)}" if self._reading.today else ""
                how = f"the trade was knocked out{by}, with {self._words(barrier)}"
                raise _ended(how, self._settlement.rebate(barrier, 0.0))
        for each in self._script.running:
            self._follow(each, t, bars)
        for i, bar in bars.items():
            if bar.close:
                self.state.columns[i], self._seen[i] = np.float64(bar.close), t

    def _follow(self, statistic: Running, t: float, bars: dict[int, Bar]) -> None:
        """It sees the closes, and the highs or lows of a plain spot. An average joins them up."""
        _, observed, index, window = statistic
        own = {i: bars.get(i, Bar()) for i in observed.coordinates}
        (since, before), seen = self._fixed[index], []
        if all(bar.close for bar in own.values()):
            closes = [bars.get(i, Bar()).close or 0.0 for i in range(len(self._seen))]
            self._fixed[index] = t, (close := value_at(observed, closes))
            seen = [close]
        if not window.is_open_after(since):
            return
        so_far, d = self.state.columns[index], len(self._seen)
        name, is_spot = self._script.variables[index - d].name, observed.is_one_of_first(d)
        if statistic.way:
            seen += [price for bar in own.values() for price in bar.prices] * is_spot
            so_far = (max if statistic.way > 0 else min)([so_far, *seen])
        elif seen:
            weight = statistic.weight_of_step(since, t - since)
            so_far += weight * ((before + close) / 2 - so_far)
        self.state.columns[index] = np.float64(so_far)
        if statistic.way and is_spot:
            self._doubt_touches([Level(min(own), float(so_far), statistic.way > 0)], t, bars)
        elif t - since > (0 if statistic.way else _LONGEST_GAP):
            self._reading.doubt(
                "statistic",
                f"{name} observes the whole path, but its past is taken from the closes under "
                "history alone.",
            )

    def _any_reached(self, levels: Sequence[Level], t: float, bars: dict[int, Bar]) -> bool:
        """A window's ends are events, which need their closes. So no stretch crosses one."""
        levels = [
            e for e in levels if e.asset in bars and e.window.is_open_after(self._seen[e.asset])
        ]
        if any(
            _clearance(each, price) <= 0 for each in levels for price in bars[each.asset].prices
        ):
            return True
        self._doubt_touches(levels, t, bars)
        return False

    def _doubt_touches(self, levels: Sequence[Level], t: float, bars: dict[int, Bar]) -> None:
        for level in levels:
            bar = bars.get(level.asset, Bar())
            if bar.close and not (bar.high if level.upward else bar.low):
                self._doubt_touch(level, t, bar.close)

    def _doubt_touch(self, level: Level, t: float, close: float) -> None:
        """By the Brownian bridge, at the top of today's band."""
        asset, since = self._past.assets[level.asset], self._seen[level.asset]
        room = _clearance(level, self.state.columns[level.asset]) * _clearance(level, close)
        if (variance := asset.variance(0, t - since, 1)) and (
            chance := math.exp(-2 * room / variance)
        ) > _LIKELY:
            moment, extreme = self._reading.moment, "high" if level.upward else "low"
            self._reading.doubt(
                "level",
                f"{self._words(level)} is taken as not touched from {moment(since)} to "
                f"{moment(t)}, but those two spots leave a chance of up to {chance:.0%} that it "
                f"was. Give the {extreme} under history, as in "
                f"{moment(t)}: {{{asset.name}: {{close: {close:g}, {extreme}: ...}}}}.",
            )

    def _words(self, level: Level) -> str:
        return level_words(level, self._past.assets)

    def _bars(self, t: float) -> dict[int, Bar]:
        """Today closes at the spot, unless the history has its fixing."""
        bars = dict(self._past.history.get(t, {}))
        for i, asset in enumerate(self._past.assets if t == 0 else ()):
            bar = bars.get(i, Bar())
            bars[i] = bar._replace(close=bar.close or asset.spot)
        return bars

    def _missing(self, t: float) -> list[str]:
        """The assets whose fixing that date's events read, and the history lacks."""
        formulas = (each for event in self._script.by_date.get(t, []) for each in event.formulas)
        read, bars = set[int]().union(*(each.coordinates for each in formulas)), self._bars(t)
        named = enumerate(asset.name for asset in self._past.assets)
        return [name for i, name in named if i in read and not bars.get(i, Bar()).close]

    def _lack_of_fixings(self, first: float) -> InputError:
        moment, dates = self._reading.moment, (t for t in self._script.by_date if first <= t < 0)
        lacking = [(t, names) for t in dates if (names := self._missing(t))]
        shown, rest = lacking[:_MOST_NAMED], len(lacking) - _MOST_NAMED
        listed = "; ".join(f"{', '.join(names)} on {moment(t)}" for t, names in shown)
        example = ", ".join(f"{name}: ..." for name in lacking[0][1])
        return FieldError(
            "history",
            f" lacks the fixings of {listed}{f'; and {rest} more dates' * (rest > 0)}. Add them "
            f"to the market, as in history: {{{moment(first)}: {{{example}}}}}",
        )


def _clearance(level: Level, price: float) -> float:
    return math.log(level.level / price if level.upward else price / level.level)


def _ended(how: str, payment: float) -> TradeEndedError:
    return TradeEndedError(f"{how}, and paid {as_typed(payment)} then", payment)
