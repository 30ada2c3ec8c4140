"""A convergence study's errors, with the line of each fitted order."""

import numpy as np
from matplotlib.figure import Figure

from nnbsde.plots.canvas import SIDE_COLOURS, drawing, panels
from nnbsde.simulation.estimate import Estimate

_SIZES = {"n_steps": "dates", "n_paths": "training paths"}
_STAND_INS = {"n_steps": "change to the next size", "n_paths": "deviation among seeds"}


@drawing
def convergence_plot(
    name: str,
    has_true_value: bool,
    errors: dict[str, dict[int, float]],
    orders: dict[str, Estimate],
) -> Figure:
    figure, axes = panels(1, len(errors))
    for axis, (key, own) in zip(axes[0], errors.items(), strict=True):
        sizes, values, order = np.array([*own]), np.array([*own.values()]).clip(1e-30), orders[key]
        line = sizes**-order.value * np.exp(np.log(values * sizes**order.value).mean())
        axis.loglog(sizes, values, "o", color=SIDE_COLOURS["lower"])
        axis.loglog(
            sizes, line, color="0.45", label=f"order {order.value:.2f} ± {order.stderr:.2f}"
        )
        axis.set_xticks(sizes, [f"{n:,}" for n in sizes])
        axis.set_xticks([], minor=True)
        label = "root mean square error" if has_true_value else _STAND_INS[key]
        axis.set(xlabel=_SIZES[key], ylabel=label, title=name.replace("_", " "))
        axis.legend()
    return figure
