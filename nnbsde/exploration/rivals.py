"""Constant controls that lead to other optima than the first guess, which no local search meets.

Paths with no noise are cheap and never miss their aim, so many thousands can be tried.
"""

import math

import torch
from torch import Tensor

from nnbsde.exploration.constant import FirstGuess
from nnbsde.problem.base import defines
from nnbsde.problem.mixins import WithJumps
from nnbsde.problem.move import unchecked
from nnbsde.problem.plan import Plan
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.constant import race
from nnbsde.simulation.grid import even_grid
from nnbsde.simulation.guide import is_admissible
from nnbsde.simulation.rollout import Decision, Rollout, TakenStep

_NUMBERS = 2**20  # of states, over all dates, in the first draw
_FARTHEST = 128.0  # times a control's scale
_CLIMBERS, _CLIMBS = 16, 12  # one draw in so many goes on, by so many random moves
_EXPLORED = 2.0  # times its scale, within which the first guess's own paths have looked
_BETWEEN = 16  # points on the way from one control to another, at which a valley is sought
_MOST_RIVALS = 2


def rivals(plan: Plan, guess: FirstGuess, n_steps: int, to_beat: float) -> list[Tensor]:
    """Controls (k,) whose paths score above `to_beat`, each beyond a valley from all before it."""
    problem, stream = plan.problem, plan.workers.stream(Purpose.SURVEY, 3, shared=True)
    if defines(problem, "driver") or isinstance(problem, WithJumps):  # it moves by its noise
        return []
    times, box = even_grid(plan, n_steps), problem.controls
    n, k = max(_NUMBERS // len(times) // max(plan.size.state, 4), 4 * _CLIMBERS), plan.size.control

    def scores(held: Tensor) -> Tensor:
        def decide(t: float, end: float, x: Tensor) -> Decision:
            return Decision(problem.controls_at(t).project(held))

        def check(step: TakenStep) -> None:
            is_sound.logical_and_(is_admissible(step.move.state, guess.kept_positive))

        still, is_sound = held.new_zeros(len(held), plan.size.noise), held.isfinite().all(1)
        rollout = Rollout(problem, times, decide, unchecked)
        found = plan.sign * rollout.rewards(plan.start(len(held)), lambda t, end: still, check)
        return found.where(is_sound & found.isfinite(), -math.inf)

    moves = stream.normal(n, k) * _FARTHEST ** stream.uniform(n, 1) / k**0.5
    held = guess.control + guess.scale * moves
    low, high = box.low.to(held), box.high.to(held)
    is_anywhere = (high - low).isfinite() & (stream.uniform(n, k) < 0.5)
    held = box.project(torch.lerp(low, high, stream.uniform(n, k)).where(is_anywhere, held))
    # The best of each small batch goes on. The best of all would lie around one optimum.
    best, rows = scores(held)[: n - n % _CLIMBERS].view(_CLIMBERS, -1).max(0)
    held = held[rows * len(best) + torch.arange(len(best), device=rows.device)]
    strides = (held - guess.control).abs() / 4 + guess.scale
    for _ in range(_CLIMBS):
        moved = box.project(held + strides * stream.normal(*held.shape) / k**0.5)
        gains = ((tried := scores(moved)) > best)[:, None]
        held, best = moved.where(gains, held), tried.maximum(best)
        strides = strides * torch.where(gains, 1.3, 0.8)

    found = [guess.control]
    shares = torch.linspace(0, 1, _BETWEEN, device=held.device).to(held)[:, None, None]
    held = held[best.argsort(descending=True)[: int((best > to_beat).sum())]]
    while len(found) <= _MOST_RIVALS:
        held = held[((held - found[-1]).abs() > _EXPLORED * guess.scale).any(1)]
        if len(held):
            way = scores(torch.lerp(found[-1], held, shares).flatten(0, 1)).view(_BETWEEN, -1)
            held = held[way.amin(0) < way[0].minimum(way[-1])]
        if not len(held):
            break
        found.append(held[0])
    return [a for a in found[1:] if _is_sound(plan, a, times, guess.kept_positive)]


def _is_sound(plan: Plan, a: Tensor, times: list[float], kept_positive: Tensor) -> bool:
    """With noise too. Below zero, a positive state may earn rewards that mean nothing."""
    raced = race(plan, a[None], times)
    return bool(raced.scores.isfinite().all() and is_admissible(raced.states, kept_positive).all())
