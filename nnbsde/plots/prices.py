"""Prices, deltas and hedging results."""

from collections.abc import Callable

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from nnbsde.finance.desk.backtest import HEDGES, SCENARIOS, Backtest
from nnbsde.finance.desk.sides import QUOTES
from nnbsde.finance.model.market import Market
from nnbsde.plots.calendar import levels_across
from nnbsde.plots.canvas import (
    SIDE_COLOURS,
    drawing,
    nearest_possible,
    panels,
    state_name,
    states_around_start,
    typical_range,
)
from nnbsde.solution import Solution, record_of


@drawing
def price_curve(*solutions: Solution) -> Figure:
    """Today's learned value against each of the first three coordinates, one line a solution."""
    return _curves(solutions, "value", lambda solution, x, i: solution.value(0, x))


@drawing
def delta_curve(*solutions: Solution) -> Figure:
    """Today's derivative in each of the first three coordinates, against that coordinate."""
    return _curves(solutions, "delta", lambda solution, x, i: solution.gradient(0, x)[:, i])


def _curves(
    solutions: tuple[Solution, ...], label: str, measure: Callable[[Solution, Tensor, int], Tensor]
) -> Figure:
    first, record = solutions[0], record_of(solutions[0])
    problem, start = first.problem, states_around_start(first, 101)
    n_moving = problem.n_assets if isinstance(problem, Market) else start.shape[1]
    figure, axes = panels(1, min(n_moving, 3))
    for i, axis in enumerate(axes[0]):
        x, spot = start.clone(), float(start[0, i])
        usual = typical_range(first, i, 2, tail=0.1).clamp(record.low[0, i], record.high[0, i])
        x[:, i] = torch.linspace(min(float(usual[0]), spot), max(float(usual[1]), spot), len(x))
        x = nearest_possible(first, x)
        for solution in solutions:
            side, curve = solution.result.side, measure(solution, x, i)
            name = QUOTES[side] if isinstance(problem, Market) else side
            axis.plot(x[:, i].cpu(), curve.cpu(), color=SIDE_COLOURS[side], label=name)
        levels_across(axis, problem, i)
        axis.axvline(spot, color="0.6", linewidth=0.8, linestyle=":")
        axis.set(xlabel=state_name(first, i), ylabel=label)
    axes[0, 0].legend()
    return figure


@drawing
def hedge_pnl(backtest: Backtest) -> Figure:
    """The distribution of each hedge's profit and loss, one panel a scenario."""
    figure, axes = panels(1, len(SCENARIOS), sharex=True)
    pooled = torch.cat([pnl for hedge in HEDGES for pnl in backtest.pnl[hedge].values()]).cpu()
    low, high = np.quantile(pooled, [0.002, 0.998])
    margin = 0.02 * (high - low) or 1e-6
    bins = np.linspace(low - margin, high + margin, 70)
    for axis, scenario in zip(axes[0], SCENARIOS, strict=True):
        for hedge, colour in zip(HEDGES, (SIDE_COLOURS[backtest.side], "0.45"), strict=True):
            pnl = backtest.pnl[hedge][scenario].cpu().numpy().clip(low, high)
            axis.hist(
                pnl, bins, histtype="stepfilled", color=colour, alpha=0.6, label=HEDGES[hedge]
            )
        axis.axvline(0, color="black", linewidth=0.8)
        axis.set(title=SCENARIOS[scenario], xlabel="profit and loss", yticks=[])
        axis.locator_params(axis="x", nbins=4)  # room for long amounts
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure
