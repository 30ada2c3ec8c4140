"""Running statistics: variables that events update on the fixing dates, or that follow the path."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nnbsde.errors import FieldError, InputError
from nnbsde.finance.terms.assets import Asset, by_asset
from nnbsde.finance.terms.formula.program import Formula, applied, coordinate
from nnbsde.finance.terms.formula.scope import STATISTICS, Scope, Statistic
from nnbsde.finance.terms.formula.values import Evaluator, value_at
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.schedules import read_dates
from nnbsde.finance.terms.script.script import Event, Running, Variable, run_events
from nnbsde.finance.terms.windows import Window, window_after

_Past = list[tuple[float | None, list[float]]]
"""Each past fixing's time, if it is known, and its spots."""


class Fixings(NamedTuple):
    variables: dict[int, Variable]  # by coordinate, as the past fixings have left them
    events: list[Event]
    running: list[Running]


def read_fixings(fixings: Any, past_fixings: Any, scope: Scope) -> Fixings:
    """As of the trade date."""
    reading = scope.reading
    statistics, is_given = scope.statistics, fixings is not None or past_fixings is not None
    if statistics and not is_given:
        raise InputError(f"a formula uses {statistics[0].kind}, so add fixings: dates or a count")
    if not statistics:
        if is_given:
            names = ", ".join(STATISTICS)
            raise FieldError("fixings", f" are given, but no formula uses any of {names}")
        return Fixings({}, [], [])
    if window := window_after("continuous", fixings, "fixings", scope.tenor, reading):
        return _continuous(window, past_fixings, scope)
    return _on_dates(fixings, past_fixings, scope)


def _continuous(window: Window, past_fixings: Any, scope: Scope) -> Fixings:
    """Events are needed only at the window's ends, and where a dividend makes a jump."""
    reading, first = scope.reading, scope.reading.from_today(0.0)
    past = [spots for _, spots in _past(past_fixings, [], scope.assets, reading.on_trade_date())]
    has_begun = bool(past) or -math.inf < window.start < first or window.end <= first
    window = window._replace(start=max(window.start, first))
    running = [Running(*statistic, window) for statistic in scope.statistics]
    if any(each.kind == "realised_variance" for each in running):
        raise FieldError("fixings", ": realised_variance needs dates; give them, as in daily")
    if has_begun and not all(each.way for each in running):
        raise FieldError(
            "fixings",
            ": a continuous average that has begun needs the whole past; give the trade a "
            "trade_date no later than its start, and the market a history",
        )
    if has_begun and not past:
        raise FieldError("fixings", " began in the past; give its extremes under past_fixings")
    if past and window.start > first:
        raise FieldError("past_fixings", " are given, but fixings have not begun; drop them")
    reading.begun.extend(["fixings"] * has_begun)
    seen = past + [[asset.spot for asset in scope.assets]] * (window.end >= first)
    variables, events = _before_any_fixing(scope, seen[0]), []
    for each in running:
        kind, observed, index, _ = each
        extreme = (max if each.way > 0 else min)(value_at(observed, spots) for spots in seen)
        variables[index] = variables[index]._replace(today=extreme)
        name, read = variables[index].name, (scope.assets[i] for i in observed.coordinates)
        if window.start > first:
            events.append(
                Event("fixings", (window.start,), f"{name} starts", sets={index: observed})
            )
        jumps = (t for asset in read for t in asset.dividend_dates if each.way and window.holds(t))
        sets = _updates(Statistic(kind, observed, index), 2, 0) if each.way else {}
        events.append(Event("fixings", tuple(sorted(set(jumps))), "fixing", sets=sets))
        if window.end < math.inf:  # it reads the spots, so that a past one asks for their closes
            ending = sets or {index: applied("+", coordinate(index), applied("*", observed, 0))}
            events.append(Event("fixings", (window.end,), f"{name} ends", sets=ending))
    return Fixings(variables, events, running)


