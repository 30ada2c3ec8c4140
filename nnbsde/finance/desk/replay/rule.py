"""When a hedger trades, and what that costs."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nnbsde.errors import FieldError
from nnbsde.finance.terms import numbers
from nnbsde.finance.terms.contract import Terms
from nnbsde.finance.terms.fields import tidy
from nnbsde.finance.terms.times import span_of

_LARGEST_PLAIN_COST, _LARGEST_COST = 0.02, 0.1
_EARLY = 1e-6  # of an interval, by which rounding may leave its end short


@dataclass(frozen=True)
class TradingRule:
    cost: float  # as a share of what is traded
    interval: float | None  # years
    band: list[float]  # by how many units each asset's holding may be off
    words: str

    def period(self, t: float) -> float:
        """Each asset may trade once in each."""
        return t if self.interval is None else math.floor(t / self.interval + _EARLY)

    def is_off(self, held: Tensor, wanted: Tensor) -> Tensor:
        """(n, assets)."""
        return (held - wanted).abs() > torch.tensor(self.band).to(held)


def read_rule(cost: Any, rebalance: Any, delta_band: Any, terms: Terms) -> TradingRule:
    share = numbers.fraction(cost, "cost", _LARGEST_PLAIN_COST, "a share of what is traded")
    if not 0 <= share <= _LARGEST_COST:
        most = numbers.as_percent(_LARGEST_COST)
        raise FieldError("cost", f" must lie from 0 to {most}, as in 5bp, not {tidy(cost)}")
    width = 0 if delta_band is None else numbers.written(delta_band, "delta_band").value
    if width < 0:
        raise FieldError("delta_band", " must not be negative")
    notional = terms.settlement.notional
    words = "on every row" if rebalance is None else f"every {tidy(rebalance)}"
    words += f" where delta has moved by over {tidy(delta_band)}" * (width > 0)
    return TradingRule(
        share,
        None if rebalance is None else span_of(rebalance, "rebalance"),
        [width * (notional / asset.start if notional else 1) for asset in terms.assets],
        f"rebalanced {words}, at {f'a cost of {share * 1e4:g}bp' if share else 'no cost'}",
    )
