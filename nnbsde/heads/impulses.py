"""The best impulse: the one whose reward, plus the value where it leads, is highest."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import normalize

from nnbsde.heads.generic import enumeration_head
from nnbsde.heads.lattice import POINTS_ALONG, lattice
from nnbsde.heads.objective import Objective
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.coefficients import by_noise, diffusion
from nnbsde.problem.controls import Box
from nnbsde.problem.impulses import Impulse, impulse_of, offers_impulse
from nnbsde.problem.mixins import WithImpulses
from nnbsde.simulation.estimate import CHUNK_NUMBERS

Value = Callable[[Tensor], Tensor]
"""Of going on from states (n, d) with no further impulse at that moment."""
_OVERSHOOT = 0.5826  # -zeta(1/2) / sqrt(2 pi), by which a random walk passes a level
_HALVINGS = 5  # of a lattice's spacing; the score then errs by a thousandth of what that left


class _Worth(Objective):
    def __init__(self, problem: ControlProblem, sign: float, t: float, x: Tensor, value: Value):
        self._problem, self._sign, self._t, self.x, self._value = problem, sign, t, x, value

    def __call__(self, a: Tensor) -> Tensor:
        return self.at_each(a[None])[0]

    def at_points(self, points: Tensor) -> Tensor:
        return self.at_each(points[:, None].expand(-1, len(self.x), -1))

    def at_each(self, sizes: Tensor) -> Tensor:
        """Scores (m, n) of moves (m, n, j); -inf where they are not allowed."""
        scores = []
        for block in sizes.split(max(CHUNK_NUMBERS // self.x.numel(), 1)):
            moved = impulse_of(
                self._problem, self._t, self.x.repeat(len(block), 1), block.flatten(0, 1)
            )
            worth = self._sign * (moved.reward + self._value(moved.state))
            scores.append(worth.where(moved.acts, -torch.inf))
        return torch.cat(scores).view(len(sizes), -1)


def best_move(problem: ControlProblem, sign: float, t: float, x: Tensor, value: Value) -> Impulse:
    """The best for each of the states `x` (n, d), even if doing nothing is better."""
    assert isinstance(problem, WithImpulses)
    with torch.no_grad():
        worth, moves = _Worth(problem, sign, t, x.detach(), value), problem.impulses
        sizes = _in_box(worth, moves) if isinstance(moves, Box) else enumeration_head(worth, moves)
    return impulse_of(problem, t, x, sizes)


def best_impulse(
    problem: ControlProblem, sign: float, t: float, x: Tensor, value: Value
) -> tuple[Impulse | None, Tensor]:
    """Those that beat doing nothing, if any is offered, and the value (n,) with that choice."""
    idle = value(x)
    if not offers_impulse(problem, t):
        return None, idle
    best = best_move(problem, sign, t, x, value)
    worth = best.reward + value(best.state)
    best = best.only(sign * worth > sign * idle)
    return best, worth.where(best.acts, idle)


def with_patience(
    problem: ControlProblem, sign: float, t: float, found: Impulse, value: Value, lead: float
) -> Impulse:
    """Those of the impulses that would still pay if the noise had gone back by `lead`.

    A fit that may act only on its own dates acts early, by 0.58 of the noise until the next one
    (Broadie, Glasserman and Kou's correction). In shorter steps a policy can wait that much longer.
    """
    if not len(rows := found.acts.nonzero()[:, 0]):
        return found
    x, size, a = found.start[rows], found.size[rows], problem.controls_at(t).landmarks().mean(0)
    sigma = diffusion(problem, t, x, a.to(x).expand(len(x), -1)) * _OVERSHOOT * lead
    moves = by_noise(sigma)

    def gains(states: Tensor) -> Tensor:
        made = impulse_of(problem, t, states.flatten(0, 1), size.repeat(len(states), 1))
        return sign * (made.reward + value(made.state) - value(made.start)).view(len(states), -1)

    up, down = gains(torch.cat([x + moves, x - moves])).chunk(2)
    back = (moves * normalize(down - up, dim=0, eps=1e-30)[..., None]).sum(0)
    return found.only(found.acts.index_put((rows,), gains((x + back)[None])[0] > 0))


def _in_box(worth: _Worth, box: Box) -> Tensor:
    """The best of a lattice, and then a pattern search. Neither needs the cost to be smooth.

    The lattice lies along each axis too, where a cost for each coordinate is paid only once.
    """
    low, high, j = box.low.to(worth.x), box.high.to(worth.x), box.dim
    size, axes = POINTS_ALONG[1], torch.eye(j).to(low)
    zero, levels = (0 * low).clamp(low, high), torch.linspace(0, 1, size).to(low)[:, None]
    lines = torch.where(axes[:, None] > 0, torch.lerp(low, high, levels), zero).flatten(0, 1)
    if j > 1 and (few := POINTS_ALONG.get(j)):
        lines = torch.cat([lines, torch.lerp(low, high, lattice(few, j).to(low) / (few - 1))])
    score, index = worth.at_points(lines).max(0)
    best, stride = lines[index], (high - low) / (POINTS_ALONG.get(j, 3) - 1)
    for halving in range(1, _HALVINGS + (j > 1) * 2 + 1):
        for way in axes * stride / 2**halving:
            tried = torch.stack([best - way, best + way]).clamp(low, high)
            top, index = worth.at_each(tried).max(0)
            better = tried.take_along_dim(index[None, :, None], 0)[0]
            best, score = better.where((top > score)[:, None], best), top.maximum(score)
    return best
