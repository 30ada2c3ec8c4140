"""Estimates each name's band of volatility, and each pair's of correlation."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from itertools import combinations
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from nnbsde.errors import FieldError, InputError
from nnbsde.finance.history import realised
from nnbsde.finance.history.market_text import write_market
from nnbsde.finance.history.prediction import (
    FEWEST_HORIZONS,
    WINDOWS_A_HORIZON,
    Trials,
    out_of_sample,
    predicted,
)
from nnbsde.finance.terms import numbers
from nnbsde.finance.terms.arrays import Array
from nnbsde.finance.terms.correlation import (
    MOST_ASSETS_WITH_UNCERTAIN_CORRELATION,
    read_correlation,
)
from nnbsde.finance.terms.fields import tidy
from nnbsde.finance.terms.prices.reader import read_prices, warn_of
from nnbsde.finance.terms.prices.series import Series, day
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.times import DAYS_A_YEAR, span_of
from nnbsde.spelling import listed

_COVERAGES = 0.5, 0.999
_DIGITS = 3  # a tenth of a point
_NEARLY_ONE = 1 - 1e-9
_FAR_ABOVE = 1.25
_UNLIKELY = 0.01  # a band that held so seldom by chance alone warns


@dataclass(frozen=True)
class Band:
    """Out of sample, it `held` in so many of its `trials`. `realised` (m,) is by `Bands.ends`."""

    low: float
    high: float
    held: int
    trials: int
    realised: Array
    earlier: Trials


@dataclass(frozen=True)
class Bands:
    """What `bands` returns. `market` holds a market file's keys, for `Contract(market=...)`."""

    volatility: dict[str, Band]
    correlation: dict[tuple[str, str], Band]
    market: dict[str, Any]
    horizon: str
    coverage: float
    ends: Array  # (m,): of the windows, as ordinals of their dates
    notes: list[str]  # on how it was made
    warnings: list[str]

    def labelled(self) -> dict[str, Band]:
        """All bands, by names such as "volatility ACME"."""
        pairs = {f"correlation {a}, {b}": band for (a, b), band in self.correlation.items()}
        return {f"volatility {name}": band for name, band in self.volatility.items()} | pairs

    def save(self, path: str | PathLike[str]) -> None:
        """Write the market file. One that exists is replaced only if it is as this wrote it."""
        held = [f"{k}: held in {b.held} of {b.trials}" for k, b in self.labelled().items()]
        doubts = [f"warning: {text}" for text in self.warnings]
        write_market(Path(path).expanduser(), self.market, self.notes + doubts, held)


def bands(
    prices: Any,
    *,
    horizon: Any = "3M",
    coverage: Any = 0.9,
    assets: Any = None,
    first: Any = None,
    last: Any = None,
    rate: Any = None,
    adjusted: bool = True,
) -> Bands:
    """Bands that hold the next `horizon`'s realised figures, each with the chance `coverage`.

    `prices` is a file, a DataFrame or a list of them; see docs/desk/history.md. Only its dates from
    `first` to `last` count. `rate` goes into the market as it is.
    """
    length, chance = span_of(horizon, "horizon") * DAYS_A_YEAR, _coverage(coverage)
    if rate is not None:
        rate = numbers.as_percent(Reading(None).rate(rate, "rate", "a rate"))
    history = read_prices(prices, assets, first, last, adjusted)
    series, words = history.series, tidy(horizon)
    _require_enough(series, length, words)
    oldest, newest = min(s.days[0] for s in series), max(s.days[-1] for s in series)
    ends = np.arange(newest, oldest + length - 1e-6, -length / WINDOWS_A_HORIZON)[::-1]

    def band(values: Array, to_normal: Callable[..., Any], back: Any, what: str) -> Band:
        normal = to_normal(values)
        if (found := predicted(normal, chance)) is None:
            raise InputError(
                f"{what} for under {FEWEST_HORIZONS} times the horizon of {words}; give a longer "
                "history or a shorter horizon, or leave a name out with assets"
            )
        windows, earlier = out_of_sample(normal, chance)
        holds = (earlier[:, 0] <= normal[windows]) & (normal[windows] <= earlier[:, 1])
        low, high = back(found).round(_DIGITS).tolist()
        trials = Trials(windows, back(earlier))
        return Band(low, high, int(holds.sum()), len(holds), values, trials)

    volatility = {
        s.name: band(realised.volatility(s, ends, length), np.log, np.exp, f"{s.name} moves")
        for s in series
    }
    correlation = {
        (a.name, b.name): band(
            realised.correlation(a, b, ends, length),
            lambda values: np.arctanh(values * _NEARLY_ONE),
            np.tanh,
            f"{a.name} and {b.name} share dates",
        )
        for a, b in combinations(series, 2)
    }
    notes = [
        f"made by nnbsde bands from {history.source}, {day(oldest)} to {day(newest)}",
        f"each band alone holds the realised figure of the next {words} with a chance of "
        + numbers.as_percent(chance),
        *history.notes,
        f"prices do not show {'the rate or ' * (rate is None)}the dividends; add any by hand",
    ]
    market = _market(series, volatility, correlation, day(newest), rate)
    found = Bands(volatility, correlation, market, words, chance, ends, notes, [])
    found.warnings.extend(_doubts(found, series))
    warn_of(found.warnings, 2)
    return found


