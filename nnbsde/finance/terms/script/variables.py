"""Reads the user's own `variables`, and finds what the events make of them."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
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
from nnbsde.finance.terms.script.script import Event, Variable

_RESERVED = (*WORDS, *STATISTICS, "last_fixing", "knocked_in", "touched")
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
