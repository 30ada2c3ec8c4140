"""Newton's method, for smooth objectives with one peak, however many controls are coupled."""

from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.heads.objective import Objective
from nnbsde.kernels import calls
from nnbsde.problem.controls import ControlSet

_MOST_STEPS = 12  # enough to climb a power utility from an eighth of its best control
# Both are shares of each control's size. A step that is this short changes the score by its square.
_SETTLED, _NUDGE = 1e-2, 1e-2
_LEAST_SIZE = 1e-3  # of the box, for a control that is near zero
_STALE = 0.3  # a step longer than this share of the one before needs new second derivatives
_FEW_STATES, _SAME_CURVATURE = 32, 0.01  # a cost that is quadratic in the control passes this test
_FEW_CONTROLS = 2  # for no more, that test would take as long as it saves
# A step that gains within this share of what a quadratic promised misses the top by its square.
_AS_PROMISED = 1e-3
_ROUNDING = 8  # times the precision's own, in the difference of two scores
_RETREAT = 0.25  # of a step that lost


class _Start(NamedTuple):
    a: Tensor  # (n, k)
    score: Tensor  # (n,)
    slope: Tensor  # (n, k)
    size: Tensor  # (k,): of each control, against which its steps count as short


def newton_head(objective: Objective, controls: ControlSet) -> Tensor:
    """Starts from the set's usual control. Most states of a quadratic need only one step."""
    low, high, usual = torch.stack([controls.low, controls.high, controls.usual]).to(objective.x)
    size = usual.abs() + _LEAST_SIZE * (high - low) + (high == low)
    a = usual.repeat(len(objective.x), 1)
    step = _inward(usual, _NUDGE * size, high)
    if len(usual) <= _FEW_CONTROLS:
        scores, slopes = objective.with_slopes(torch.cat([a[None], _nudged(a, step)]))
        curvature = _from_slopes(slopes[1:], slopes[0], step)
        return _climbed(objective, _Start(a, scores[0], slopes[0], size), curvature, low, high)

    start = _Start(a, *objective.with_slope(a), size)
    if (shape := _common_shape(objective, start, step)) is None:
        return _climbed(objective, start, _curvature(objective, a, start.slope, step), low, high)

    seen = (objective.with_slope(a + step)[1] - start.slope) @ step
    factors = (seen / (step @ shape @ step)).nan_to_num(0, 0, 0)
    tops, is_top = _tops_of_quadratics(objective, start, shape, factors, low, high)
    if len(rows := (~is_top).nonzero()[:, 0]):
        rest, curvature = objective.on_rows(rows), factors[rows, None, None] * shape
        assert rest is not None
        start = _Start(a[rows], start.score[rows], start.slope[rows], size)
        tops[rows] = _climbed(rest, start, curvature, low, high)
    return tops


def _common_shape(objective: Objective, start: _Start, step: Tensor) -> Tensor | None:
    """A matrix (k, k) of which the second derivatives at a few states are all multiples, if any."""
    n, k = start.a.shape
    if n < 2 * _FEW_STATES:
        return None
    rows = torch.arange(0, n, n // _FEW_STATES, device=step.device)
    if (few := objective.on_rows(rows.repeat(k))) is None:  # a copy of them for each control
        return None
    slopes = few.with_slope(_nudged(start.a[rows], step).flatten(0, 1))[1].view(k, -1, k)
    curvatures = _from_slopes(slopes, start.slope[rows], step)
    curvatures = curvatures / curvatures.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
    shape = curvatures.median(0).values
    unit = shape.diagonal().abs().sqrt()
    is_common = ((curvatures - shape).abs() <= _SAME_CURVATURE * unit * unit[:, None]).all()
    return shape if is_common else None


def _tops_of_quadratics(
    objective: Objective, start: _Start, shape: Tensor, factors: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor]:
    """One step (n, k) under `factors` (n,) times `shape`, and where it is the best (n,)."""
    root, failed = torch.linalg.cholesky_ex(shape.double())
    if failed:
        return start.a.clone(), torch.zeros_like(factors, dtype=torch.bool)
    move = (start.slope @ torch.cholesky_inverse(root).to(shape)).div_(-factors[:, None])
    wanted, promised = start.a + move, (move * start.slope).sum(1) / 2
    tops = wanted.nan_to_num().clamp_(low, high)
    rounding = _ROUNDING * torch.finfo(move.dtype).eps * start.score.abs()
    surprise = (objective(tops) - start.score - promised).abs()
    is_inside = wanted.sub_(tops).abs_().sum(1) == 0
    return tops, is_inside & (factors < 0) & (surprise <= _AS_PROMISED * promised + rounding)


def _climbed(
    objective: Objective, start: _Start, curvature: Tensor, low: Tensor, high: Tensor
) -> Tensor:
    """Newton's steps, from a `curvature` (n, k, k). One that loses is tried again, shorter."""
    a, score, slope, size = start
    trust, last = a.new_ones(len(a)), torch.full_like(score, torch.inf)

    def proposal() -> tuple[Tensor, Tensor]:
        found, given = (a.new_empty(a.shape), a.new_empty(len(a))), (a, slope, curvature, trust)
        if calls.suit(a) and calls.run("newton_proposal", *given, low, high, size, *found):
            return found
        trial = torch.lerp(a, _peak(a, slope, curvature, low, high), trust[:, None])
        return trial, ((trial - a).abs() / (size + a.abs())).amax(1)

    for _ in range(_MOST_STEPS):
        trial, length = proposal()
        if not (is_open := length > _SETTLED).any():
            return trial
        if (is_stale := is_open & (length > _STALE * last)).any():
            step = _inward(a, _NUDGE * (a.abs() + _LEAST_SIZE * size), high)
            curvature = _curvature(objective, a, slope, step).where(
                is_stale[:, None, None], curvature
            )
            trial, length = proposal()
        new_score, new_slope = objective.with_slope(trial)
        gains = (is_open & (new_score >= score))[:, None]
        a, slope = torch.where(gains, trial, a), torch.where(gains, new_slope, slope)
        score, last = torch.where(gains[:, 0], new_score, score), length
        trust = torch.where(is_open, torch.where(gains[:, 0], 1.0, trust * _RETREAT), trust)
    return a


def _inward(a: Tensor, nudge: Tensor, high: Tensor) -> Tensor:
    return torch.where(a + nudge > high, -nudge, nudge)


def _curvature(objective: Objective, a: Tensor, slope: Tensor, step: Tensor) -> Tensor:
    """Second derivatives (n, k, k), from how the `slope` changes over a `step` (n, k) or (k,)."""
    return _from_slopes(objective.with_slopes(_nudged(a, step))[1], slope, step)


def _nudged(a: Tensor, step: Tensor) -> Tensor:
    """(k, n, k): `a` (n, k), after each control alone has taken its `step`."""
    return a + step * torch.eye(a.shape[1], dtype=a.dtype, device=a.device)[:, None]


def _from_slopes(slopes: Tensor, slope: Tensor, step: Tensor) -> Tensor:
    """The same from the `slopes` (k, n, k) at the nudged controls."""
    curvature = (slopes - slope).transpose(0, 1) / step[..., None]
    return ((curvature + curvature.mT) / 2).nan_to_num_(0, 0, 0)


def _peak(a: Tensor, slope: Tensor, curvature: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The top (n, k) of the local quadratic. A control with no top heads for its bound."""
    stiffness = -curvature.diagonal(dim1=1, dim2=2)
    bound = torch.where(slope > 0, high, torch.where(slope < 0, low, a))
    is_free = (stiffness > 0) & (bound != a)
    unit = torch.where(is_free, stiffness.rsqrt(), 0.0)
    move = unit * slope
    if a.shape[1] > 1:
        system = -curvature * unit[:, None] * unit[..., None]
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
