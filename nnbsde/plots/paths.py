"""Paths of the state and the control under the learned policy."""

import math
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from nnbsde.plots.calendar import levels_over_time, time_axis
from nnbsde.plots.canvas import drawing, panels, state_name
from nnbsde.problem.base import control_name
from nnbsde.solution import Solution

_MOST_COLUMNS = 3
_LINES = 8  # single paths; more would hide the band
_BAND = 0.05, 0.95


@drawing
def policy_paths(solution: Solution, n_paths: int = 1000, *, seed: int = 1) -> Figure:
    """Up to three coordinates of the state over time and, below, up to three controls.

    Each panel shows a few of `n_paths` paths, with the median and the middle 90% of those alive.
    """
    paths, problem = solution.simulate(n_paths, seed=seed), solution.problem
    states = paths.states.where(paths.is_alive[..., None], torch.nan)
    rows = [[(state_name(solution, i), states[..., i]) for i in range(states.shape[2])]]
    if free := problem.controls.free.tolist():
        rows.append([(control_name(problem, i), paths.controls[..., i]) for i in free])
    n_columns = min(max(map(len, rows)), _MOST_COLUMNS)
    figure, axes = panels(len(rows), n_columns)
    for row, shown in zip(axes, rows, strict=True):
        for axis, (name, values) in zip(row, shown, strict=False):
            _fan(axis, paths.times[: values.shape[1]].cpu(), values.cpu())
            axis.set_title(name)
            time_axis(axis, problem)
        for axis in row[len(shown) :]:
            axis.remove()
    for coordinate, axis in enumerate(axes[0, : len(rows[0])]):
        levels_over_time(axis, problem, coordinate)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def _fan(axis: Any, times: Tensor, values: Tensor) -> None:
    """`values` are (paths, dates), and NaN where a path has ended."""
    low, median, high = values.nanquantile(values.new_tensor([_BAND[0], 0.5, _BAND[1]]), dim=0)
    axis.fill_between(times, low, high, color="C0", alpha=0.2, label="middle 90%")
    lines = axis.plot(times, values[:_LINES].T.numpy(), color="C0", linewidth=0.6)
    lines[0].set_label("single paths")
    axis.plot(times, median, color="black", label="median")
    # A control that is really constant would otherwise have its last digits blown up.
    bottom, top = axis.get_ylim()
    if math.isfinite(centre := (bottom + top) / 2) and top - bottom < 0.1 * abs(centre):
        axis.set_ylim(centre - 0.05 * abs(centre), centre + 0.05 * abs(centre))
