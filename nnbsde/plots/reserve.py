"""Where in time and spot one side's reserve is earned."""

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from matplotlib.figure import Figure

from nnbsde.finance.desk.reserve import Reserve
from nnbsde.finance.desk.sides import QUOTES
from nnbsde.finance.model.contract import Contract
from nnbsde.finance.terms.arrays import Array
from nnbsde.plots.calendar import levels_over_time, time_axis
from nnbsde.plots.canvas import SIDE_COLOURS, drawing, panels

_TIME_CELLS, _SPOT_CELLS = 24, 32
_TAIL = 0.005  # of the reserve, on either side; it is counted in the outermost cells


@drawing
def reserve_map(contract: Contract, reserve: Reserve) -> Figure:
    """The whole reserve by time and each of the first spots, and its running sum."""
    n_mapped, colour, quote = (
        reserve.spots.shape[2],
        SIDE_COLOURS[reserve.side],
        QUOTES[reserve.side],
    )
    figure, ((*axes, last),) = panels(1, n_mapped + 1)
    dates = np.linspace(0, reserve.times[-1], _TIME_CELLS + 1)
    edges = [_spot_edges(reserve, i) for i in range(n_mapped)]
    maps = [_cells(reserve, i, dates, each) for i, each in enumerate(edges)]
    # The root shows the small amounts that are spread wide, beside the few large ones.
    norm = PowerNorm(0.5, 0, max(np.max(maps), 1e-30))
    colours = LinearSegmentedColormap.from_list("", ["white", colour, "black"])
    for i, axis in enumerate(axes):
        mesh = axis.pcolormesh(dates, edges[i], maps[i], norm=norm, cmap=colours)
        axis.set(title=f"{quote}: in each cell", ylabel=contract.state_names[i])
        time_axis(axis, contract)
        levels_over_time(axis, contract, i)
    figure.colorbar(mesh, ax=axes)
    last.plot(reserve.times, np.append(0, reserve.earned.sum(1).cumsum()), color=colour)
    last.set(title=f"{quote}: up to each date")
    time_axis(last, contract)
    return figure


def _spot_edges(reserve: Reserve, index: int) -> Array:
    order = (spots := reserve.spots[..., index].ravel()).argsort()
    shares = (abs(reserve.earned.ravel()[order]) + 1e-30).cumsum()
    low, high = np.interp([_TAIL, 1 - _TAIL], shares / shares[-1], spots[order])
    return np.linspace(0.99 * low, 1.01 * high, _SPOT_CELLS + 1)


def _cells(reserve: Reserve, index: int, dates: Array, edges: Array) -> Array:
    """The amounts (spots, dates) between those. A step's is spread evenly over its time."""
    spots = reserve.spots[..., index].clip(edges[0], edges[-1])
    steps = zip(spots, reserve.earned, strict=True)
    by_step = [np.histogram(x, edges, weights=earned)[0] for x, earned in steps]
    running = np.pad(np.cumsum(by_step, 0), ((1, 0), (0, 0)))
    return np.diff([np.interp(dates, reserve.times, each) for each in running.T]).clip(0)
