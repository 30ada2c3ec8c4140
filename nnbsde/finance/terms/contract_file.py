"""Reads a contract's file, with its market's and with any changes, and says where a fault lies."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from nnbsde.errors import FieldError, InputError
from nnbsde.finance.terms import fields
from nnbsde.finance.terms.assets import asset_index, asset_keys, asset_names
from nnbsde.finance.terms.contract import CONTRACT_KEYS, Terms, rehearse_terms
from nnbsde.finance.terms.files.yaml_file import Document
from nnbsde.finance.terms.market_file import MARKET_KEYS, in_market, read_keys, read_market
from nnbsde.finance.terms.parameters import changed_parameter, read_parameters

CHANGEABLE = ("market", "parameters", "solve_for", "start", "assets", "rate", "correlation")
_Made = TypeVar("_Made")


def read_contract_file(
    path: str | PathLike[str],
    make: Callable[..., _Made],
    terms_of: Callable[[Any], Terms] = lambda terms: terms,
    changes: Mapping[str, Any] | None = None,
) -> _Made:
    """Call `make`, which takes the arguments of `read_terms`, with a YAML file's keys.

    `changes` replace those keys. Under `assets`, `parameters`, `start` and `solve_for`, they
    replace only the entries that they name.
    """
    path = Path(path).expanduser()
    changes = fields.mapping(fields.plain_values(changes or {}), "the changes", CHANGEABLE)
    stated, document = read_keys(path, CONTRACT_KEYS)

    def rehearsed(keys: dict[str, Any]) -> _Made:
        made = make(**keys)
        if "payoff" in stated and not stated.keys() & {"events", "callable"}:
            # In Python it is `solve` that finds this out, with a NumericalError.
            rehearse_terms(terms_of(made), with_payoff=True)
        return made

    return read_in_market(path, stated, document, changes, rehearsed)


def read_in_market(
    path: Path,
    stated: dict[str, Any],
    document: Document,
    changes: dict[str, Any],
    make: Callable[[dict[str, Any]], _Made],
) -> _Made:
    """Call `make` with a file's keys, its market's and the changes. An error names its file."""
    sources = dict.fromkeys(stated, (path, document))
    market = changes.pop("market", None) or stated.get("market")
    if market is None and "assets" not in stated:
        raise InputError(f"{path}: assets is missing; add it")
    try:
        if market is not None:
            shared, own = read_market(market)
            if own:
                keys = set(MARKET_KEYS) - stated.keys() | {"assets"}
                sources |= dict.fromkeys(keys, (Path(market), own))
            stated = in_market(stated, shared)
        return make(changed(stated, changes))
    except InputError as error:
        place = error.place if isinstance(error, FieldError) else ""
        key = re.split(r"\W", place)[0]
        if key in changes:
            raise InputError(f"{path}, with its changes: {error}") from None
        raise InputError(placed(error, *sources.get(key, (path, document)))) from None


def placed(error: InputError, path: object, document: Document | None) -> str:
    """The error's message, after its file and its line."""
    line = isinstance(error, FieldError) and document and document.line_of(error.place)
    return f"{path}{f', line {line}' if line else ''}: {error}"


def changed(stated: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    found = stated | dict(changes)
    for key in changes.keys() & {"parameters", "assets", "start", "solve_for"}:
        if not isinstance(changes[key], Mapping):
            raise FieldError(key, f": change one entry at a time, as in {key}.NAME=VALUE")
        if isinstance(stated.get(key), Mapping):
            found[key] = _with_entries(stated[key], changes[key])
    if "parameters" in changes:
        known = read_parameters(stated.get("parameters"), ())
        own = {k: changed_parameter(k, v, known) for k, v in changes["parameters"].items()}
        found["parameters"] = _with_entries(stated["parameters"], own) if known else None
    if "assets" in changes:
        names = asset_names(stated["assets"])
        terms = list(map(asset_keys, names, stated["assets"].values()))
        by_name = {fields.folded(each): each for each in names}
        for name, given in _with_whole_names(changes["assets"], by_name):
            i = asset_index(name, by_name, "assets")
            terms[i] = terms[i] | asset_keys(names[i], given, required=())
        found["assets"] = dict(zip(names, terms, strict=True))
    return found


def _with_whole_names(
    changes: Mapping[str, Any], names: Collection[str]
) -> Iterator[tuple[str, Any]]:
    """A command line splits assets.BRK.B.spot at every dot."""
    for name, given in changes.items():
        is_part = any(each.startswith(f"{fields.folded(name)}.") for each in names)
        if is_part and fields.folded(name) not in names and isinstance(given, Mapping):
            yield from _with_whole_names({f"{name}.{k}": v for k, v in given.items()}, names)
        else:
            yield name, given


def _with_entries(stated: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    spellings = {fields.folded(key): key for key in stated}
    return dict(stated) | {spellings.get(fields.folded(k), k): v for k, v in changes.items()}
