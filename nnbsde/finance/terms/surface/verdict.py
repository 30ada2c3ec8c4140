"""Whether a surface has enough quotes, fits them, and reaches as far as the trade does."""

from collections.abc import Mapping, Sequence

import numpy as np

from nnbsde.errors import FieldError
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.book.entry import line_of
from nnbsde.finance.terms.quotes.landmarks import Landmark
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.surface.local import Surface
from nnbsde.finance.terms.surface.points import FARTHEST, Expiry, Point

_FEWEST_STRIKES = 3  # which give a smile its level, its skew and its curvature
_MISSED, _FAR_OFF = 0.0025, 0.01  # of volatility, beyond a quote's bid or ask
_FAR_OFF_ONE_IN = 5  # if more are, the fault is not in single rows
_STALE_ONE_IN = 10  # every chain has some rows that are
_MOST_NAMED = 10
_SLIGHTLY_LATER, _MUCH_SOONER = 1.05, 0.25  # than the last expiry, and the first
_LIKELY = 0.1  # a landmark's weight at about two deviations


def require_enough(
    expiries: Sequence[Expiry], points: Sequence[Point], asset: Asset, field: str
) -> None:
    def is_a_smile(expiry: Expiry) -> bool:
        strikes = {point.strike for point in expiry.points}
        money = sorted([asset.spot, expiry.forward])
        return (
            len(strikes) >= _FEWEST_STRIKES and min(strikes) < money[1] and money[0] < max(strikes)
        )

    if any(map(is_a_smile, expiries)):
        return
    strikes = sorted({point.strike for point in points})
    has = f"{len(strikes)} from {strikes[0]:.6g} to {strikes[-1]:.6g}" if strikes else "none"
    raise FieldError(
        field,
        f" is too sparse: some expiry needs {_FEWEST_STRIKES} strikes near the spot of "
        f"{asset.spot:.6g}, with one on each side, and it has {has}. Add strikes, check the "
        "units and valuation_date, or give a band such as [20%, 30%]",
    )


def judge_fit(
    surface: Surface, expiries: Sequence[Expiry], n_read: int, name: str, reading: Reading
) -> None:
    """Names the quotes that it misses, the worst first, and refuses a surface with many."""
    field, points = f"assets.{name}.volatility.surface", [p for e in expiries for p in e.points]
    errors = np.concatenate([smile.errors for smile in surface.smiles])
    missed = [i for i in np.argsort(-abs(errors), kind="stable") if abs(errors[i]) > _MISSED]
    named = [f"{line_of(points[i].where)} by {100 * errors[i]:+.2f}" for i in missed]
    worst = ", ".join(named[:3])
    if (n_far := int((abs(errors) > _FAR_OFF).sum())) * _FAR_OFF_ONE_IN > len(points):
        raise FieldError(
            field,
            f" is far from any that is free of arbitrage: the nearest misses {n_far} of its "
            f"{len(points)} volatilities by over a point, such as {worst}. Check the units, the "
            "spot and the dividends, and that total variance grows with the expiry",
        )
    reading.note(f"{name}'s surface misses these quotes, in volatility points", named, _MOST_NAMED)
    is_chain = any(point.bid < point.ask for point in points)
    if len(missed) > is_chain * len(points) // _STALE_ONE_IN:
        reading.doubt(
            "surface",
            f"{field}: no smooth surface that is free of arbitrage fits {len(missed)} of its "
            f"{len(points):,} volatilities. In points, it misses {worst}. Check them.",
        )
    if n_read > len(points):
        reading.notes.append(
            f"{name}'s surface leaves out {n_read - len(points):,} of {n_read:,} volatilities, "
            f"such as those over {FARTHEST:g} deviations from the forward"
        )


def doubt_reach(
    asset: Asset, landmarks: Mapping[float, list[Landmark]], maturity: float, reading: Reading
) -> None:
    """Beyond its quotes a surface is only an extrapolation."""
    assert asset.surface
    field, smiles = f"assets.{asset.name}.volatility.surface", asset.surface.smiles
    first, last = smiles[0].expiry, smiles[-1].expiry
    if len(smiles) == 1 or not _MUCH_SOONER * first <= maturity <= _SLIGHTLY_LATER * last:
        reach = " to ".join(map(reading.moment, dict.fromkeys([first, last])))
        reading.doubt(
            "surface",
            f"{field} has expiries only for {reach}, so its volatilities at other times are "
            "extrapolated. Add expiries, or widen the band.",
        )
    for t, own in landmarks.items():
        strikes = next((each for each in smiles if each.expiry >= t), smiles[-1]).strikes
        for level in (each.level for each in own if each.level and each.weight > _LIKELY):
            if not strikes[0] <= level <= strikes[-1]:
                reading.doubt(
                    "level",
                    f"{field}: the trade's level {level:g} lies beyond its strikes, where the "
                    "volatility is extrapolated. Add strikes, or widen the band.",
                )
