"""Reads the user's own `variables` and `events`."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from typing import Any

from nnbsde.errors import FieldError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.formula.parser import WORDS, parse_formula
from nnbsde.finance.terms.formula.program import NUMBERS, Formula, Instruction
from nnbsde.finance.terms.formula.scope import STATISTICS, Scope
from nnbsde.finance.terms.formula.tokens import NAME
from nnbsde.finance.terms.formula.values import value_at
from nnbsde.finance.terms.limits import MOST_VARIABLES
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.schedules import dates_to_come
from nnbsde.finance.terms.script.script import Event, Variable
from nnbsde.finance.terms.times import DAYS_A_YEAR
from nnbsde.spelling import unknown_name

MOST_EVENTS = 200  # each runs on every path of its dates
_RESERVED = (*WORDS, *STATISTICS, "last_fixing", "knocked_in", "touched")
_HOURS_APART = 0.99  # days; nearer dates are one that was rounded, or counted in two ways
_KEYS = ("dates", "when", "pay", "set", "end")
_ANSWERS = {"true": True, "yes": True, "false": False, "no": False}
_KEEP_POSITIVE = ("+", "*", "/", "min", "sum", "mean", "sqrt", "abs")


def read_variables(value: Any, assets: Sequence[Asset], reading: Reading) -> list[Variable]:
    """Today's value of each is a number, or a formula of the spots."""
    if value is None:
        return []
    if not isinstance(value, Mapping):
        raise FieldError("variables", " must map names to today's values, as in {missed: 0}")
    if len(value) > MOST_VARIABLES:
        raise FieldError("variables", f": {len(value)} are over the limit of {MOST_VARIABLES}")
    taken, found = {*(fields.folded(asset.name) for asset in assets), *reading.parameters}, []
    for key, today in value.items():
        taken.add(fields.folded(name := free_name(key, "variables", taken)))
        scope = Scope(assets, reading=reading)
        found.append(Variable(name, _todays_value(today, f"variables.{name}", scope)))
    return found


def free_name(key: Any, under: str, taken: Collection[str]) -> str:
    """One that formulas can use, and that is none of the folded names `taken`."""
    name, field = fields.tidy(key), f"{under}.{fields.tidy(key)}"
    if not re.fullmatch(NAME, name) or len(name) > 100:
        raise FieldError(field, ": a name is one word of letters, digits and _; rename it")
    if (plain := fields.folded(name)) in taken or re.sub(r"_\d+$", "", plain) in _RESERVED:
        raise FieldError(field, ": that name is taken (letter case does not count); rename it")
    return name


def _todays_value(stated: Any, field: str, scope: Scope) -> float:
    if stated is None:
        raise FieldError(field, " needs today's value, such as 0")
    if (answer := fields.folded(stated)) in ("true", "false"):
        return float(answer == "true")
    if numbers.is_number(answer):
        return numbers.written(stated, field).value
    formula, assets = parse_formula(stated, field, scope), scope.assets
    if scope.size > len(assets):
        raise FieldError(field, ": today's value must be a number or a formula of the spots")
    if not math.isfinite(today := value_at(formula, [asset.spot for asset in assets])):
        raise FieldError(field, f": {formula.text} is not finite today")
    return today


def read_events(value: Any, scope: Scope, tenor: float, reading: Reading) -> list[Event]:
    entries = [value] if isinstance(value, Mapping) else [] if value is None else value
    if not isinstance(entries, list | tuple):
        raise FieldError("events", " must be a list, as in [{dates: 4, pay: 2}]")
    if len(entries) > MOST_EVENTS:
        raise FieldError("events", f": {len(entries)} are over the limit of {MOST_EVENTS}")
    events = [
        _event(entry, f"events[{number}]", scope, tenor, reading)
        for number, entry in enumerate(entries, 1)
    ]
    fields_by_date = {t: event.field for event in events for t in event.dates}
    fields_by_date[reading.from_today(tenor)] = "maturity"
    for (early, one), (late, other) in pairwise(sorted(fields_by_date.items())):
        if one != other and (late - early) * DAYS_A_YEAR < _HOURS_APART:
            reading.doubt(
                "date",
                f"{one} comes hours before {other} around {reading.moment(late)}, and so they "
                "see different spots. If they share a date, write it in the same way in both.",
            )
    return events


def _event(entry: Any, field: str, scope: Scope, tenor: float, reading: Reading) -> Event:
    terms = fields.mapping(entry, field, _KEYS, ("dates",))
    for key, stated in entry.items():
        if stated is None:  # an empty `when` would otherwise mean always
            raise FieldError(f"{field}.{fields.keyword(key)}", " is empty; fill it in, or drop it")
    dates = dates_to_come(terms["dates"], f"{field}.dates", tenor, reading)
    when, pay = (
        parse_formula(terms[key], f"{field}.{key}", scope) if key in terms else None
        for key in ("when", "pay")
    )
    sets = _sets(terms.get("set", {}), f"{field}.set", scope)
    if (ends := _ANSWERS.get(fields.folded(terms.get("end", False)))) is None:
        raise FieldError(f"{field}.end", " must be true or false; put a condition under when")
    actions = [f"pay {pay.text}"] if pay else []
    actions += [f"set {scope.names[index]} to {formula.text}" for index, formula in sets.items()]
    if not (actions := actions + ["end"] * ends):
        raise FieldError(field, " does nothing; add pay, set or end")
    words = (f"if {when.text}: " if when else "") + ", and ".join(actions)
    return Event(field, tuple(dates), words, when, pay, sets, ends)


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


def require_used(scope: Scope, events: Sequence[Event], payoff: Formula) -> None:
    """A variable is used if a payment or an end depends on it, if only through other variables."""
    used, size = payoff.coordinates, -1
    while len(used) > size:
        size = len(used)
        for event in events:
            needed = [event.pay, *(event.sets[index] for index in used.intersection(event.sets))]
            needed += [event.when] * (any(needed) or event.ends)
            used.update(*(formula.coordinates for formula in needed if formula))
    for index, name in enumerate(scope.variables, len(scope.assets)):
        if index not in used:
            raise FieldError(
                f"variables.{name}",
                " is unused: no payment or end depends on it; use it, or drop it",
            )


def described(variables: Sequence[Variable], events: Sequence[Event], d: int) -> list[Variable]:
    """The variables of a state with `d` spots, with the kind and sign that the events give them.

    The network reads a positive one in logarithms, in which a return is a plain difference.
    """
    formulas = {
        index: [event.sets[index] for event in events if index in event.sets]
        for index in range(d, d + len(variables))
    }
    positive = {*range(d), *(i for i, each in enumerate(variables, d) if each.today > 0)}

    def is_positive(step: Instruction, operands: list[bool]) -> bool:
        if step.operation in NUMBERS:
            return step.argument > 0
        if step.operation == "state":
            return step.argument in positive
        rules = {"max": any(operands), "if": all(operands[1:]), "exp": True}
        return rules.get(step.operation, step.operation in _KEEP_POSITIVE and all(operands))

    for _ in variables:  # each pass drops one at least, or none is left to drop
        positive -= {i for i in formulas if not all(f.fold(is_positive) for f in formulas[i])}
    return [
        each._replace(
            kind="price" if any(f.is_one_of_first(d) for f in formulas[i]) else "number",
            is_positive=i in positive,
        )
        for i, each in enumerate(variables, d)
    ]