def _on_dates(fixings: Any, past_fixings: Any, scope: Scope) -> Fixings:
    from_today, reading = scope.reading.from_today, scope.reading.on_trade_date()
    statistics, tenor = scope.statistics, scope.tenor
    listed = [] if fixings is None else read_dates(fixings, "fixings", tenor, reading)
    dates = [t for t in listed if t >= 0]
    past = _past(past_fixings, [t for t in listed if t < 0], scope.assets, reading)
    if not past and dates == [0]:
        raise FieldError("fixings", " needs a date after the valuation date")
    if past and fixings is None:
        raise FieldError(
            "past_fixings", " needs fixings too, with the dates that are still to come"
        )
    period = listed[-1] - ((past[0][0] or 0.0) if past else 0.0)
    is_undated = bool(past) and (past[0][0] is None or period == 0)
    if is_undated and any(each.kind == "realised_variance" for each in statistics):
        raise FieldError("past_fixings", ": realised_variance needs two fixings, with their dates")

    def fixing(count: int, t: float) -> Event:
        sets = {i: f for each in statistics for i, f in _updates(each, count, period).items()}
        return Event("fixings", (t,), "fixing", sets=sets)

    variables = _before_any_fixing(scope, past[0][1] if past else [a.spot for a in scope.assets])
    state = Evaluator(
        np.array([variables[i].today if i in variables else 0 for i in range(scope.size)])
    )
    for count, (_, spots) in enumerate(past, 1):
        state.columns[: len(spots)] = np.array(spots)
        run_events([fixing(count, 0.0)], state)
    if past:
        reading.begun.append("fixings")
        reading.notes.append(f"past fixings: {len(past)}")
    return Fixings(
        {i: each._replace(today=float(state.columns[i])) for i, each in variables.items()},
        [fixing(count, from_today(t)) for count, t in enumerate(dates, len(past) + 1)],
        [],
    )


def _before_any_fixing(scope: Scope, spots: Sequence[float]) -> dict[int, Variable]:
    found = {}
    for number, (kind, observed, index) in enumerate(scope.statistics, 1):
        label = f"_{number}" if len(scope.statistics) > 1 else ""
        if kind == "realised_variance":
            found[index] = Variable(kind + label, 0.0)
            kind, index = "last_fixing", index + 1
        level, is_spot = value_at(observed, spots), observed.is_one_of_first(len(spots))
        found[index] = Variable(kind + label, level, "price", is_spot)
    return found


def _updates(statistic: Statistic, count: int, period: float) -> dict[int, Formula]:
    kind, level, index = statistic
    so_far = coordinate(index)
    if kind == "realised_variance":
        square = applied("**", applied("log", applied("/", level, coordinate(index + 1))), 2)
        return {index: applied("+", so_far, applied("/", square, period)), index + 1: level}
    if count == 1:
        return {index: level}
    if kind == "running_average":
        return {index: applied("+", so_far, applied("/", applied("-", level, so_far), count))}
    return {index: applied(kind.removeprefix("running_"), so_far, level)}


def _past(stated: Any, due: list[float], assets: Sequence[Asset], reading: Reading) -> _Past:
    """`due` are the past dates under `fixings`. If there are any, each needs its spots."""
    entries: list[tuple[float | None, Any]]
    if isinstance(stated, Mapping):
        times = [reading.signed_time(day, "past_fixings") for day in stated]
        if late := [t for t in times if t >= 0]:
            raise FieldError(
                "past_fixings", f": {reading.moment(late[0])} is not past; list it under fixings"
            )
        if len(set(times)) < len(times):
            raise FieldError("past_fixings", " lists a date twice; keep one")
        if due and (unknown := set(times) - set(due)):
            raise FieldError(
                "past_fixings", f": {reading.moment(min(unknown))} is no date of fixings"
            )
        entries = sorted(zip(times, stated.values(), strict=True), key=lambda entry: entry[0] or 0)
    elif stated is None or isinstance(stated, list | tuple):
        spots = stated or ()
        if due and len(spots) > len(due):
            raise FieldError("past_fixings", f" has {len(spots)} entries for {len(due)} past dates")
        entries = [(due[i] if due else None, each) for i, each in enumerate(spots)]
    else:
        raise FieldError("past_fixings", " must map dates to spots, or list the spots in order")
    if missing := set(due) - {t for t, _ in entries}:
        raise FieldError(
            "fixings",
            f": {reading.moment(min(missing))} lies in the past; give its spots under past_fixings",
        )
    return [(t, _spots(spots, assets, reading)) for t, spots in entries]


def _spots(stated: Any, assets: Sequence[Asset], reading: Reading) -> list[float]:
    field, names = "past_fixings", [asset.name for asset in assets]
    given = by_asset(stated if isinstance(stated, Mapping) else {names[0]: stated}, names, field)
    if len(given) < len(assets):
        example = ", ".join(f"{asset.name}: {asset.spot:g}" for asset in assets[:3])
        raise FieldError(field, f": each needs every asset's spot, as in {{{example}}}")
    spots = [reading.level(given[i], field, i, asset.start) for i, asset in enumerate(assets)]
    if min(spots) <= 0:
        raise FieldError(field, f": a spot must be positive, not {min(spots):g}")
    return spots
