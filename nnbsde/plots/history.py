"""Realised volatility against its band, and a hedge's profits on history."""

from typing import Any

import numpy as np
from matplotlib import dates as calendar
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from nnbsde.errors import InputError
from nnbsde.finance.desk.replay.trader import DEALS, Replay
from nnbsde.finance.desk.sides import QUOTES
from nnbsde.finance.history.estimate import Band, Bands
from nnbsde.finance.terms.prices.series import day
from nnbsde.finance.terms.times import DAYS_A_YEAR
from nnbsde.plots.canvas import SIDE_COLOURS, drawing, panels

_MOST_PAIRS, _MOST_LINES, _COLUMNS = 6, 6, 3
_GREY = "0.45"


@drawing
def realised_bands(bands: Bands) -> Figure:
    """Each realised volatility with today's band, and with the bands that the past alone gave.

    Correlations follow, for up to four names.
    """
    has_pairs = len(bands.correlation) <= _MOST_PAIRS
    shown = [*bands.labelled().items()][: None if has_pairs else len(bands.volatility)]
    columns = min(len(shown), _COLUMNS)
    figure, axes = panels(-(-len(shown) // columns), columns)
    days = np.array([day(each) for each in bands.ends])
    for i, axis in enumerate(axes.flat):
        if i >= len(shown):
            axis.remove()
            continue
        _band(axis, days, shown[i][1])
        axis.set_title(f"{shown[i][0]}, over {bands.horizon}")
        if i < len(bands.volatility):
            axis.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def _band(axis: Any, days: np.ndarray, band: Band) -> None:
    windows, earlier = band.earlier
    axis.plot(days, band.realised, color="black", linewidth=0.8, label="realised")
    axis.axhspan(band.low, band.high, color=SIDE_COLOURS["lower"], alpha=0.15, label="today's band")
    for ends, label in zip(earlier.T, ("the band known before each window", None), strict=True):
        axis.step(days[windows], ends, color=SIDE_COLOURS["lower"], linewidth=0.8, label=label)
    values = band.realised[windows]
    missed = (values < earlier[:, 0]) | (values > earlier[:, 1])
    style = {"color": SIDE_COLOURS["upper"], "markersize": 3.5, "label": "outside that"}
    axis.plot(days[windows][missed], values[missed], "o", **style)
    # The first bands rest on very few windows, and are wide enough to flatten all else.
    low, high = min(np.nanmin(band.realised), band.low), max(np.nanmax(band.realised), band.high)
    margin = 0.05 * (high - low) or 0.01
    axis.set_ylim(low - margin, high + margin)
    _dated(axis)


@drawing
def replay_results(*replays: Replay, start: Any = None) -> Figure:
    """For each side, both traders' profits over all starts, and then one start's path and hedge.

    That is the `start` nearest to a date, or else the side's worst.
    """
    if not replays or not all(isinstance(each, Replay) for each in replays):
        raise InputError("replay_results takes one or more answers of nnbsde.replay")
    has_many = len(replays[0].starts) > 1
    figure, axes = panels(3 + 2 * has_many, len(replays))
    figure.set_size_inches(6 * len(replays), 2.3 * len(axes))
    for column, replay in zip(axes.T, replays, strict=True):
        if has_many:
            _profits(column[0], column[1], replay)
        _one_start(column[-3:], replay, replay.index_of(start))
    return figure


def _styles(replay: Replay) -> list[dict[str, str]]:
    deal = DEALS[replay.side]
    own = {"color": SIDE_COLOURS[replay.side], "label": f"{deal} at the {QUOTES[replay.side]}"}
    return [own, {"color": _GREY, "label": f"{deal} at the reference"}]


def _profits(spread: Any, by_start: Any, replay: Replay) -> None:
    bins = np.histogram_bin_edges([replay.band.pnl, replay.reference.pnl], 50)
    for trader, style in zip(replay.traders.values(), _styles(replay), strict=True):
        spread.hist(trader.pnl, bins, histtype="stepfilled", alpha=0.6, **style)
        by_start.plot(replay.starts, trader.pnl, ".", markersize=3.5, **style)
    spread.axvline(0, color="black", linewidth=0.8)
    spread.set(xlabel="profit", ylabel="starts", title="profit of all starts")
    spread.legend(frameon=True, edgecolor="white")
    by_start.axhline(0, color="black", linewidth=0.8)
    by_start.set(ylabel="profit", title="profit by the date of the start")
    _dated(by_start)


def _one_start(axes: Any, replay: Replay, index: int) -> None:
    path, hedge, profit = axes
    first, traders = replay.starts[index], replay.traders.values()
    is_held = np.any([trader.held[index].any(1) for trader in traders], 0)
    count = max(np.flatnonzero(is_held), default=len(is_held)) + 2
    days = calendar.date2num(first) + replay.times[:count] * DAYS_A_YEAR
    spots = replay.spots[index, :count]
    for i, name in enumerate(replay.assets[:_MOST_LINES]):
        (line,) = path.plot(days, 100 * spots[:, i] / spots[0, i], linewidth=1, label=f" {name}")
        for trader, dashes in zip(traders, "-:", strict=True):
            cash = trader.held[index, :count, i] * spots[:, i]
            hedge.plot(days, cash, dashes, color=line.get_color(), linewidth=1)
    for trader, style in zip(traders, _styles(replay), strict=True):
        profit.plot(days, trader.running_pnl[index, :count], linewidth=1.2, **style)
    path.set(title=f"the start of {first}", ylabel="spot, in % of the first")
    path.legend(ncols=3, frameon=True, edgecolor="white")
    hedge.set(title="the hedge, with the reference's dotted", ylabel="cash in each asset")
    profit.set(title="profit so far, with the trade at its fitted value", ylabel="profit")
    profit.axhline(0, color="black", linewidth=0.8)
    profit.legend()
    for axis in axes:
        _dated(axis)


def _dated(axis: Any) -> None:
    locator = calendar.AutoDateLocator(minticks=3, maxticks=7)
    axis.xaxis.set_major_locator(locator)
    axis.xaxis.set_major_formatter(calendar.ConciseDateFormatter(locator))
