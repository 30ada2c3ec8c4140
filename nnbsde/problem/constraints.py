"""The controls that a state allows, by `control_bounds` and by `state_bounds`."""

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.problem.base import ControlProblem, control_name, defines
from nnbsde.problem.coefficients import drift
from nnbsde.problem.controls import ControlSet, FiniteSet
from nnbsde.problem.mixins import WithConstraints

_NUDGE = 1e-2  # of a control's size, over which the drift's slope is taken
_ROUNDING = 1e-5  # of the range between two bounds
_ROUNDS = 4  # one settles a drift that is linear in one control


def state_bounds(problem: ControlProblem, like: Tensor) -> tuple[Tensor, Tensor] | None:
    """Each is (d,), or (1,) for all coordinates."""
    if not isinstance(problem, WithConstraints) or (box := problem.state_bounds) is None:
        return None
    return box.low.to(like), box.high.to(like)


def is_within_bounds(problem: ControlProblem, x: Tensor) -> Tensor:
    """For each of the states `x` (..., d)."""
    if (bounds := state_bounds(problem, x)) is None:
        return torch.ones_like(x[..., 0], dtype=torch.bool)
    x = x.detach()
    return x.clamp(*bounds).sub_(x).abs_() @ x.new_ones(x.shape[-1]) == 0  # quicker than all(-1)


def within_bounds(problem: ControlProblem, x: Tensor) -> Tensor:
    """States (n, d). One that rounding left just short of a bound is put on it, or it would seem
    free to go on."""
    if (bounds := state_bounds(problem, x)) is None:
        return x
    low, high = bounds
    near = _ROUNDING * (high - low).nan_to_num(posinf=0)
    return torch.where(x <= low + near, low, torch.where(x >= high - near, high, x))


def has_control_bounds(problem: ControlProblem) -> bool:
    mixin = WithConstraints
    return isinstance(problem, mixin) and defines(problem, "control_bounds", mixin)


def control_bounds(problem: ControlProblem, t: float, x: Tensor) -> tuple[Tensor, Tensor]:
    """(n, k) each, within the problem's whole set."""
    assert isinstance(problem, WithConstraints)
    controls, shape = problem.controls_at(t), (len(x), problem.controls.dim)
    low, high = (torch.as_tensor(end).to(x).expand(shape) for end in problem.control_bounds(t, x))
    low, high = low.maximum(controls.low.to(x)), high.minimum(controls.high.to(x))
    if (is_empty := low > high).any():
        row, column = is_empty.nonzero()[0].tolist()
        ends = f"{low[row, column]:.6g} to {high[row, column]:.6g}"
        raise _none_allowed(t, x[row], f"{control_name(problem, column)} must lie from {ends}")
    return low, high


def allowed(problem: ControlProblem, t: float, x: Tensor, a: Tensor, dt: float) -> Tensor:
    """The controls (n, k) near `a` that `x` (n, d) allows, if they are held for `dt`.

    If that is zero, only states that lie on a bound hold them back. A control is first eased off,
    towards zero. The nearest allowed one would set another against it, as by filling a full store
    while emptying it.
    """
    if not isinstance(problem, WithConstraints):
        return a
    controls = problem.controls_at(t)
    if isinstance(controls, FiniteSet):
        points = controls.points.to(a)
        apart = torch.cdist(points, a.detach(), p=1)
        return points[apart.where(allowed_points(problem, t, x, dt), torch.inf).argmin(0)]
    low, high = controls.low.to(a), controls.high.to(a)
    if has_control_bounds(problem):
        low, high = control_bounds(problem, t, x)
        a = a.clamp(low, high)
    if problem.state_bounds is None:
        return a
    rows, (least, most) = torch.arange(len(x), device=x.device), _rates_allowed(problem, x, dt)
    own, low, high, slack = a, low.expand_as(a), high.expand_as(a), x.new_zeros(len(x))
    for number in range(_ROUNDS):
        rate = drift(problem, t, x, own)
        excess = (rate - rate.clamp(least, most)).detach().abs_() @ x.new_ones(x.shape[1])
        if not len(left := (excess > slack).nonzero()[:, 0]):
            break
        every = rows, x, own, rate, least, most, low, high, _ROUNDING * excess
        rows, x, own, rate, least, most, low, high, slack = (e.index_select(0, left) for e in every)
        idle = torch.zeros_like(low).clamp(low, high)
        ends = (low, high) if number else (idle.minimum(own.detach()), idle.maximum(own.detach()))
        own = _held_back(problem, t, x, own, rate, (least, most), ends)
        a = a.index_copy(0, rows, own)
    return a


