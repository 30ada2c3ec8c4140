"""Joins a trade to the market that it shares with others."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nnbsde.errors import FieldError, InputError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.assets import asset_index, asset_keys, asset_names
from nnbsde.finance.terms.correlation import correlation_among
from nnbsde.finance.terms.files.paths import located, located_under
from nnbsde.finance.terms.files.yaml_file import Document, read_yaml

FILE_FORMAT = 1  # of contracts and of markets
MARKET_KEYS = ("valuation_date", "rate", "assets", "correlation", "history")


def read_keys(path: Path, keys: Sequence[str]) -> tuple[dict[str, Any], Document]:
    """A contract's or a market's file, with the files that it names counted from its folder."""
    document = read_yaml(path)
    stated = fields.mapping(document.contents, str(path), [*keys, "format"])
    version = numbers.number(stated.pop("format", FILE_FORMAT), f"{path}: format")
    if version != FILE_FORMAT:
        raise InputError(
            f"{path} has format {version:g}, but this nnbsde reads format {FILE_FORMAT}; "
            "upgrade nnbsde"
        )
    for key in stated.keys() & {"book", "quotes", "market", "history"}:
        stated[key] = fields.plain_values(located(stated[key], path.parent))
    if "assets" in stated:
        surfaces = None, "volatility", "surface"
        stated["assets"] = located_under(stated["assets"], path.parent, surfaces)
    return stated, document


def read_market(market: Any) -> tuple[dict[str, Any], Document | None]:
    """From a file's path, or from a mapping of the same keys."""
    if isinstance(market := fields.plain_values(market), Mapping):
        return fields.mapping(market, "market", MARKET_KEYS, ["assets"]), None
    if not isinstance(market, str):
        raise FieldError("market", " must be the path of a YAML file")
    stated, document = read_keys(Path(market).expanduser(), MARKET_KEYS)
    return fields.mapping(stated, market, MARKET_KEYS, ["assets"]), document


def in_market(trade: Mapping[str, Any], market: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of both, on the assets that the trade lists, or else on all."""
    own = {key: value for key, value in trade.items() if key != "market" and value is not None}
    listed = own.pop("assets", None)
    if isinstance(listed, Mapping):
        raise FieldError(
            "market",
            " and the trade both give the assets' terms; in the trade, only list their names, "
            f"as in assets: [{', '.join(map(str, listed))}]",
        )
    for key in sorted(own.keys() & market.keys()):
        raise FieldError("market", f" and the trade both give {key}; keep one")
    names, terms = asset_names(market["assets"]), list(market["assets"].values())
    chosen = _chosen(listed, names)
    for i in chosen:
        if "start" in asset_keys(names[i], terms[i]):
            raise FieldError(
                f"assets.{names[i]}.start",
                f" is a trade's own; move it there, as start: {{{names[i]}: ...}}",
            )
    shared = dict(market) | {"assets": {names[i]: terms[i] for i in chosen}}
    if "correlation" in market:
        shared["correlation"] = correlation_among(market["correlation"], names, chosen)
    return own | shared


def _chosen(listed: Any, names: list[str]) -> list[int]:
    if listed is None:
        return list(range(len(names)))
    known, field = {fields.folded(name): name for name in names}, "market"
    listed = listed if isinstance(listed, list | tuple) else [listed]
    chosen = [asset_index(name, known, field) for name in listed]
    if not chosen or len(set(chosen)) < len(chosen):
        raise FieldError(field, ": under the trade's assets, list one or more, and each once")
    return chosen
