"""Reads a file of scenarios, each a few shocks to the market."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations, product
from pathlib import Path
from typing import Any, NamedTuple

from nnbsde.errors import FieldError, InputError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.assets import asset_index
from nnbsde.finance.terms.contract_file import placed
from nnbsde.finance.terms.market import MarketData
from nnbsde.finance.terms.market_file import read_keys
from nnbsde.finance.terms.surface.shifts import key_expiries, shifted_at

MOST_SCENARIOS = 200  # each may need a solve
_BY_ASSET = "spots", "volatility", "dividend"
_SHOCKS = (*_BY_ASSET, "correlation", "rate")
_LARGEST_PLAIN = 1.0  # without a percent sign, a larger move was more likely meant as points
_EXAMPLE = "crash: {spots: -20%, volatility: +10%}"


class Scenario(NamedTuple):
    """`shocks` are by what they move, such as "spots" or "spots ACME". `family` is the name that
    all the combinations of one entry's lists share."""

    name: str
    family: str
    shocks: dict[str, float]


def read_scenarios(source: Any, assets: Sequence[str]) -> list[Scenario]:
    """From a file's path, or from a mapping like the file's `scenarios`."""
    if isinstance(source := fields.plain_values(source), Mapping):
        return _scenarios(source, assets)
    if not isinstance(source, str):
        raise InputError(f"scenarios must be a file's path, or a mapping such as {{{_EXAMPLE}}}")
    stated, document = read_keys(Path(source).expanduser(), ["scenarios"])
    try:
        return _scenarios(stated.get("scenarios"), assets)
    except InputError as error:
        raise InputError(placed(error, source, document)) from None


def shock_words(what: str, size: float) -> str:
    if what == "correlation":
        return f"{size:+z.10g}"
    unit = "%" if what.startswith("spots") else " point" + "s" * (abs(size) != 0.01)
    return f"{100 * size:+z.10g}{unit}"


def shocked(market: MarketData, shocks: Mapping[str, float], last_date: float) -> MarketData:
    """A band is cut off at a volatility of zero, and at a correlation of one."""
    for i, asset in enumerate(market.assets):
        spot, volatility, dividend = (
            shocks.get(f"{key} {asset.name}", shocks.get(key, 0.0)) for key in _BY_ASSET
        )
        if asset.surface and volatility:
            shifts = dict.fromkeys(key_expiries(asset.surface, last_date), volatility)
            market = market.with_asset(i, surface=shifted_at(asset, market.rates, shifts))
        elif volatility:
            bands = market.with_volatility_shift(i, volatility).assets[i].periods
            periods = tuple((end, max(low, 0.0), max(high, 0.0)) for end, low, high in bands)
            market = market.with_asset(i, periods=periods)
        market = market.with_spot(i, asset.spot * (1 + spot)).with_yield_shift(i, dividend)
    pairs = list(combinations(range(len(market.assets)), 2))
    market = market.with_correlation_shift(shocks.get("correlation", 0.0), pairs)
    for ends in (market.correlation.low, market.correlation.high):
        ends.clip(-1, 1, out=ends)
    return market.with_rate_shift(shocks.get("rate", 0.0))


def _scenarios(stated: Any, assets: Sequence[str]) -> list[Scenario]:
    if not isinstance(stated, Mapping) or not stated:
        raise FieldError("scenarios", f" must map names to shocks, as in {_EXAMPLE}")
    found: list[Scenario] = []
    for key, entry in stated.items():
        family = fields.tidy(key)
        choices = _choices(entry, f"scenarios.{family}", assets)
        if len(found) + math.prod(map(len, choices.values())) > MOST_SCENARIOS:
            raise FieldError("scenarios", f": they come to more than the limit of {MOST_SCENARIOS}")
        varied = [what for what, sizes in choices.items() if len(sizes) > 1]
        for sizes in product(*choices.values()):
            shocks = dict(zip(choices, sizes, strict=True))
            words = (f"{what} {shock_words(what, shocks[what])}" for what in varied)
            found.append(Scenario(", ".join([family, *words]), family, shocks))
    return found


def _choices(entry: Any, field: str, assets: Sequence[str]) -> dict[str, list[float]]:
    """Each shock's one size, or its list of them."""
    known, found = {fields.folded(name): name for name in assets}, {}
    for key, stated in fields.mapping(entry, field, _SHOCKS).items():
        where = f"{field}.{key}"
        if key not in _BY_ASSET or not isinstance(stated, Mapping):
            found[key] = _sizes(stated, key, where)
            continue
        for name, own in stated.items():
            is_default = fields.folded(name) == "default" and "default" not in known
            what = key if is_default else f"{key} {assets[asset_index(name, known, where)]}"
            found[what] = _sizes(own, key, f"{where}.{name}")
    return found


def _sizes(stated: Any, key: str, field: str) -> list[float]:
    found = []
    for each in stated if isinstance(stated, list) and stated else [stated]:
        found.append(size := numbers.fraction(each, field, _LARGEST_PLAIN, "a move"))
        is_unsigned = isinstance(each, str) and size > 0 and not fields.tidy(each).startswith("+")
        if key == "spots" and is_unsigned:
            raise FieldError(
                field,
                f": {fields.tidy(each)} is ambiguous; write {shock_words(key, size)} for a rise, "
                f"or {shock_words(key, size - 1)} for a move to that share of the spot",
            )
        if key == "spots" and size <= -1:
            raise FieldError(field, ": a spot must stay above zero; write a fall of under 100%")
    return list(dict.fromkeys(found))
