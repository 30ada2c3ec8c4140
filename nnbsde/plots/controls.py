"""Control surfaces: where in time and state the policy switches."""

from typing import Any

import torch
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter
from torch import Tensor

from nnbsde.evaluation.value_jet import is_alive
from nnbsde.finance.model.market import Market
from nnbsde.plots.calendar import levels_across, levels_over_time, moment, time_axis
from nnbsde.plots.canvas import (
    drawing,
    nearest_possible,
    panels,
    state_name,
    states_around_start,
    typical_range,
)
from nnbsde.problem.base import ControlProblem, control_name
from nnbsde.problem.mixins import WithImpulses
from nnbsde.problem.structure import structure_of
from nnbsde.simulation.grid import thinned, time_grid
from nnbsde.solution import Solution, record_of

_POINTS = 96
_USUAL_DATES, _MOST_DATES = 56, 128
_MOST_CONTROLS = 3
_TYPICAL_STATES = 128
# A fit's Hessian is off by a few percent of its larger values. A choice that matters less than that
# may be the fit's noise, and costs next to nothing if it is wrong.
_SLIGHT_REGRET, _LARGER_REGRETS = 0.05, 0.9
_INDIFFERENT = "#ececec"
_CALM_TO_WILD = LinearSegmentedColormap.from_list("", ["#5b9bd5", "#a07cb8", "#e8705a"])  # no grey


