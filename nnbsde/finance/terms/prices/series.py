"""One name's past prices, and what in them looks like a fault of the file."""

import math
from datetime import date
from typing import NamedTuple

import numpy as np

from nnbsde.finance.terms.arrays import Array
from nnbsde.spelling import listed

LONGEST_CLOSURE = 7  # days; no run of holidays is longer
_ROWS_IN_A_GAP = 4  # in a history that is weekly or coarser
# A 2-for-1 split or more, with the day's own move; and how near a move must be to 3-for-2.
_LEAST_SPLIT, _NEAR_A_SPLIT = 1.85, 0.03


class Series(NamedTuple):
    """The arrays are (n,), oldest first. Where a row has no low or high, it is the close."""

    name: str
    days: Array  # each date's ordinal, less the time until that date's last row
    close: Array
    low: Array
    high: Array
    plain: Array  # the close before any adjustment

    def between(self, first: date | None, last: date | None) -> "Series":
        after, until = first.toordinal() - 1 if first else 0, (last or date.max).toordinal()
        kept = (self.days > after) & (self.days <= until)
        return Series(self.name, *(column[kept] for column in self[1:]))

    @property
    def spacing(self) -> float:
        """The mean number of days between two rows."""
        return float(self.days[-1] - self.days[0]) / max(len(self.days) - 1, 1)

    @property
    def longest_pause(self) -> float:
        """The most days between two rows that leave nothing out."""
        return max(LONGEST_CLOSURE, _ROWS_IN_A_GAP * float(np.median(np.diff(self.days))))

    def doubts(self) -> list[str]:
        ratios, found = self.close[1:] / self.close[:-1], []
        sizes = np.maximum(ratios, 1 / ratios)
        splits = (sizes > _LEAST_SPLIT) | (abs(sizes / 1.5 - 1) < _NEAR_A_SPLIT)
        if moves := [f"{ratios[i] - 1:+.0%} on {day(self.days[i + 1])}" for i in _where(splits)]:
            found.append(
                f"{self.name} moves by {listed(moves, 3)}, which looks like an unadjusted split; "
                "it is taken as a true move, so give adjusted closes if it was not"
            )
        pauses = _where(np.diff(self.days) > self.longest_pause)
        if gaps := [f"{day(self.days[i])} and {day(self.days[i + 1])}" for i in pauses]:
            found.append(f"{self.name} has no prices between {listed(gaps, 3)}; each is one move")
        return found


def day(ordinal: float) -> date:
    return date.fromordinal(math.ceil(ordinal))


def _where(holds: np.ndarray) -> list[int]:
    return np.flatnonzero(holds).tolist()