def allowed_points(problem: ControlProblem, t: float, x: Tensor, dt: float) -> Tensor:
    """(m, n): which of a finite set's points each state allows."""
    points = problem.controls_at(t).landmarks().to(x)
    holds = torch.ones(len(points), len(x), dtype=torch.bool, device=x.device)
    if has_control_bounds(problem):
        low, high = control_bounds(problem, t, x)
        holds = ((low <= points[:, None]) & (points[:, None] <= high)).all(2)
        if len(rows := (~holds.any(0)).nonzero()[:, 0]):
            raise _none_allowed(t, x[rows[0]], "control_bounds holds no point of the FiniteSet")
    if state_bounds(problem, x) is None:
        return holds
    every = x.repeat(len(points), 1), points.repeat_interleave(len(x), 0)
    excess = _excess(problem, t, *every, dt).abs().sum(1).view_as(holds).where(holds, torch.inf)
    return excess == excess.amin(0)  # a long step may leave none that keeps inside


def require_viable(problem: ControlProblem, t: float, x: Tensor, controls: ControlSet) -> None:
    """At states (n, d) on the bounds, some control must keep the drift from leaving."""
    a = controls.landmarks()[:1].to(x).repeat(len(x), 1)
    excess = _excess(problem, t, x, allowed(problem, t, x, a, 0.0), 0.0).abs()
    size = drift(problem, t, x, a).abs().amax()
    if len(rows := (excess > _NUDGE * size).any(1).nonzero()[:, 0]):
        raise _none_allowed(t, x[rows[0]], "every control's drift leads out of state_bounds")


def _excess(problem: ControlProblem, t: float, x: Tensor, a: Tensor, dt: float) -> Tensor:
    """(n, d): by how much the drift is beyond one that stays within the bounds."""
    rate = drift(problem, t, x, a)
    return rate - rate.clamp(*_rates_allowed(problem, x, dt))


def _rates_allowed(problem: ControlProblem, x: Tensor, dt: float) -> tuple[Tensor, Tensor]:
    bounds = state_bounds(problem, x)
    assert bounds
    low, high = ((end - x.detach().clamp(*bounds)) / max(dt, 1e-30) for end in bounds)
    return low, high


def _held_back(
    problem: ControlProblem,
    t: float,
    x: Tensor,
    a: Tensor,
    rate: Tensor,
    rates: tuple[Tensor, Tensor],
    controls: tuple[Tensor, Tensor],
) -> Tensor:
    """`a` (n, k), moved within `controls` until its drift, now `rate`, is within `rates`.

    It follows the drift's slope in it, for each coordinate in turn.
    """
    (least, most), (low, high), (n, k) = rates, controls, a.shape
    with torch.no_grad():
        nudges = _NUDGE * torch.minimum(a.abs() + 1, high - low)
        nudges = torch.where(a + nudges > high, -nudges, nudges)
        nudged = (a + nudges * torch.eye(k).to(a)[:, None]).flatten(0, 1)
        changes = drift(problem, t, x.repeat(k, 1), nudged).view(k, n, -1) - rate
        slopes = (changes / nudges.T[..., None]).nan_to_num(0, 0, 0).transpose(0, 1)  # (n, k, d)
    moved = a
    for i in (rate != rate.clamp(least, most)).any(0).nonzero()[:, 0].tolist():
        own = rate[:, i] + ((moved - a) * slopes[..., i]).sum(1)
        excess = (own - own.clamp(least[:, i], most[:, i]))[:, None]
        # A control that is on its own bound cannot help further.
        way = slopes[..., i] * torch.where(excess * slopes[..., i] > 0, moved > low, moved < high)
        step = excess * way / way.square().sum(1, True).clamp_min(1e-30)
        moved = (moved - step).clamp(low, high)
    return moved


def _none_allowed(t: float, x: Tensor, reason: str) -> InputError:
    state = ", ".join(f"{each:.6g}" for each in x.tolist())
    return InputError(
        f"no control is allowed at t = {t:.6g} and x = [{state}], since {reason}; "
        "allow one at every state that can occur"
    )
