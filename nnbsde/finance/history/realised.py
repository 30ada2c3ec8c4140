"""Realised volatility and correlation over windows of calendar days."""

import numpy as np

from nnbsde.finance.terms.arrays import Array
from nnbsde.finance.terms.prices.series import Series
from nnbsde.finance.terms.times import DAYS_A_YEAR

FEWEST_RETURNS = 4  # in a window


def volatility(series: Series, ends: Array, length: float) -> Array:
    """(m,), over the windows of that `length` which have these `ends` (m,); NaN where unknown.

    A price that stands still for a whole window is stale, and tells nothing.
    """
    returns = np.diff(np.log(series.close))
    squares, days = _sums(series.days, [returns**2, np.diff(series.days)], ends, length)
    return np.sqrt(np.where(squares > 0, squares, np.nan) / days * DAYS_A_YEAR)


def correlation(one: Series, other: Series, ends: Array, length: float) -> Array:
    """Likewise, from the dates on which both have a price."""
    days, *rows = np.intersect1d(one.days, other.days, assume_unique=True, return_indices=True)
    x, y = (np.diff(np.log(s.close[own])) for s, own in zip((one, other), rows, strict=True))
    cross, first, second = _sums(days, [x * y, x * x, y * y], ends, length)
    with np.errstate(invalid="ignore", divide="ignore"):
        return (cross / np.sqrt(first * second)).clip(-1, 1)


def _sums(days: Array, terms: list[Array], ends: Array, length: float) -> Array:
    """(terms, m), from the last price before each window to its own last. A window that the prices
    do not span, or that has too few, gives NaN."""
    if len(days) <= FEWEST_RETURNS:
        return np.full((len(terms), len(ends)), np.nan)
    totals = np.pad(np.cumsum(terms, 1), ((0, 0), (1, 0)))
    first, last = np.searchsorted(days, [ends - length, ends], side="right") - 1
    is_known = (first >= 0) & (last - first >= FEWEST_RETURNS) & (ends <= days[-1] + length / 10)
    return np.where(is_known, totals[:, last] - totals[:, first], np.nan)