def _coverage(stated: Any) -> float:
    if not _COVERAGES[0] <= (chance := numbers.fraction(stated, "coverage", 1)) <= _COVERAGES[1]:
        least, most = map(numbers.as_percent, _COVERAGES)
        raise FieldError("coverage", f" must lie from {least} to {most}, not {tidy(stated)}")
    return chance


def _require_enough(series: list[Series], length: float, horizon: str) -> None:
    if len(series) > (most := MOST_ASSETS_WITH_UNCERTAIN_CORRELATION):
        raise InputError(f"{len(series)} names are over the limit of {most}; choose with assets")
    for each in series:
        if length < (least := (realised.FEWEST_RETURNS + 1) * each.spacing):
            raise FieldError(
                "horizon",
                f": {horizon} holds too few of {each.name}'s prices; take {least + 1:.0f}d or more",
            )


def _market(
    series: list[Series],
    volatility: dict[str, Band],
    correlation: dict[tuple[str, str], Band],
    today: date,
    rate: str | None,
) -> dict[str, Any]:
    assets = {
        s.name: {
            "spot": float(f"{s.plain[-1]:.8g}"),
            "volatility": [numbers.as_percent(end) for end in (band.low, band.high)],
        }
        for s, band in zip(series, volatility.values(), strict=True)
    }
    pairs: dict[str, dict[str, list[float]]] = {}
    for (one, other), band in correlation.items():
        pairs.setdefault(one, {})[other] = [band.low, band.high]
    try:
        read_correlation(pairs, list(assets))
    except FieldError:
        raise InputError(
            "no valid matrix lies within the pairs' bands, as their histories cover different "
            "dates; keep to those that all share with first and last, or raise the coverage"
        ) from None
    keys = {"valuation_date": str(today), "rate": rate, "assets": assets, "correlation": pairs}
    return {key: value for key, value in keys.items() if value}


def _doubts(found: Bands, series: list[Series]) -> list[str]:
    from scipy.special import bdtr

    chance, every, newest = found.coverage, found.labelled(), found.ends[-1]
    shortest = min(np.isfinite(band.realised).sum() for band in every.values())
    n, needed = int(shortest // WINDOWS_A_HORIZON + 1), round(1 / (1 - chance))
    kinds = {
        "out of sample, a band held far less often than stated": [
            f"{name} ({band.held} of {band.trials})"
            for name, band in every.items()
            if bdtr(band.held, band.trials, chance) < _UNLIKELY / len(every)
        ],
        f"the last {found.horizon} lay outside the band, and such spells tend to last": [
            f"{name} ({band.realised[-1]:.1%})"
            for name, band in found.volatility.items()
            if abs(band.realised[-1] - band.realised[-1].clip(band.low, band.high)) > 10**-_DIGITS
        ],
        "so few calm and wild spells are known that the band reaches far above them all": [
            f"{name} ({band.high:.0%} against {highest:.0%})"
            for name, band in found.volatility.items()
            if band.high > _FAR_ABOVE * (highest := np.nanmax(band.realised))
        ],
        "a spot is older than the valuation date": [
            f"{s.name} ({day(s.days[-1])})" for s in series if newest - s.days[-1] > s.longest_pause
        ],
    }
    doubts = [text for each in series for text in each.doubts()]
    doubts += [f"{kind}: {listed(names)}" for kind, names in kinds.items() if names]
    if n < needed:
        doubts.append(
            f"a coverage of {numbers.as_percent(chance)} takes about {needed} horizons to show, "
            f"and the history has {n}; so the bands are wide, and may still hold less often"
        )
    return doubts
