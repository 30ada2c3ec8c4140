"""Scans each payment along dense lines of states, for jumps, and spikes that paths step over."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from nnbsde.problem.base import ControlProblem, defines, is_simulator
from nnbsde.problem.coefficients import diffusion
from nnbsde.problem.move import unchecked
from nnbsde.problem.peaks import INSTANT
from nnbsde.problem.plan import Plan
from nnbsde.problem.time_scales import FEW_NOISES, Spike, TimeScales
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.grid import even_grid, kink_times
from nnbsde.simulation.rollout import Decision, Rollout

_POINTS, _LINES = 2**16, 32  # for each date; one state needs only one line
_MOST_DATES = 24  # with more, each event pays little
_REACH = 6.0  # standard deviations of the noise up to that date, either way
_WIDEST = 0.1  # likewise; plain paths show a wider spike well enough
_LEAST_HEIGHT = 0.01  # of the payment's range within two standard deviations
_CROSSED = 0.4  # of the lines; fewer may only clip a corner, as of a worst-of digital
_LEVELLED = 0.75  # of the height on twice the scale. A kink has half, and a smooth top a quarter.


def with_sharp_payments(plan: Plan) -> TimeScales:
    """The plan's time scales, with the spikes and the jumps. All processes find the same."""
    problem, (d, q) = plan.problem, (plan.size.state, plan.size.noise)
    if is_simulator(problem) or defines(problem, "driver"):
        return plan.time_scales
    dates, n = kink_times(problem)[1:], _LINES if d > 1 else 1
    dates = dates if len(dates) <= _MOST_DATES else dates[-1:]
    stream, held = plan.workers.stream(Purpose.SURVEY, 2, shared=True), _liveliest(plan)

    def decide(t: float, end: float, x: Tensor) -> Decision:
        return Decision(problem.controls_at(t).project(held).expand(n, -1))

    def noise(t: float, end: float) -> Tensor:
        return stream.normal(n, q) * (end - t) ** 0.5 * (d > 1)

    found, jumps, stop_crossing = {}, {}, math.inf
    rollout = Rollout(problem, even_grid(plan), decide, unchecked)
    for step in rollout.steps(plan.start(n), noise):
        if step.end in dates:
            ways = stream.normal(n, 1, q) if q > 1 else held.new_ones(n, 1, 1)
            along = torch.linspace(-_REACH, _REACH, _POINTS // n, device=held.device).to(held)
            dw = (ways * along[:, None] * step.end**0.5).flatten(0, 1)
            x, a = (
                each.repeat_interleave(len(along), 0)
                for each in (step.move.arrival, step.decision.control)
            )
            x = problem.transition(step.start, x, a, INSTANT * (step.end - step.start), dw)
            paid = _paid(plan, step.end, x, a).view(n, -1)
            at_jumps = x[_jumps(paid).flatten()]
            if q <= FEW_NOISES and plan.settings.network == "value" and len(at_jumps):
                jumps[step.end] = at_jumps
            if crest := _crest(plan.sign * paid):
                width, height, points = crest
                found[step.end] = Spike(width**2 * step.end, height, x[points.flatten()])
            if crest := _crest(_offered(problem, step.start, x).view(n, -1)):
                stop_crossing = min(stop_crossing, crest[0] ** 2 * step.end)
    return replace(plan.time_scales, spikes=found, jumps=jumps, stop_crossing=stop_crossing)


def _liveliest(plan: Plan) -> Tensor:
    """The landmark (1, k) with the most noise."""
    held = plan.workers.tensor(plan.problem.controls.landmarks())
    held = plan.problem.controls_at(0.0).project(held.nan_to_num(0, 0, 0))
    sizes = diffusion(plan.problem, 0.0, plan.start(len(held)), held).flatten(1).norm(dim=1)
    return held[sizes.nan_to_num(0, 0, 0).argmax(), None]


def _paid(plan: Plan, t: float, x: Tensor, a: Tensor) -> Tensor:
    """On the date `t`, (n,), to paths that arrive at `x` (n, d) and stop; NaN where undefined."""
    problem, paid, alive = plan.problem, 0 * x[:, 0], 1 + 0 * x[:, 0]
    inside = problem.survival(t, x, a, INSTANT * t, x) > 0 if defines(problem, "survival") else 1
    if t in problem.event_times:
        x, paid, alive = problem.event(t, x)
    last = problem.terminal_reward(x) if t == problem.horizon else _offered(problem, t, x)
    paid = inside * (paid + alive * last)
    return paid.where(paid.isfinite(), torch.nan)


def _offered(problem: ControlProblem, t: float, x: Tensor) -> Tensor:
    """For stopping, (n,); zero where that is no option."""
    reward = problem.stop_reward(t, x)
    return x.new_zeros(len(x)) if reward is None else reward.nan_to_num(0, 0, 0)


def _least_height(paid: Tensor) -> float:
    usual = paid.chunk(3, 1)[1]
    usual = usual[usual.isfinite()]
    return _LEAST_HEIGHT * float(usual.max() - usual.min()) if len(usual) else torch.inf


def _jumps(paid: Tensor) -> Tensor:
    """Where (lines, m) the rise of `paid` (lines, m) in one step is most of its rise in three."""
    rises = paid.diff(dim=1).abs().nan_to_num()
    is_alone = rises[:, 1:-1] > _LEVELLED * (rises[:, :-2] + rises[:, 1:-1] + rises[:, 2:])
    return pad(is_alone & (rises[:, 1:-1] > _least_height(paid)), (1, 2))


def _crest(paid: Tensor) -> tuple[float, float, Tensor] | None:
    """The narrowest spike's half width and height, and where (lines, m) its crest lies."""
    m, least = paid.shape[1], _least_height(paid)

    def heights(stride: int) -> Tensor:
        """Above the better of the points a `stride` to either side, which a step never has."""
        sides = torch.maximum(paid[:, : -2 * stride], paid[:, 2 * stride :])
        rise = (paid[:, stride:-stride] - sides).nan_to_num()
        return pad(rise, (stride, stride))

    stride, narrow, spacing = 1, heights(1), 2 * _REACH / m
    while stride * spacing < _WIDEST:
        wide = heights(2 * stride)
        top, wider_top = (float(each.amax(1).quantile(1 - _CROSSED)) for each in (narrow, wide))
        if top > max(least, _LEVELLED * wider_top):
            return stride * spacing, top, narrow.maximum(wide) > _LEVELLED * top
        stride, narrow = 2 * stride, wide
    return None
