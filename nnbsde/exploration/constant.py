"""A first guess with no fit: the best constant control, sought over all orders of magnitude.

Neither the box nor the units say how large a sensible control is, so nothing here assumes it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.problem.base import control_name, positive_mask
from nnbsde.problem.plan import Plan
from nnbsde.runtime.tensors import rounding
from nnbsde.simulation.constant import race
from nnbsde.simulation.grid import even_grid

_DECADES = 12  # either way from 1; the square of the largest still fits in 32 bits
_ENDLESS = 10.0 ** (_DECADES - 1)  # a best control this large is only where the search ended
_SWEEPS = 3  # each leaves a control within about half of its last error
_MOST_LINES = 12  # more controls than this are moved together, as a line for each would take long


class FirstGuess(NamedTuple):
    control: Tensor  # (k,)
    scale: Tensor  # (k,): a change that moves the paths about as far as they go anyway
    kept_positive: Tensor  # (d,): the positive states that stay so under the control


class _Tried(NamedTuple):
    controls: Tensor  # (m, k)
    scores: Tensor  # (m,): signed mean rewards, -inf where they have no meaning
    states: Tensor  # (dates, m, paths, d), in logarithms where kept positive
    kept_positive: Tensor  # (d,)


def first_guess(plan: Plan, n_steps: int) -> FirstGuess:
    controls, workers = plan.problem.controls, plan.workers
    powers = torch.arange(-_DECADES, _DECADES + 0.1, 0.5, device=workers.device)
    rungs = workers.tensor(10**powers)
    offsets = torch.cat([rungs.new_zeros(1), torch.stack([rungs, -rungs], 1).flatten()])
    free = workers.tensor(controls.high > controls.low)
    lines = torch.diag(free)[free > 0] if free.sum() <= _MOST_LINES else free[None]

    def along(start: Tensor, line: Tensor) -> _Tried:
        """Nearer controls come first, and `start` itself before all."""
        return _tried(plan, controls.project(start + offsets[:, None] * line), n_steps)

    # All move at first, since a reward may be infinite while any one of them is at zero.
    best = _best(along(controls.project(0 * free[None])[0], free))
    scale = torch.zeros_like(best)
    for _ in range(_SWEEPS):
        for line in lines:
            tried = along(best, line)
            best, scale = _best(tried), torch.where(line > 0, _scale(tried), scale)
    is_infinite = workers.tensor(torch.where(best.cpu() > 0, controls.high, controls.low)).isinf()
    if (is_endless := is_infinite & (best.abs() > _ENDLESS)).any():
        raise no_finite_optimum(plan, int(is_endless.nonzero()[0]))
    return FirstGuess(best, scale, tried.kept_positive)


def no_finite_optimum(plan: Plan, index: int) -> InputError:
    return InputError(
        f"the problem has no finite optimum: the {plan.side} value keeps improving as "
        f"{control_name(plan.problem, index)} grows in size. Give that control a cost or a bound, "
        "and check the signs of the rewards and the side"
    )


def _best(tried: _Tried) -> Tensor:
    """The nearest control (k,) among those that earn most; the first, if none has a meaning."""
    top = tried.scores.max()
    is_top = (tried.scores >= top - rounding(torch.float32) * top.abs()) | (tried.scores == top)
    return tried.controls[is_top.byte().argmax()]


def _scale(tried: _Tried) -> Tensor:
    """The largest change (k,) from the first control under which the paths stay close to its."""
    usual = tried.states[:, 0].flatten(0, 1)
    extent = usual.std(0)
    extent = torch.where(extent > 0, extent, usual[0].abs())
    apart = (tried.states - tried.states[:, :1]).square().mean((0, 2)).sqrt()
    is_close = ((apart <= extent) | (extent == 0)).all(1) & tried.scores.isfinite()
    changes = (tried.controls - tried.controls[0]).abs()
    found = (changes * is_close[:, None]).amax(0)
    # If the states cannot tell, as when the control does not move them, its own size must do.
    is_known = (found > 0) & (found < _ENDLESS) & (apart[:, extent > 0] > 0).any()
    own = torch.where(tried.controls[0] != 0, tried.controls[0].abs(), 1.0)
    return torch.where(is_known, found, own)


def _tried(plan: Plan, held: Tensor, n_steps: int) -> _Tried:
    """Each of the controls `held` (m, k) on the same noise, which all processes share."""
    _, scores, visited = race(plan, held, even_grid(plan, n_steps))
    # A state that must be positive means nothing below zero, unless no control can keep it above.
    stays = (visited > 0).all(2).all(0) & scores.isfinite()[:, None]
    kept = positive_mask(plan.problem, visited[0, 0]) & stays.any(0)
    if not (is_sound := (stays | ~kept).all(1)).any():
        kept, is_sound = torch.zeros_like(kept), scores.isfinite()
    states = visited.log().where(kept, visited)
    return _Tried(held, scores.where(is_sound, -torch.inf), states, kept)
