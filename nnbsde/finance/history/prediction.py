"""The band in which the next window's figure lies with a stated chance, and how often it did."""

from typing import NamedTuple

import numpy as np

from nnbsde.finance.terms.arrays import Array

WINDOWS_A_HORIZON = 12  # how many windows end within the length of one
FEWEST_HORIZONS = 3  # that a history must span
_MOST_TRIALS = 250


class Trials(NamedTuple):
    """Bands (m, 2) from the past alone, for the windows (m,) that followed and do not overlap."""

    windows: np.ndarray
    bands: Array


def predicted(values: Array, coverage: float) -> Array | None:
    """[low, high] from the overlapping windows' `values`, on a scale where they are about normal.

    Their own quantiles would hold the next one too seldom, since few of them are independent. So
    those are moved out by as much as Student's prediction interval lies beyond a normal's.
    """
    from scipy.special import ndtri, stdtrit  # which other commands need not wait for

    known = values[np.isfinite(values)]
    if len(known) <= (FEWEST_HORIZONS - 1) * WINDOWS_A_HORIZON:
        return None
    level, n = (1 + coverage) / 2, _independent(values)
    further = stdtrit(n - 1, level) * ((n + 1) / (n - 1)) ** 0.5 - ndtri(level)
    return np.quantile(known, [1 - level, level]) + np.array([-1, 1]) * further * known.std()


def _independent(values: Array) -> float:
    """How many independent windows they are worth. A calm or a wild spell outlasts a window."""
    n = np.isfinite(values).sum() / WINDOWS_A_HORIZON + 1
    centred = np.nan_to_num(values - np.nanmean(values))
    lagged = centred[WINDOWS_A_HORIZON:] @ centred[:-WINDOWS_A_HORIZON]
    memory = max(lagged / max(centred @ centred, 1e-300), 0)
    return max(n * (1 - memory) / (1 + memory), FEWEST_HORIZONS)


def out_of_sample(values: Array, coverage: float) -> Trials:
    horizons = -(-len(values) // (WINDOWS_A_HORIZON * _MOST_TRIALS))
    windows = np.arange(len(values) - 1, WINDOWS_A_HORIZON, -horizons * WINDOWS_A_HORIZON)[::-1]
    found = {
        i: band
        for i in windows[np.isfinite(values[windows])]
        if (band := predicted(values[: i - WINDOWS_A_HORIZON + 1], coverage)) is not None
    }
    return Trials(np.array([*found], int), np.array([*found.values()]).reshape(-1, 2))