@drawing
def control_surface(solution: Solution) -> Figure:
    """Up to three controls over time and one coordinate and, below, over two coordinates.

    The other coordinates stay at their start. For a market, the map is grey where the choice
    hardly changes the value.
    """
    problem = solution.problem
    low, high = problem.controls.low, problem.controls.high
    shown = (high > low).nonzero()[:_MOST_CONTROLS, 0].tolist() or [0]
    market = isinstance(problem, Market)
    n_moving = problem.n_assets if isinstance(problem, Market) else len(_start(solution, 1)[0])
    figure, axes = panels(min(n_moving, 2), len(shown))
    even = time_grid(problem, _USUAL_DATES, grading=1)
    dates = (thinned(solution.times, even) if market else solution.times)[:-1]
    dates = dates[:: -(-len(dates) // (_MOST_DATES if market else _USUAL_DATES))]
    colours = _CALM_TO_WILD if market else "coolwarm"
    for column, control in enumerate(shown):
        along = control if control < n_moving else 0
        levels, x = typical_range(solution, along, _POINTS), _start(solution, _POINTS)
        x[:, along] = levels
        values = torch.stack([_choice(solution, t, x, control) for t in dates], 1)
        ends = (low[control], high[control]) if market else values.nan_to_num().aminmax()
        style = {"vmin": float(ends[0]), "vmax": float(ends[1]), "cmap": colours}
        mesh = _paint(axes[0, column], [*dates, problem.horizon], _edges(levels), values, style)
        title = (
            "impulse, where one is made"
            if _has_only_impulses(problem)
            else control_name(problem, control)
        )
        axes[0, column].set(title=title, ylabel=state_name(solution, along))
        time_axis(axes[0, column], problem)
        levels_over_time(axes[0, column], problem, along)
        percent = (
            FuncFormatter(lambda v, _: f"{100 * v:.3g}%") if market and control < n_moving else None
        )
        figure.colorbar(mesh, ax=axes[:, column], shrink=0.8, format=percent)
        if n_moving > 1:
            _paint_two_coordinates(axes[1, column], solution, control, (0, along or 1), style)
    if market:
        grey = Patch(facecolor=_INDIFFERENT, edgecolor="0.6", label="indifferent")
        figure.legend(handles=[grey], loc="outside lower right")
    return figure


def _paint_two_coordinates(
    axis: Any, solution: Solution, control: int, pair: tuple[int, int], style: Any
) -> None:
    problem, policy = solution.problem, record_of(solution).policy
    first, second = (typical_range(solution, i, _POINTS // 2) for i in pair)
    x, t = _start(solution, len(first) * len(second)), _quiet_middle(solution)
    x[:, [pair[1], pair[0]]] = torch.cartesian_prod(second, first)
    values = _choice(solution, t, x, control).view(len(second), -1)
    _paint(axis, _edges(first), _edges(second), values, style)
    labels = {"xlabel": state_name(solution, pair[0]), "ylabel": state_name(solution, pair[1])}
    axis.set(title=f"at {moment(problem, policy.times[policy.nearest(t)])}", **labels)
    levels_across(axis, problem, pair[0])
    levels_across(axis, problem, pair[1], "y")


def _has_only_impulses(problem: ControlProblem) -> bool:
    return isinstance(problem, WithImpulses) and not len(problem.controls.free)


def _quiet_middle(solution: Solution) -> float:
    """Halfway between the events around the middle. Next to one, a map shows only its jump."""
    middle, events = solution.problem.horizon / 2, solution.problem.event_times
    before = max((t for t in events if t <= middle), default=0.0)
    return (before + min((t for t in events if t > middle), default=2 * middle)) / 2


def _start(solution: Solution, n: int) -> Tensor:
    """The initial state (n, d), with any variables at their usual level."""
    x, problem = states_around_start(solution, n), solution.problem
    if isinstance(problem, Market):
        usual = record_of(solution).samples[0].median(0).values
        x[:, problem.n_assets :] = usual[problem.n_assets :]
    return x


def _choice(solution: Solution, t: float, x: Tensor, control: int) -> Tensor:
    """One control's values (n,). A market's are NaN where they hardly matter."""
    record, problem = record_of(solution), solution.problem
    policy, n = record.policy, len(x)
    index = policy.nearest(t)
    t = policy.times[index]
    if not isinstance(problem, Market):
        x = nearest_possible(solution, x)
        if not _has_only_impulses(problem):
            return policy(t, x)[:, control]
        made = policy.impulse(t, x, wait=0.0)
        return made.size[:, 0].where(made.acts, torch.nan) if made else x[:, 0] * torch.nan
    x = structure_of(problem).possible(t, torch.cat([x, record.samples[0][:_TYPICAL_STATES]]))
    a, band = policy(t, x), problem.controls_at(t)
    if band.low[control] == band.high[control]:
        return a[:n, control]
    ends = a.repeat(2, 1, 1)
    ends[0, :, control], ends[1, :, control] = band.low[control], band.high[control]
    losses = policy.fits[index].regret(t, x.repeat(2, 1), ends.flatten(0, 1))
    regret = losses.view(2, -1).abs().amax(0) * is_alive(policy, index, x)
    if not policy.task.stopping.has_zero_noise and (exercise := policy.exit(t, x)):
        regret *= ~exercise.stops
    larger = regret[:n].quantile(_LARGER_REGRETS).maximum(regret[n:].quantile(_LARGER_REGRETS))
    noise = _SLIGHT_REGRET * larger * _remoteness(x[:, : problem.n_assets].log(), n)
    return a[:n, control].where(regret[:n] > noise, torch.nan)


def _remoteness(points: Tensor, n: int) -> Tensor:
    """How much noisier the fit is at the first n `points` (m, d) than among the typical rest.

    Beyond two standard deviations few paths hold it in place.
    """
    deviation, mean = torch.std_mean(points[n:], 0)
    distances = ((points[:n] - mean) / deviation).nan_to_num(0, 0, 0).square()
    return (distances.topk(min(2, len(mean))).values.sum(1) / 4).clamp_min(1) ** 2


def _edges(levels: Tensor) -> list[float]:
    half = float(levels[1] - levels[0]) / 2
    return [*(levels - half).tolist(), float(levels[-1]) + half]


def _paint(axis: Any, xs: Any, ys: Any, values: Tensor, style: Any) -> Any:
    axis.set(facecolor=_INDIFFERENT, xlim=(xs[0], xs[-1]), ylim=(ys[0], ys[-1]))
    return axis.pcolormesh(xs, ys, values.cpu().numpy(), **style)
