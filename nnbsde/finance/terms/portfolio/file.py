"""Reads a portfolio's file, with its market's and with any changes, and says where a fault lies."""

from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from nnbsde.errors import InputError
from nnbsde.finance.terms import fields
from nnbsde.finance.terms.contract_file import read_in_market
from nnbsde.finance.terms.files.paths import located
from nnbsde.finance.terms.files.yaml_file import read_yaml
from nnbsde.finance.terms.market_file import read_keys
from nnbsde.finance.terms.portfolio.reader import PORTFOLIO_KEYS

_CHANGEABLE = ("market", "assets", "rate", "correlation")
_Made = TypeVar("_Made")


def read_portfolio_file(
    path: str | PathLike[str], make: Callable[..., _Made], changes: Mapping[str, Any]
) -> _Made:
    """Call `make`, which takes the arguments of `read_portfolio`, with a YAML file's keys."""
    path = Path(path).expanduser()
    changes = fields.mapping(fields.plain_values(changes), "a portfolio's changes", _CHANGEABLE)
    stated, document = read_keys(path, PORTFOLIO_KEYS)
    if not stated.keys() & {"trades", "book"}:
        raise InputError(f"{path}: trades is missing; add it")
    if "trades" in stated:
        stated["trades"] = _located(stated["trades"], path.parent)
    return read_in_market(path, stated, document, changes, lambda keys: make(**keys))


def is_portfolio_file(path: str | PathLike[str]) -> bool:
    contents = read_yaml(Path(path).expanduser()).contents
    return isinstance(contents, Mapping) and "trades" in map(fields.keyword, contents)


def _located(value: Any, folder: Path) -> Any:
    """With the paths of a table, of contracts and of their books counted from `folder`."""
    if isinstance(value, list):
        return [_located(each, folder) if isinstance(each, Mapping) else each for each in value]
    if not isinstance(value, Mapping):
        return fields.plain_values(located(value, folder))
    paths = (key for key in value if fields.keyword(key) in ("file", "contract", "book"))
    return dict(value) | {key: _located(value[key], folder) for key in paths}
