"""Restates the contract of a format 1 solution, so that it is still the one that was solved.

The release that wrote format 1 dropped units, and took every comma in a formula for a separator.
"""

import re
import warnings
from collections.abc import Mapping
from typing import Any

from nnbsde.errors import InputError, InputWarning, already_warned
from nnbsde.finance.terms import numbers
from nnbsde.finance.terms.contract import read_terms
from nnbsde.finance.terms.fields import keyword, tidy
from nnbsde.finance.terms.summary import contract_summary

_TOOK_NO_PERCENTAGE = ("spot", "above", "below", "until", "watch", "fixings", "exercise")
_TOOK_NUMBERS = ("assets", "rate", "correlation", "fixings", "knock_out", "exercise")
_IN_FORMULA = re.compile(
    r"`[^`]+`|[^\W\d][\w.]*"  # names, which stay as they are
    r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)(?P<percent>%?)(?P<comma>,(?=\S))?"
)


def as_solved(stated: dict[str, Any]) -> dict[str, Any]:
    """`stated` itself if it still means the same; else in bare numbers, with a warning."""
    bare = stated | {key: _without_units(stated[key], key) for key in _TOOK_NUMBERS}
    if isinstance(stated["payoff"], str):
        bare["payoff"] = _IN_FORMULA.sub(_plain_number, tidy(stated["payoff"]))
    if bare == stated or _meaning(stated) == _meaning(bare):
        return stated
    warnings.warn(
        "an earlier release made this solution, and read its contract without units or with a "
        "comma inside a number. It opens as it was solved, which may not be the trade that was "
        "meant: run nnbsde check on the contract, and solve it again.",
        InputWarning,
        stacklevel=6,  # the line that called `load`
    )
    return bare


@already_warned()
def _meaning(stated: dict[str, Any]) -> Any:
    try:
        terms = read_terms(**stated)
    except InputError:
        return None
    return [line for line in contract_summary(terms) if line[0] != "payoff"]


def _without_units(value: Any, key: str) -> Any:
    if isinstance(value, Mapping):
        return {name: _without_units(entry, keyword(name)) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_without_units(entry, key) for entry in value]
    if not isinstance(value, str) or key == "asset":
        return value
    text = re.sub(f" ?[{numbers.CURRENCY_SIGNS}] ?", "", value)
    is_bare = key in _TOOK_NO_PERCENTAGE and text.strip().rstrip(")").endswith("%")
    return numbers.written(text, key).value if is_bare else text


def _plain_number(found: re.Match[str]) -> str:
    if not found["number"]:
        return found[0]
    number = repr(float(found["number"]) / 100) if found["percent"] else found["number"]
    return number + (", " if found["comma"] else "")
