"""A replay's answer: each trader's profits by start, and their parts."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from nnbsde.errors import InputError
from nnbsde.finance.terms.arrays import Array
from nnbsde.finance.terms.times import read_date

DEALS = {"upper": "sold", "lower": "bought"}
PARTS = {
    "inside": "gamma inside the band",
    "outside": "while outside the band",
    "gaps": "gaps",
    "costs": "costs",
}


@dataclass(frozen=True)
class Trader:
    """For n starts. Each profit is as of its trade's end, and is the sum of its four `parts`."""

    premium: float  # at which it dealt
    pnl: Array  # (n,)
    parts: dict[str, Array]  # each (n,)
    ends: list[date]
    is_extrapolated: np.ndarray  # (n,): whether that path left the range of training
    held: Array  # (n, m, assets): the hedge, at each of the replay's times
    running_pnl: Array  # (n, m): so far, with the trade at its fitted value

    def summary(self) -> dict[str, float]:
        """The profits' mean and quantiles, the share that are losses, and each part's mean."""
        worst, low, median, high, best = np.quantile(self.pnl, [0, 0.05, 0.5, 0.95, 1]).tolist()
        figures = {"premium": self.premium, "mean": float(self.pnl.mean()), "worst": worst}
        figures |= {"quantile_5": low, "median": median, "quantile_95": high, "best": best}
        means = {name: float(part.mean()) for name, part in self.parts.items()}
        return figures | {"losing": float((self.pnl < 0).mean())} | means


@dataclass(frozen=True)
class Replay:
    """One side's. `band` deals at its price, and `reference` at the centre of all bands."""

    side: str
    starts: list[date]
    band: Trader
    reference: Trader
    assets: list[str]
    times: Array  # (m,), in years since the start
    spots: Array  # (n, m, assets)
    notes: list[str]
    warnings: list[str]

    @property
    def pnl(self) -> Array:
        """(n,), of the band's trader."""
        return self.band.pnl

    @property
    def traders(self) -> dict[str, Trader]:
        return {"band": self.band, "reference": self.reference}

    def index_of(self, start: Any = None) -> int:
        """Of the start that is nearest to that date, or else of the worst."""
        if (day := read_date(start, "start")) is None:
            return int(self.pnl.argmin())
        if not self.starts[0] <= day <= self.band.ends[-1]:
            raise InputError(f"start: the starts run from {self.starts[0]} to {self.starts[-1]}")
        return int(np.argmin([abs((each - day).days) for each in self.starts]))
