"""The paper's figures, from the rows that the studies tabulate."""

from typing import Any

import torch
from matplotlib.figure import Figure

from nnbsde.plots.canvas import SIDE_COLOURS, drawing, panels, typical_range
from nnbsde.solution import Solution

Rows = list[dict[str, Any]]


def _grouped(rows: Rows, *keys: str) -> dict[tuple[Any, ...], Rows]:
    groups: dict[tuple[Any, ...], Rows] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def _column(rows: Rows, key: str) -> list[float]:
    return [row[key] for row in rows]


def _line_style(solver: str) -> dict[str, Any]:
    return {"linestyle": "--" if solver == "paper" else "-", "marker": "o", "markersize": 3}


@drawing
def convergence(rows: Rows, true_value: float | None) -> Figure:
    """The paper's scheme's two figures against paths, one line a number of steps."""
    figure, axes = panels(1, 2, sharey=True)
    titles = {
        "regression_value": "regression estimate",
        "policy_value": "policy value, with 95% intervals",
    }
    for axis, (key, title) in zip(axes[0], titles.items(), strict=True):
        for (solver, n_steps), group in _grouped(rows, "solver", "n_steps").items():
            if solver != "paper":
                axis.axhline(
                    group[0][key], color="black", linestyle="--", label=f"network ({solver})"
                )
                continue
            errors = (
                [1.96 * e for e in _column(group, "policy_stderr")]
                if key == "policy_value"
                else None
            )
            paths, label = _column(group, "n_paths"), f"{n_steps} steps"
            axis.errorbar(paths, _column(group, key), errors, marker="o", markersize=3, label=label)
        if true_value is not None:
            axis.axhline(true_value, color="red", linewidth=1, label="true value")
        axis.set_xscale("log", base=2)
        axis.xaxis.set_major_formatter("{x:,.0f}")
        axis.set(xlabel="paths", title=title)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    return figure


@drawing
def moneyness(rows: Rows) -> Figure:
    """Upper and lower prices, and the prices under constant correlations, against moneyness."""
    figure, axes = panels(1, 1)
    greys = iter(("0.2", "0.5", "0.75"))
    for (solver, side), group in _grouped(rows, "solver", "side").items():
        if solver == "constant":
            style = {"color": next(greys), "linewidth": 1, "label": side}
        else:
            style = _line_style(solver) | {
                "color": SIDE_COLOURS[side],
                "label": f"{side}, {solver}",
            }
        axes[0, 0].plot(_column(group, "moneyness"), _column(group, "value"), **style)
    axes[0, 0].set(xlabel="moneyness, S1 - S2", ylabel="price")
    axes[0, 0].legend(fontsize=8)
    return figure


@drawing
def correlation_range(rows: Rows) -> Figure:
    """Both prices, and the range between them, against the width of the correlation band."""
    figure, axes = panels(1, 2)
    groups = _grouped(rows, "solver", "side")
    for (solver, side), group in groups.items():
        widths, prices = _column(group, "band_width"), _column(group, "value")
        style = _line_style(solver)
        axes[0, 0].plot(
            widths, prices, color=SIDE_COLOURS[side], label=f"{side}, {solver}", **style
        )
        if side == "upper" and (solver, "lower") in groups:
            lower = _column(groups[solver, "lower"], "value")
            gaps = [high - low for high, low in zip(prices, lower, strict=True)]
            axes[0, 1].plot(widths, gaps, color="black", label=solver, **style)
    for axis, label in zip(axes[0], ("price", "upper minus lower"), strict=True):
        axis.set(xlabel="width of the correlation band", ylabel=label)
        axis.legend(fontsize=8)
    return figure


@drawing
def lq_control(solution: Solution, rows: Rows) -> Figure:
    """The control over time and state, and its coefficients beside the Riccati solution's."""
    figure, axes = panels(1, 3)
    x, dates = typical_range(solution, 0, 41), solution.times
    surface = torch.stack([solution.control(t, x[:, None])[:, 0] for t in dates], 1)
    filled = axes[0, 0].contourf(dates, x.cpu(), surface.cpu(), 20, cmap="coolwarm")
    figure.colorbar(filled, ax=axes[0, 0])
    axes[0, 0].set(title="learned control", xlabel="time", ylabel="x")
    for axis, name in zip(axes[0, 1:], "AB", strict=True):
        for (solver,), group in _grouped(rows, "solver").items():
            axis.plot(_column(group, "t"), _column(group, name), ".", markersize=4, label=solver)
        exact = _column(group, f"{name}_exact")
        axis.plot(_column(group, "t"), exact, color="black", linewidth=1, label="Riccati")
        axis.set(title=f"{name}(t) in a = A x + B", xlabel="time")
    axes[0, 1].legend()
    return figure
