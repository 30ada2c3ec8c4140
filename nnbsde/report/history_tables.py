"""The tables of estimated bands, and of a replay."""

import math
from collections.abc import Sequence

from nnbsde.amounts import amount, decimals_for
from nnbsde.finance.desk.replay.trader import DEALS, PARTS, Replay
from nnbsde.finance.desk.sides import QUOTES
from nnbsde.finance.history.estimate import Bands
from nnbsde.report.tables import Table

_WORST_STARTS = 5
_SPREAD = {
    **{"worst": "worst", "quantile_5": "5% quantile", "median": "median"},
    **{"quantile_95": "95% quantile", "best": "best"},
}


def bands_table(bands: Bands) -> Table:
    rows = []
    for i, (name, band) in enumerate(bands.labelled().items()):
        figures = band.low, band.high, band.realised[-1]
        style = ".1%" if i < len(bands.volatility) else ".2f"
        held = f"{band.held} of {band.trials} ({band.held / max(band.trials, 1):.0%})"
        cells = (format(each, style) if math.isfinite(each) else "" for each in figures)
        rows.append([name, *cells, held if band.trials else "too short to tell"])
    return Table(["", "low", "high", f"last {bands.horizon}", "held out of sample"], rows)


def profit_table(replays: Sequence[Replay]) -> Table:
    """A column for each side and trader."""
    places, is_one, columns = _places(replays), len(replays[0].starts) == 1, {}
    for replay in replays:
        deal = DEALS[replay.side]
        for name, trader in replay.traders.items():
            figures = trader.summary()
            labels = {"premium": "price", "mean": "profit" if is_one else "mean profit"}
            labels |= {key: f"  {label}" for key, label in PARTS.items()}
            labels |= {} if is_one else _SPREAD
            cells = {label: amount(figures[key], places) for key, label in labels.items()}
            last = (
                {"ended": str(trader.ends[0])} if is_one else {"losses": f"{figures['losing']:.0%}"}
            )
            columns[f"{deal} at {QUOTES[replay.side] if name == 'band' else name}"] = cells | last
    rows = [[label, *(own[label] for own in columns.values())] for label in cells | last]
    return Table(["", *columns], rows)


def worst_starts_table(replay: Replay) -> Table:
    """Each trader's own worst, with the other's profit there."""
    places, rows = _places([replay]), []
    for name, other in ("band", replay.reference), ("reference", replay.band):
        trader = replay.traders[name]
        for i in trader.pnl.argsort()[:_WORST_STARTS]:
            figures = trader.pnl[i], *(part[i] for part in trader.parts.values()), other.pnl[i]
            label = f"{name} {replay.starts[i]}{' *' * bool(trader.is_extrapolated[i])}"
            rows.append([label, str(trader.ends[i]), *(amount(each, places) for each in figures)])
    corner = f"{'seller' if replay.side == 'upper' else 'buyer'}'s worst starts"
    is_marked = any(row[0].endswith("*") for row in rows)
    rows += [["* extrapolated", *[""] * (len(PARTS) + 3)]] * is_marked
    return Table([corner, "ended", "profit", *PARTS, "the other trader"], rows)


def _places(replays: Sequence[Replay]) -> int:
    traders = (trader for each in replays for trader in each.traders.values())
    return decimals_for(*(x for t in traders for x in (t.premium, abs(t.pnl).mean())), figures=4)
