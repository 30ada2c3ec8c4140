"""Reads the user's own `events`, and the issuer's calls."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any

from nnbsde.errors import FieldError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.formula.parser import parse_formula
from nnbsde.finance.terms.formula.program import Formula
from nnbsde.finance.terms.formula.scope import Scope
from nnbsde.finance.terms.reading import Parameter, Reading
from nnbsde.finance.terms.schedules import dates_by_place, require_one_for_each_date
from nnbsde.finance.terms.script.script import Event
from nnbsde.finance.terms.script.settlement import read_lag
from nnbsde.finance.terms.script.variables import free_name
from nnbsde.finance.terms.times import DAYS_A_YEAR, MOST_DATES
from nnbsde.spelling import unknown_name

MOST_EVENTS = 200  # each runs on every path of its dates
_HOURS_APART = 0.99  # days; nearer dates are one that was rounded, or counted in two ways
_CALL_KEYS = ("dates", "when", "pay", "levels", "payment_lag")
_KEYS = (*_CALL_KEYS[:3], "set", "end", *_CALL_KEYS[3:])
_ANSWERS = {"true": True, "yes": True, "false": False, "no": False}


def read_events(value: Any, scope: Scope) -> list[Event]:
    entries = _entries(value, "events", "[{dates: 4, pay: 2}]", _KEYS, ("dates",))
    return _within_limit("events", (e for each in entries for e in _events(*each, scope, _event)))


def read_calls(value: Any, scope: Scope) -> list[Event]:
    entries = _entries(value, "callable", "{dates: 4, pay: 100}", _CALL_KEYS, ("dates", "pay"))
    calls = _within_limit("callable", (e for each in entries for e in _events(*each, scope, _call)))
    fields_by_date: dict[float, str] = {}
    for t, call in ((t, each) for each in calls for t in each.dates):
        if (other := fields_by_date.setdefault(t, call.field)) != call.field:
            day = scope.reading.moment(t)
            raise FieldError(call.field, f": {other} has a call on {day} too; keep one")
    return calls


def doubt_near_dates(events: Sequence[Event], maturity: float, reading: Reading) -> None:
    fields_by_date = {t: event.field for event in events for t in event.dates}
    fields_by_date[maturity] = "maturity"
    for (early, one), (late, other) in pairwise(sorted(fields_by_date.items())):
        if one != other and (late - early) * DAYS_A_YEAR < _HOURS_APART:
            reading.doubt(
                "date",
                f"{one} comes hours before {other} around {reading.moment(late)}, and so they "
                "see different spots. If they share a date, write it in the same way in both.",
            )


def _entries(
    value: Any, field: str, example: str, keys: Sequence[str], required: Sequence[str]
) -> Iterator[tuple[dict[str, Any], str]]:
    """Each one's keys, and its field."""
    entries = [value] if isinstance(value, Mapping) else [] if value is None else value
    if not isinstance(entries, list | tuple):
        raise FieldError(field, f" must be a list or a mapping, as in {example}")
    if len(entries) > MOST_EVENTS:
        raise FieldError(field, f": {len(entries)} are over the limit of {MOST_EVENTS}")
    for number, entry in enumerate(entries, 1):
        where = field if entry is value and field == "callable" else f"{field}[{number}]"
        terms = fields.mapping(entry, where, keys, required)
        for key, stated in entry.items():
            if stated is None:  # an empty `when` would otherwise mean always
                raise FieldError(
                    f"{where}.{fields.keyword(key)}", " is empty; fill it in, or drop it"
                )
        yield terms, where


def _within_limit(field: str, events: Iterable[Event]) -> list[Event]:
    if len(found := list(islice(events, MOST_DATES + 1))) > MOST_DATES:
        raise FieldError(field, f" have more than the limit of {MOST_DATES} different levels")
    return found


