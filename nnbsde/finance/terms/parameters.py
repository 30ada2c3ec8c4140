"""Reads a contract's named numbers, and the price that one of them must give."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from nnbsde.errors import FieldError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.reading import Parameter, Reading
from nnbsde.finance.terms.script.variables import free_name
from nnbsde.spelling import unknown_name

MOST_PARAMETERS = 200  # `nnbsde risk` simulates each
_ALIKE = 5  # times; a change within this is to the same number, as 0.7 is beside 65%


class Target(NamedTuple):
    """The keys of `solve_for`."""

    parameter: Parameter
    price: float
    between: tuple[float, float] | None


def read_parameters(stated: Any, assets: Sequence[str]) -> dict[str, Parameter]:
    """By their folded names."""
    if stated is None:
        return {}
    if not isinstance(stated, Mapping):
        raise FieldError("parameters", " must map names to numbers, as in {coupon: 2.5}")
    if len(stated) > MOST_PARAMETERS:
        raise FieldError("parameters", f": {len(stated)} are over the limit of {MOST_PARAMETERS}")
    found: dict[str, Parameter] = {}
    for key, value in stated.items():
        name = free_name(key, "parameters", [*map(fields.folded, assets), *found])
        number, is_share, _ = numbers.written(value, f"parameters.{name}")
        found[fields.folded(name)] = Parameter(name, number, is_share)
    return found


def parameter_named(name: Any, parameters: Mapping[str, Parameter], field: str) -> Parameter:
    if fields.folded(name) in parameters:
        return parameters[fields.folded(name)]
    if not parameters:
        raise FieldError(field, f": the contract has no parameters; list {name!r} under parameters")
    known = (each.name for each in parameters.values())
    raise FieldError(field, f": {unknown_name('parameter', name, known)}")


def changed_parameter(name: Any, value: Any, parameters: Mapping[str, Parameter]) -> Any:
    """The new `value`, in the parameter's own unit. A new name is refused as a slip."""
    old = parameter_named(name, parameters, "parameters")
    new = numbers.written(value, field := f"parameters.{old.name}")
    if new.is_share == old.is_share or new.value == 0:
        return old.stated(new.value)
    if not abs(old.value) / _ALIKE <= abs(new.value) <= abs(old.value) * _ALIKE:
        way = "with" if old.is_share else "without"
        raise FieldError(
            field,
            f": {fields.tidy(value)} is ambiguous; write it {way} a percent sign, "
            f"like the file's {old.stated(old.value)}",
        )
    return old.stated(new.value)


def read_target(stated: Any, parameters: Mapping[str, Parameter]) -> Target | None:
    if stated is None:
        return None
    keys = fields.mapping(stated, "solve_for", Target._fields, Target._fields[:2])
    parameter = parameter_named(keys["parameter"], parameters, "solve_for.parameter")
    price = numbers.amount(keys["price"], "solve_for.price")
    if "between" not in keys:
        return Target(parameter, price, None)
    where, ends = "solve_for.between", keys["between"]
    low, high = numbers.band(ends, where, float("inf"))
    if low == high:
        raise FieldError(where, " must be the lowest and the highest value to try, as [low, high]")
    if any(numbers.written(end, where).is_share != parameter.is_share for end in ends):
        way = "with" if parameter.is_share else "without"
        raise FieldError(where, f": write both ends {way} a percent sign, like {parameter.name}")
    return Target(parameter, price, (low, high))


def weigh_unused(reading: Reading, target: Target | None) -> None:
    unused = [each for each in reading.parameters.values() if each not in reading.used_parameters]
    if target and target.parameter in unused:
        raise FieldError(
            "solve_for.parameter",
            f": no term uses {target.parameter.name}; write it in a formula, a level or an amount",
        )
    for each in unused:
        reading.doubt("parameter", f"parameters.{each.name} is unused, so it changes nothing.")
