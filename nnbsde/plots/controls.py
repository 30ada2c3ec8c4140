"""Control surfaces: where in time and state the policy switches."""

from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from nnbsde.finance.model.market import Market
from nnbsde.plots.canvas import drawing, panels, state_name, states_around_start, typical_range
from nnbsde.solution import Solution, record_of

_POINTS = 96
_MOST_DATES = 64
_MOST_CONTROLS = 3


@drawing
def control_surface(solution: Solution) -> Figure:
    """Up to three controls over time and one coordinate and, below, over two coordinates.

    The other coordinates stay at their start. For a market, colours fade where the choice
    hardly changes the value.
    """
    problem = solution.problem
    low, high = problem.controls.low, problem.controls.high
    shown = (high > low).nonzero()[:_MOST_CONTROLS, 0].tolist() or [0]
    market = isinstance(problem, Market)
    n_moving = problem.n_assets if isinstance(problem, Market) else len(_start(solution, 1)[0])
    figure, axes = panels(min(n_moving, 2), len(shown))
    dates = solution.times[:-1]
    dates = dates[:: -(-len(dates) // _MOST_DATES)]
    for column, control in enumerate(shown):
        along = control if control < n_moving else 0
        levels, x = typical_range(solution, along, _POINTS), _start(solution, _POINTS)
        x[:, along] = levels
        slices = [_choice(solution, t, x, control) for t in dates]
        values, opacity = (torch.stack(part, 1) for part in zip(*slices, strict=True))
        ends = (low[control], high[control]) if market else (values.min(), values.max())
        style = {"vmin": float(ends[0]), "vmax": float(ends[1]), "cmap": "coolwarm"}
        edges = [*dates, problem.horizon]
        mesh = _paint(axes[0, column], edges, _edges(levels), values, opacity, style)
        name = problem.control_names[control] if problem.control_names else f"control {control}"
        axes[0, column].set(title=name, xlabel="time", ylabel=state_name(solution, along))
        figure.colorbar(mesh, ax=axes[:, column], shrink=0.8)
        if n_moving > 1:
            first, second = (typical_range(solution, i, _POINTS // 2) for i in (0, 1))
            x, t = _start(solution, len(first) * len(second)), problem.horizon / 2
            x[:, [1, 0]] = torch.cartesian_prod(second, first)
            values, opacity = (p.view(len(second), -1) for p in _choice(solution, t, x, control))
            _paint(axes[1, column], _edges(first), _edges(second), values, opacity, style)
            labels = {"xlabel": state_name(solution, 0), "ylabel": state_name(solution, 1)}
            axes[1, column].set(title=f"at time {t:.3g}", **labels)
    return figure


def _start(solution: Solution, n: int) -> Tensor:
    """The initial state (n, d), with any running statistics at their usual level."""
    x, problem = states_around_start(solution, n), solution.problem
    if isinstance(problem, Market):
        usual = record_of(solution).samples[0].median(0).values
        x[:, problem.n_assets :] = usual[problem.n_assets :]
    return x


def _choice(solution: Solution, t: float, x: Tensor, control: int) -> tuple[Tensor, Tensor]:
    """One control's values (n,), and how much the choice matters, from 0 to 1."""
    policy, problem = record_of(solution).policy, solution.problem
    index = policy.nearest(t)
    fit, (t, end) = policy.fits[index], policy.times[index : index + 2]
    a = policy(t, x)
    if not isinstance(problem, Market):
        return a[:, control], torch.ones_like(a[:, 0])
    rivals = problem.controls_at(t).landmarks().to(a)
    losses = fit.advantage(
        t, end - t, x.repeat(len(rivals), 1), rivals.repeat_interleave(len(x), 0)
    )
    stake = (-policy.task.sign * losses).view(len(rivals), -1).amax(0)
    return a[:, control], (stake / (0.05 * stake.max())).nan_to_num(1.0).clamp(0.05, 1)


def _edges(levels: Tensor) -> list[float]:
    half = float(levels[1] - levels[0]) / 2
    return [*(levels - half).tolist(), float(levels[-1]) + half]


def _paint(axis: Any, xs: Any, ys: Any, values: Tensor, opacity: Tensor, style: Any) -> Any:
    return axis.pcolormesh(xs, ys, values.cpu().numpy(), alpha=opacity.cpu().numpy(), **style)
