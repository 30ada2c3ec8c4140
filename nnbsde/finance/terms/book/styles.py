"""Whether an option is American or European, and how that is known."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from nnbsde.errors import FieldError
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.book.columns import by_word, key_of
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.spelling import unknown

STYLE_OF = by_word({"european": "european euro eur eu e", "american": "american amer a"})


class Style(NamedTuple):
    is_american: bool
    is_by_symbol: bool = False

    def __str__(self) -> str:
        name = "American" if self.is_american else "European"
        return name + " by symbol" * self.is_by_symbol


def read_style(word: Any, field: str) -> Style:
    if key_of(word) not in STYLE_OF:
        raise FieldError(field, f": {unknown('style', word, STYLE_OF.values())}")
    return Style(STYLE_OF[key_of(word)] == "american")


def gains_by_early_exercise(kind: str, maturity: float, asset: Asset, rates: RateCurve) -> bool:
    """A put's holder may want the strike's interest, and a call's the dividends."""

    def before(curve: RateCurve) -> Sequence[float]:
        return [curve.at(0.0), *(curve.at(end) for end, _ in curve.periods if end < maturity)]

    if kind not in ("call", "put"):
        return kind.startswith("digital")
    rates = asset.own_rates(rates)
    earned, lost = (asset.yields, rates) if kind == "call" else (rates, asset.yields)
    has_cash = kind == "call" and any(t <= maturity for t in asset.dividend_dates)
    return has_cash or max(before(earned)) > 0 or min(before(lost)) < 0
