"""Newton's method, for smooth objectives with one peak, however many controls are coupled."""

from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.heads.objective import Objective
from nnbsde.problem.controls import ControlSet

_MOST_STEPS = 12  # enough to climb a power utility from an eighth of its best control
# Both are shares of each control's size. A step that is this short changes the score by its square.
_SETTLED, _NUDGE = 1e-2, 1e-2
_LEAST_SIZE = 1e-3  # of the box, for a control that is near zero
_STALE = 0.3  # a step longer than this share of the one before needs new second derivatives
_FEW_STATES, _SAME_BEND = 32, 0.01  # a cost that is quadratic in the control passes this test
_FEW_CONTROLS = 2  # for no more, the test would take as long as it saves
_RETREAT = 0.25  # of a step that lost


class _Bend(NamedTuple):
    """The second derivatives in the controls are `factors` times `shapes`."""

    shapes: Tensor  # (n, k, k), or (1, k, k) if all states share it
    factors: Tensor  # (n, 1)

    def dense(self) -> Tensor:
        return self.factors[..., None] * self.shapes


def newton_head(objective: Objective, controls: ControlSet) -> Tensor:
    """Climbs from the set's usual control. A step that loses is tried again, shorter."""
    low, high = controls.low.to(objective.x), controls.high.to(objective.x)
    a = controls.usual.to(low).repeat(len(objective.x), 1)
    score, slope = objective.with_slope(a)
    trust, last = torch.ones_like(a[:, :1]), torch.full_like(score, torch.inf)
    size = a.abs() + _LEAST_SIZE * (high - low) + (high == low)
    bend = _first_bend(objective, a, slope, _NUDGE * size, high)

    def proposal() -> tuple[Tensor, Tensor]:
        trial = torch.lerp(a, _peak(a, slope, bend, low, high), trust)
        return trial, ((trial - a).abs() / (size + a.abs())).amax(1)

    for _ in range(_MOST_STEPS):
        trial, length = proposal()
        if not (is_open := length > _SETTLED).any():
            return trial
        if (is_stale := is_open & (length > _STALE * last)).any():
            nudge = _NUDGE * (a.abs() + _LEAST_SIZE * size)
            fresh = _bend(objective, a, slope, nudge, high)
            shapes = torch.where(is_stale[:, None, None], fresh, bend.dense())
            bend = _Bend(shapes, torch.ones_like(trust))
            trial, length = proposal()
        new_score, new_slope = objective.with_slope(trial)
        gains = (is_open & (new_score >= score))[:, None]
        a, slope = torch.where(gains, trial, a), torch.where(gains, new_slope, slope)
        score, last = torch.where(gains[:, 0], new_score, score), length
        trust = torch.where(is_open[:, None], torch.where(gains, 1.0, trust * _RETREAT), trust)
    return a


def _first_bend(
    objective: Objective, a: Tensor, slope: Tensor, nudge: Tensor, high: Tensor
) -> _Bend:
    """If a few states' second derivatives differ only by a factor, one probe finds each factor."""
    (n, k), step = a.shape, _inward(a, nudge, high)
    if k > _FEW_CONTROLS and n >= 2 * _FEW_STATES:
        rows = torch.arange(0, n, n // _FEW_STATES, device=a.device)
        if few := objective.on_rows(rows.repeat(k)):  # a copy of them for each control
            nudged = a[rows] + torch.diag_embed(step[rows]).transpose(0, 1)
            slopes = few.with_slope(nudged.flatten(0, 1))[1].view(k, -1, k)
            bends = _from_slopes(slopes, slope[rows], step[rows])
            bends = bends / bends.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
            shape = bends.median(0).values
            unit = shape.diagonal().abs().sqrt()
            if ((bends - shape).abs() <= _SAME_BEND * unit * unit[:, None]).all():
                seen = ((objective.with_slope(a + step)[1] - slope) * step).sum(1, True)
                factors = seen / ((step @ shape) * step).sum(1, True)
                return _Bend(shape[None], factors.nan_to_num(0, 0, 0))
    return _Bend(_bend(objective, a, slope, nudge, high), torch.ones_like(a[:, :1]))


def _inward(a: Tensor, nudge: Tensor, high: Tensor) -> Tensor:
    return torch.where(a + nudge > high, -nudge, nudge)


def _bend(objective: Objective, a: Tensor, slope: Tensor, nudge: Tensor, high: Tensor) -> Tensor:
    """Second derivatives (n, k, k), from how the `slope` changes over a `nudge` (n, k)."""
    step, axes = _inward(a, nudge, high), torch.eye(a.shape[1], dtype=a.dtype, device=a.device)
    slopes = torch.stack([objective.with_slope(a + step * axis)[1] for axis in axes])
    return _from_slopes(slopes, slope, step)


def _from_slopes(slopes: Tensor, slope: Tensor, step: Tensor) -> Tensor:
    """The same from the `slopes` (k, n, k) after each control alone has taken its `step`."""
    bend = (slopes - slope).transpose(0, 1) / step[..., None]
    return ((bend + bend.mT) / 2).nan_to_num_(0, 0, 0)


def _peak(a: Tensor, slope: Tensor, bend: _Bend, low: Tensor, high: Tensor) -> Tensor:
    """The top (n, k) of the local quadratic. A control with no top heads for its bound."""
    stiffness = -bend.factors * bend.shapes.diagonal(dim1=1, dim2=2)
    bound = torch.where(slope > 0, high, torch.where(slope < 0, low, a))
    is_free = (stiffness > 0) & ((bound != a) | (slope == 0))
    unit = torch.where(is_free, stiffness.rsqrt(), 0.0)
    move = unit * slope
    if a.shape[1] > 1:
        coupled = _coupled(move, bend, unit)
        move = torch.where(((coupled * move).sum(1) > 0)[:, None], coupled, move)
    return torch.where(is_free, a + unit * move, bound).nan_to_num_().clamp(low, high)


def _coupled(move: Tensor, bend: _Bend, unit: Tensor) -> Tensor:
    """Newton's step (n, k), from each control's own best `move`, both counted in its `unit`.

    A control whose unit is zero is held where it is.
    """
    is_shared = len(bend.shapes) == 1 and bool(unit.all())  # then so is the scaled system
    rows = slice(1 if is_shared else None)
    scaled = -bend.factors[rows] * unit[rows]
    system = bend.shapes * scaled[:, None] * unit[rows, :, None]
    system.diagonal(dim1=1, dim2=2).fill_(1)
    if is_shared:
        return move @ torch.linalg.inv_ex(system[0]).inverse
    return _solved(system.permute(1, 2, 0).contiguous(), move.T.clone()).T


def _solved(system: Tensor, right: Tensor) -> Tensor:
    """Gauss-Jordan elimination in place, on (k, k, n) and (k, n).

    For thousands of tiny systems it is several times quicker than torch's own solvers.
    """
    for i in range(len(right)):
        pivot = system[i, i].clone()
        row, entry, column = system[i, i + 1 :] / pivot, right[i] / pivot, system[:, i].clone()
        system[:, i + 1 :].addcmul_(column[:, None], row, value=-1)
        right.addcmul_(column, entry, value=-1)
        system[i, i + 1 :], right[i] = row, entry
    return right
