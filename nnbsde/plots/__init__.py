"""Figures. Each function returns a matplotlib figure and opens no window."""

from nnbsde.plots.changes import scenario_map, waterfall
from nnbsde.plots.controls import control_surface
from nnbsde.plots.diagnostics import state_distribution, training_losses
from nnbsde.plots.history import realised_bands, replay_results
from nnbsde.plots.options import option_hedge
from nnbsde.plots.paths import policy_paths
from nnbsde.plots.prices import delta_curve, hedge_pnl, price_curve

__all__ = [
    "control_surface",
    "delta_curve",
    "hedge_pnl",
    "option_hedge",
    "policy_paths",
    "price_curve",
    "realised_bands",
    "replay_results",
    "scenario_map",
    "state_distribution",
    "training_losses",
    "waterfall",
]
