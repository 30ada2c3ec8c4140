"""How training went, and where the state goes."""

from matplotlib.figure import Figure

from nnbsde.evaluation.distribution import QUANTILES, state_quantiles
from nnbsde.plots.calendar import time_axis
from nnbsde.plots.canvas import SIDE_COLOURS, drawing, panels, state_name
from nnbsde.solution import Solution, record_of


@drawing
def training_losses(*solutions: Solution) -> Figure:
    """Train and held-out loss at each date, and the training curve of the fit at the horizon."""
    figure, axes = panels(1, 2)
    by_date, first_fit = axes[0]
    for solution in solutions:
        side, fits = solution.result.side, record_of(solution).policy.fits
        colour, dates = SIDE_COLOURS[side], range(len(fits))
        trained = [fit.losses.curve[-1] for fit in fits]
        by_date.plot(dates, trained, color=colour, label=f"{side}, train")
        held_out = [fit.losses.held_out for fit in fits]
        by_date.plot(dates, held_out, ".", color=colour, markersize=3, label=f"{side}, held out")
        first_fit.plot(fits[-1].losses.curve, color=colour)
    by_date.set(xlabel="date (0 is today)", ylabel="mean squared residual", title="each date's fit")
    first_fit.set(xlabel="round of training", title="the fit next to the horizon")
    for axis in axes[0]:
        if any(max(line.get_ydata()) > 0 for line in axis.lines):
            axis.set_yscale("log")
            axis.yaxis.set_major_formatter("{x:.0e}")
            axis.minorticks_off()  # laying them out would take most of the figure's time
    figure.legend(*by_date.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


@drawing
def state_distribution(solution: Solution, coordinate: int = 0, n_paths: int = 20_000) -> Figure:
    """Quantile fans of one coordinate over time, with the control at rest and under the policy."""
    figure, axes = panels(1, 2, sharey=True)
    fans = state_quantiles(
        record_of(solution).policy, record_of(solution).workers(), coordinate, n_paths
    )
    for axis, (title, fan) in zip(axes[0], fans.items(), strict=True):
        for i in range(len(QUANTILES) // 2):
            label = f"{QUANTILES[i]:.0%} to {QUANTILES[-1 - i]:.0%}"
            axis.fill_between(
                solution.times, fan[i], fan[-1 - i], color="C0", alpha=0.15 * (i + 1), label=label
            )
        axis.plot(solution.times, fan[len(QUANTILES) // 2], color="black", label="median")
        axis.set_title(title)
        time_axis(axis, solution.problem)
    axes[0, 0].set_ylabel(state_name(solution, coordinate))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure
