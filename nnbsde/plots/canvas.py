"""What all figures share."""

import io
import math
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

import matplotlib
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter
from torch import Tensor

from nnbsde.errors import ExtrapolationWarning
from nnbsde.finance.desk.states import state_names
from nnbsde.finance.model.market import Market
from nnbsde.plots.calendar import levels_of
from nnbsde.problem.check import start_states
from nnbsde.problem.constraints import within_bounds
from nnbsde.problem.states import made_whole
from nnbsde.runtime.tensors import plain_tensors
from nnbsde.solution import Solution, record_of

SIDE_COLOURS = {"upper": "#c0392b", "lower": "#1f6fb2"}
_FROM_THOUSANDS = 1e3, 1e12  # larger numbers would take a panel's width
_REACH_FOR_LEVELS = 0.04  # of the range, so that a level does not lie on the frame
_Arguments = ParamSpec("_Arguments")
_STYLE: Any = {
    "text.parse_math": False,  # a name with dollar signs stays a name
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
}


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self)


class _Amounts(ScalarFormatter):
    """Ticks with thousands separators, where matplotlib would show a power of ten."""

    def format_ticks(self, values: list[float]) -> list[str]:
        if not _FROM_THOUSANDS[0] <= max(map(abs, values), default=0) < _FROM_THOUSANDS[1]:
            return super().format_ticks(values)
        return [f"{value:z,.12g}" for value in values]


def drawing(draw: Callable[_Arguments, Figure]) -> Callable[_Arguments, Figure]:
    """Draw in the house style. Figures choose their own ranges, so they need no range warning."""

    @wraps(draw)
    @plain_tensors
    def styled(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> Figure:
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
            warnings.simplefilter("ignore", ExtrapolationWarning)
            return draw(*arguments, **options)

    return styled


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    """A figure and its axes (rows, columns)."""
    size = max(5.5, min(4.2 * columns, 12)), 3.2 * rows
    figure = Picture(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for axis in axes.flat:
        for each in (axis.xaxis, axis.yaxis):
            each.set_major_formatter(_Amounts(useOffset=False))
    return figure, axes


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a script that the bundled font lacks
        figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    return buffer.getvalue()


def state_name(solution: Solution, index: int) -> str:
    return state_names(solution.problem)[index]


def states_around_start(solution: Solution, n: int) -> Tensor:
    """The initial state, (n, d)."""
    return start_states(solution.problem, n, record_of(solution).workers())


def nearest_possible(solution: Solution, x: Tensor) -> Tensor:
    """Made-up states (n, d), whole where they must be, and within any bounds."""
    return within_bounds(solution.problem, made_whole(solution.problem, x))


def typical_range(solution: Solution, index: int, n: int, tail: float = 0.02) -> Tensor:
    """n points across where coordinate `index` starts and usually goes, and any level near."""
    record = record_of(solution)
    visited = record.samples[0][:, index]
    low, high = visited.quantile(visited.new_tensor([tail, 1 - tail])).tolist()
    start = float(states_around_start(solution, 1)[0, index])
    low, high = min(low, start), max(high, start)
    if isinstance(market := solution.problem, Market) and index < market.n_assets:
        # Paths that end early leave no trace beyond the level, but today's spot may still go there.
        deviation = market.assets[index].variance(0, market.horizon, 1) ** 0.5
        high = max(high, min(start * math.exp(deviation / 2), float(record.high[:, index].max())))
        low = min(low, max(start / math.exp(deviation / 2), float(record.low[:, index].min())))
    reach = _REACH_FOR_LEVELS * (high - low)
    for trigger in levels_of(solution.problem, index):
        if record.low[:, index].min() - reach < trigger.level < record.high[:, index].max() + reach:
            low, high = min(low, trigger.level - reach), max(high, trigger.level + reach)
    margin = 0.0 if high > low else 0.01 * (abs(low) or 1)
    return torch.linspace(low - margin, high + margin, n).to(visited)
