"""Where in time and spot each side's reserve is earned."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from matplotlib.figure import Figure

from nnbsde.finance.desk.reserve import Reserve
from nnbsde.finance.desk.sides import QUOTES
from nnbsde.finance.model.contract import Contract
from nnbsde.finance.terms.grid_driver import Array
from nnbsde.plots.calendar import levels_over_time, time_axis
from nnbsde.plots.canvas import SIDE_COLOURS, drawing, panels

_TIME_CELLS, _SPOT_CELLS = 24, 32
_TAIL = 0.005  # of the reserve, on either side; it is counted in the outermost cells


@drawing
def reserve_map(contract: Contract, reserves: Sequence[Reserve]) -> Figure:
    """One row a side: the reserve by time and each of the first spots, and its running sum."""
    n_mapped = reserves[0].spots.shape[2]
    figure, axes = panels(len(reserves), n_mapped + 1)
    for row, reserve in zip(axes, reserves, strict=True):
        colour, earned = SIDE_COLOURS[reserve.side], reserve.earned
        edges = [_spot_edges(reserves, i) for i in range(n_mapped)]
        dates, maps = zip(*(_cells(reserve, i, each) for i, each in enumerate(edges)), strict=True)
        # The root shows the small amounts that are spread wide, beside the few large ones.
        norm = PowerNorm(0.5, 0, max(np.max(maps), 1e-30))
        colours = LinearSegmentedColormap.from_list("", ["white", colour, "black"])
        for i, axis in enumerate(row[:-1]):
            mesh = axis.pcolormesh(dates[i], edges[i], maps[i], norm=norm, cmap=colours)
            axis.set(title=f"{QUOTES[reserve.side]}: in each cell", ylabel=contract.state_names[i])
            time_axis(axis, contract)
            levels_over_time(axis, contract, i)
        figure.colorbar(mesh, ax=row[:-1], shrink=0.8)
        row[-1].plot(reserve.times, np.append(0, earned.sum(1).cumsum()), color=colour)
        row[-1].set(title=f"{QUOTES[reserve.side]}: up to each date")
        time_axis(row[-1], contract)
    return figure


def _spot_edges(reserves: Sequence[Reserve], index: int) -> Array:
    spots = np.concatenate([each.spots[..., index].ravel() for each in reserves])
    weights = np.concatenate([each.earned.ravel() for each in reserves])
    order = spots.argsort()
    shares = (abs(weights[order]) + 1e-30).cumsum()
    low, high = np.interp([_TAIL, 1 - _TAIL], shares / shares[-1], spots[order])
    return np.linspace(0.99 * low, 1.01 * high, _SPOT_CELLS + 1)


def _cells(reserve: Reserve, index: int, edges: Array) -> tuple[Array, Array]:
    """The dates between the cells, and their amounts (spots, dates). A step is spread evenly."""
    spots = reserve.spots[..., index].clip(edges[0], edges[-1])
    steps = zip(spots, reserve.earned, strict=True)
    by_step = [np.histogram(x, edges, weights=earned)[0] for x, earned in steps]
    running = np.pad(np.cumsum(by_step, 0), ((1, 0), (0, 0)))
    dates = np.linspace(0, reserve.times[-1], _TIME_CELLS + 1)
    return dates, np.diff([np.interp(dates, reserve.times, each) for each in running.T]).clip(0)
