"""What all figures share."""

import io
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

import matplotlib
import torch
from matplotlib.figure import Figure
from torch import Tensor

from nnbsde.errors import ExtrapolationWarning
from nnbsde.problem.check import start_states
from nnbsde.runtime.tensors import plain_tensors
from nnbsde.solution import Solution, record_of

SIDE_COLOURS = {"upper": "#c0392b", "lower": "#1f6fb2"}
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
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a script that the bundled font lacks
        figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    return buffer.getvalue()


def state_name(solution: Solution, index: int) -> str:
    names = solution.problem.state_names
    return names[index] if names else f"x{index}"


def states_around_start(solution: Solution, n: int) -> Tensor:
    """The initial state, (n, d)."""
    return start_states(solution.problem, n, record_of(solution).workers())


def typical_range(solution: Solution, index: int, n: int, tail: float = 0.02) -> Tensor:
    """n points across where coordinate `index` starts and usually goes."""
    visited = record_of(solution).samples[0][:, index]
    low, high = visited.quantile(visited.new_tensor([tail, 1 - tail])).tolist()
    start = float(states_around_start(solution, 1)[0, index])
    low, high = min(low, start), max(high, start)
    margin = 0.0 if high > low else 0.01 * (abs(low) or 1)
    return torch.linspace(low - margin, high + margin, n).to(visited)
