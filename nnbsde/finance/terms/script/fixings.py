"""Running statistics, as variables that an event updates on each fixing date."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nnbsde.errors import FieldError, InputError
from nnbsde.finance.terms.assets import Asset, by_asset
from nnbsde.finance.terms.formula.program import Formula, applied, coordinate
from nnbsde.finance.terms.formula.scope import STATISTICS, Scope, Statistic
from nnbsde.finance.terms.formula.values import Evaluator, value_at
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.schedules import read_dates
from nnbsde.finance.terms.script.script import Event, Variable, run_events

_Past = list[tuple[float | None, list[float]]]
"""Each past fixing's time, if it is known, and its spots."""


def read_fixings(
    fixings: Any, past_fixings: Any, scope: Scope, tenor: float, reading: Reading
) -> tuple[dict[int, Variable], list[Event]]:
    """The statistics by coordinate, as the past fixings have left them, and the fixings to come.

    Both are as of the trade date, from which `tenor` counts.
    """
    from_today, reading = reading.from_today, reading.on_trade_date()
    statistics, is_given = scope.statistics, fixings is not None or past_fixings is not None
    if statistics and not is_given:
        raise InputError(f"a formula uses {statistics[0].kind}, so add fixings: dates or a count")
    if not statistics:
        if is_given:
            raise FieldError("fixings", f" are given, but no formula uses any of {STATISTICS}")
        return {}, []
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
    return (
        {i: each._replace(today=float(state.columns[i])) for i, each in variables.items()},
        [fixing(count, from_today(t)) for count, t in enumerate(dates, len(past) + 1)],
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
