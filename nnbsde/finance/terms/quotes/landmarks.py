"""The dates and the levels of one asset at which a trade's payments jump or bend."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nnbsde.finance.terms.arrays import Array
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.formula.program import Formula
from nnbsde.finance.terms.formula.values import Evaluator
from nnbsde.finance.terms.script.script import Script

_POINTS, _REACH = 2001, 3.0  # standard deviations on either side of the spot
_SHARP = 10  # times the curvature a few points away
_APART = 4  # points; one kink shows at two of them, and one jump at three
_WATCHED_ON = (0.25, 0.5, 0.75, 1.0)  # shares of the life, which stand for any time


class Landmark(NamedTuple):
    level: float | None  # None for a date on which payments bend at no one level
    weight: float  # 1 for the sharpest level of a formula, if it is at the money


def landmarks(
    script: Script, assets: Sequence[Asset], maturity: float, is_watched: bool, index: int
) -> dict[float, list[Landmark]]:
    """By date. `is_watched` says that the payoff may be taken before maturity."""
    asset, found = assets[index], defaultdict[float, list[Landmark]](list)
    deviation = max(math.sqrt(asset.variance(0, maturity, 1)), 0.01)
    factors = np.exp(np.linspace(-_REACH, _REACH, _POINTS) * deviation)
    state, spots = _scan(script, assets, index, factors), asset.spot * factors
    any_time = tuple(share * maturity for share in _WATCHED_ON)

    dates_of: dict[Formula, set[float]] = defaultdict(set)
    dates_of[script.payoff].update(any_time if is_watched else [maturity])
    events = (each for each in script.events if not each.field.startswith("assets."))
    for event in [*events, *script.calls.values()]:
        for formula in filter(None, (event.when, event.pay)):
            dates_of[formula].update(event.dates)
        for t in event.dates if event.sets else ():
            found[t].append(Landmark(None, 0.0))
    for level in script.watched:
        dates_of[level.reached].update(filter(level.window.holds, any_time))
    for formula, dates in dates_of.items():
        lines = np.broadcast_to(state(formula), state.columns[index].shape)
        own = [Landmark(_roundest(spots[i - 1], spots[i + 1]), w) for i, w in _kinks(lines)]
        for t in dates if np.ptp(np.nan_to_num(lines), axis=1).any() else ():
            found[t] += own or [Landmark(None, 0.0)]
    return dict(found) or {maturity: []}


def _roundest(low: float, high: float) -> float:
    """The number between the two that has the fewest digits, which is likely the one typed."""
    rounded = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 17))
    return next(each for each in rounded if low <= each <= high)


def _scan(script: Script, assets: Sequence[Asset], index: int, factors: Array) -> Evaluator:
    """States (4, points): the asset moves alone or with all prices, before or after any touch."""
    still = np.ones_like(factors)
    own, others = np.array([factors] * 4), np.array([still, factors] * 2)
    columns = [asset.spot * (own if i == index else others) for i, asset in enumerate(assets)]
    kinds = {"price": others, "number": still}
    for variable in script.variables:
        is_flag = variable.kind == "flag"
        touched = np.array([[variable.today]] * 2 + [[1.0]] * 2) * still
        columns.append(touched if is_flag else variable.today * kinds[variable.kind])
    return Evaluator(columns)


def _kinks(lines: Array) -> list[tuple[int, float]]:
    """The points at which any of the `lines` (m, points) jumps or bends, with their weights."""
    lines = np.nan_to_num(lines, posinf=0, neginf=0)
    bends = np.pad(abs(np.diff(lines, 2)).max(0), 1)
    around = np.maximum(np.roll(bends, _APART), np.roll(bends, -_APART))
    bends[bends <= _SHARP * around + 1e-9 * abs(lines).max()] = 0
    # A jump looks larger than a kink by as much as the points are close, so a root evens them out.
    weights = (bends / max(bends.max(), 1e-300)) ** 0.25
    weights *= np.exp(-(np.linspace(-_REACH, _REACH, _POINTS) ** 2) / 2)
    found = []
    while weights.any():
        found.append((peak := int(weights.argmax()), float(weights[peak])))
        weights[max(peak - _APART, 0) : peak + _APART] = 0
    return found