def _events(
    terms: dict[str, Any],
    field: str,
    scope: Scope,
    read: Callable[[Event, dict[str, Any], Scope], Event],
) -> Iterator[Event]:
    """One event for each different set of `levels`, which its formulas read as parameters."""
    reading, lag = scope.reading, terms.get("payment_lag")
    dates, n_dates = dates_by_place(terms["dates"], f"{field}.dates", scope.tenor, reading)
    if lag is not None and "pay" not in terms:
        raise FieldError(f"{field}.payment_lag", " needs a payment; add pay, or drop it")
    lag = None if lag is None else read_lag(lag, f"{field}.payment_lag", reading)
    lists, by_levels = _levels(terms, f"{field}.levels", n_dates, scope), defaultdict(list)
    for place, t in dates.items():
        by_levels[tuple(each[place] for each in lists)].append(t)
    for levels, own in (by_levels or {tuple(each[-1] for each in lists): []}).items():
        with scope.naming(levels) as used:
            when, pay = (
                parse_formula(terms[key], f"{field}.{key}", scope) if key in terms else None
                for key in ("when", "pay")
            )
            event = read(Event(field, tuple(own), "", when, pay, lag=lag), terms, scope)
        if unused := [each.name for each in levels if each not in used]:
            raise FieldError(
                f"{field}.levels", f": no formula of {field} uses the name {unused[0]}"
            )
        condition = f"if {when.text}: " if when else ""
        named = "".join(f", where {each.name} is {each.words()}" for each in levels)
        yield replace(event, words=condition + event.words + named)


def _levels(terms: dict[str, Any], field: str, n_dates: int, scope: Scope) -> list[list[Parameter]]:
    """A plain list is called `level`."""
    stated, reading, found = terms.get("levels", {}), scope.reading, []
    taken = {*scope.coordinates, *reading.parameters}
    for key, entries in (stated if isinstance(stated, Mapping) else {"level": stated}).items():
        taken.add(fields.folded(name := free_name(key, field, taken)))
        where = f"{field}.{name}" if isinstance(stated, Mapping) else field
        require_one_for_each_date(entries, n_dates, terms["dates"], where, reading)
        written = [numbers.written(reading.resolved(entry), where) for entry in entries]
        if len({each.is_share for each in written if each.value}) > 1:
            raise FieldError(where, " mixes percentages with plain numbers; write all in one way")
        found.append([Parameter(name, each.value, each.is_share) for each in written])
    return found


def _event(event: Event, terms: dict[str, Any], scope: Scope) -> Event:
    sets = _sets(terms.get("set", {}), f"{event.field}.set", scope)
    if (ends := _ANSWERS.get(fields.folded(terms.get("end", False)))) is None:
        raise FieldError(f"{event.field}.end", " must be true or false; put a condition under when")
    actions = [f"pay {event.pay.text}"] if event.pay else []
    actions += [f"set {scope.names[index]} to {formula.text}" for index, formula in sets.items()]
    if not (actions := actions + ["end"] * ends):
        raise FieldError(event.field, " does nothing; add pay, set or end")
    return replace(event, words=", and ".join(actions), sets=sets, ends=ends)


def _call(event: Event, terms: dict[str, Any], scope: Scope) -> Event:
    return replace(event, words=f"the issuer may call for {fields.tidy(terms['pay'])}", ends=True)


def _sets(stated: Any, field: str, scope: Scope) -> dict[int, Formula]:
    if not isinstance(stated, Mapping):
        raise FieldError(field, " must map variables to formulas, as in {total: total + 1}")
    found: dict[int, Formula] = {}
    for name, text in stated.items():
        where, index = f"{field}.{fields.tidy(name)}", scope.coordinates.get(fields.folded(name))
        if text is None:
            raise FieldError(
                where, " has no formula. Inside {...}, put a formula with commas in quotes"
            )
        if index is None:
            known = unknown_name("variable", name, scope.variables) if scope.variables else ""
            raise FieldError(where, f": {known or 'unknown variable; list it under variables'}")
        if index < len(scope.assets) or index in found:
            raise FieldError(where, ": an event can set each variable once, and no asset")
        found[index] = parse_formula(text, where, scope)
    return found
