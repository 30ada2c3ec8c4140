"""Newton's method, for smooth objectives with one peak, however many controls are coupled."""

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
            bend = torch.where(
                is_stale[:, None, None], _bend(objective, a, slope, nudge, high), bend
            )
            trial, length = proposal()
        new_score, new_slope = objective.with_slope(trial)
        gains = (is_open & (new_score >= score))[:, None]
        a, slope = torch.where(gains, trial, a), torch.where(gains, new_slope, slope)
        score, last = torch.where(gains[:, 0], new_score, score), length
        trust = torch.where(is_open[:, None], torch.where(gains, 1.0, trust * _RETREAT), trust)
    return a


def _first_bend(
    objective: Objective, a: Tensor, slope: Tensor, nudge: Tensor, high: Tensor
) -> Tensor:
    """If a few states' second derivatives differ only by a factor, one probe finds each factor."""
    rows = slice(None, None, max(len(a) // _FEW_STATES, 1))
    if a.shape[1] > _FEW_CONTROLS and rows.step > 1 and (few := objective.on_rows(rows)):
        bends = _bend(few, a[rows], slope[rows], nudge[rows], high)
        bends = bends / bends.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
        shape = bends.median(0).values
        unit = shape.diagonal().abs().sqrt()
        if ((bends - shape).abs() <= _SAME_BEND * unit * unit[:, None]).all():
            step = torch.where(a + nudge > high, -nudge, nudge)
            seen = ((objective.with_slope(a + step)[1] - slope) * step).sum(1)
            return (seen / ((step @ shape) * step).sum(1)).nan_to_num(0, 0, 0)[
                :, None, None
            ] * shape
    return _bend(objective, a, slope, nudge, high)


def _bend(objective: Objective, a: Tensor, slope: Tensor, nudge: Tensor, high: Tensor) -> Tensor:
    """Second derivatives (n, k, k), from how the `slope` changes over a `nudge` (n, k)."""
    nudge = torch.where(a + nudge > high, -nudge, nudge)
    axes = torch.eye(a.shape[1], dtype=a.dtype, device=a.device)
    rows = [objective.with_slope(a + nudge * axis)[1] - slope for axis in axes]
    bend = torch.stack(rows, 1) / nudge[..., None]
    return ((bend + bend.mT) / 2).nan_to_num_(0, 0, 0)


def _peak(a: Tensor, slope: Tensor, bend: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The top (n, k) of the local quadratic. A control with no top heads for its bound."""
    stiffness = -bend.diagonal(dim1=1, dim2=2)
    bound = torch.where(slope > 0, high, torch.where(slope < 0, low, a))
    is_free = (stiffness > 0) & (bound != a)
    unit = torch.where(is_free, stiffness.rsqrt(), 0.0)
    move = unit * slope
    if a.shape[1] > 1:
        system = -bend * unit[:, None] * unit[..., None]
        system.diagonal(dim1=1, dim2=2).fill_(1)
        coupled = _solved(system.permute(1, 2, 0).contiguous(), move.T.clone()).T
        move = torch.where(((coupled * move).sum(1) > 0)[:, None], coupled, move)
    return torch.where(is_free, a + unit * move, bound).nan_to_num_().clamp(low, high)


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
