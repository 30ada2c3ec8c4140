"""The one expectation over a step, which the targets and the dual both take.

An *outcome* is the reward of a step plus the value where it ends. The noise moves an outcome by
the root of dt, and the control only by dt. So every draw is taken with both signs, which cancels
the noise's odd powers, and the gains of a hedge may be taken out as well.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.problem.base import ControlProblem, defines
from nnbsde.problem.check import require_finite
from nnbsde.problem.constraints import allowed, state_bounds
from nnbsde.problem.derivatives import Curvature
from nnbsde.problem.jumps import Jumps, jumps_of, only_jumps
from nnbsde.problem.mixins import WithJumps
from nnbsde.problem.move import Check, Move, advance, before_jump, diffuse, settle
from nnbsde.problem.peaks import Peak, stopping_on
from nnbsde.problem.structure import structure_of
from nnbsde.runtime.streams import Stream
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.draws import Draws, equally_likely
from nnbsde.simulation.estimate import CHUNK_NUMBERS
from nnbsde.simulation.noise_survey import NoiseSurvey


class Outcomes(NamedTuple):
    """Those of n paths under some draws."""

    noiseless: Tensor  # (n,)
    even: Tensor  # (pairs, n): what a draw and its negative add to that, on average
    odd: Tensor  # (pairs, n): half of their difference
    weights: Tensor  # (pairs, n)

    @property
    def mean(self) -> Tensor:
        return self.noiseless + (self.even * self.weights).sum(0)


@dataclass(frozen=True)
class OneStep:
    """A step of the problem, after which `value` maps states (n, d) to what they are worth."""

    problem: ControlProblem
    start: float
    end: float
    value: Callable[[Tensor], Tensor]
    check: Check = require_finite

    @property
    def dt(self) -> float:
        return self.end - self.start

    @property
    def _chunk_numbers(self) -> int:
        """Each part of a sum reads only a few of a chunk's numbers."""
        return CHUNK_NUMBERS * max(len(structure_of(self.problem).parts()), 1)

    def move(self, x: Tensor, a: Tensor, dw: Tensor, peak: Peak | None = None) -> Move:
        """From `x` (n, d) under `a` (n, k) and `dw` (n, q). The rows are copies of the peak's."""
        whole = advance(self.problem, self.start, self.end, x, a, dw, self.check)
        return stopping_on(peak, whole, dw, self.dt)

    def outcome(
        self,
        x: Tensor,
        a: Tensor,
        dw: Tensor,
        peak: Peak | None = None,
        delta: Tensor | None = None,
    ) -> Tensor:
        """(n,), less the gain of holding `delta` (n, d). Each branch counts by its chance."""
        if isinstance(self.problem, WithJumps):
            return self._over_jumps(self.problem, x, a, dw, delta)
        structure, move = structure_of(self.problem), self.move(x, a, dw, peak)
        outcome = drawn = move.reward + move.weight * self.value(move.state)
        branches = [] if peak else structure.branches(self.start, x, a, self.dt, move.arrival)
        for rows, arrival, chance in branches:
            if len(rows):
                other = settle(self.problem, self.start, self.end, x[rows], a[rows], arrival)
                worth = other.reward + other.weight * self.value(other.state)
                outcome = outcome.index_add(0, rows, chance * (worth - drawn[rows]))
        if delta is None:
            return outcome
        surprise = structure.surprise(self.start, x, a, self.dt, dw, move.arrival)
        return outcome - (delta * surprise).sum(1)

    def _over_jumps(
        self, problem: WithJumps, x: Tensor, a: Tensor, dw: Tensor, delta: Tensor | None
    ) -> Tensor:
        """The same, with the sum over all jumps in place of the one that `dw` would pick."""
        t, a = self.start, allowed(problem, self.start, x, a, self.dt)
        jumps = jumps_of(problem, t, x, a)
        starts = torch.cat([x[None], jumps.states.transpose(0, 1)])
        rows = starts.flatten(0, 1), a.repeat(len(starts), 1), dw.repeat(len(starts), 1)
        move = diffuse(problem, t, self.end, *rows, self.check)
        early = before_jump(problem, t, self.end, x.repeat(len(starts), 1), *rows[:2])
        worth = (early + move.reward + move.weight * self.value(move.state)).view(len(starts), -1)
        gains = jumps.rewards + (worth[1:] - worth[0]).T
        outcome = worth[0] + (jumps.chances(self.dt) * gains).sum(1)
        if delta is None:
            return outcome
        return outcome - (delta * structure_of(problem).shock(t, x, a, dw)).sum(1)

    def outcomes(
        self,
        x: Tensor,
        a: Tensor,
        draws: Draws,
        peak: Peak | None = None,
        delta: Tensor | None = None,
    ) -> Outcomes:
        """Like `outcome`, for each of the `draws` with both signs."""
        dw, found = draws.noise * self.dt**0.5, []
        if only_jumps(self.problem):
            none = torch.zeros_like(dw[..., 0])
            return Outcomes(self.outcome(x, a, dw[0]), none, none, draws.weights)
        signed = torch.cat([torch.zeros_like(dw[:1]), dw, -dw])
        for block in signed.split(max(self._chunk_numbers // max(x.numel(), 4 * len(x)), 1)):
            copies = len(block), 1
            rows = x.repeat(copies), a.repeat(copies), block.flatten(0, 1)
            found.append(self.outcome(*rows, peak, None if delta is None else delta.repeat(copies)))
        noiseless, up, down = torch.cat(found).view(-1, len(x)).split([1, len(dw), len(dw)])
        return Outcomes(noiseless[0], (up + down) / 2 - noiseless, (up - down) / 2, draws.weights)

    def survey(self, x: Tensor, a: Tensor, q: int, workers: Workers, stream: Stream) -> NoiseSurvey:
        """Which stretches of the q noises move the outcomes from `x` (n, d) under `a` (n, k)."""

        def effect(noise: Tensor) -> Tensor:
            rows = stream.integers(len(x), len(noise))
            return self.outcomes(x[rows], a[rows], equally_likely(noise[None])).even[0]

        return NoiseSurvey.of(effect, q, workers, stream)

    def gamma_gain(
        self, x: Tensor, a: Tensor, dw: Tensor, gamma: Curvature
    ) -> tuple[Tensor, Tensor]:
        """The second-order term (n,) of `gamma`, as `dw` (m, n, q) sample it, and exactly."""
        sampled, rate = structure_of(self.problem).gamma_terms(self.start, x, a, dw, gamma)
        return sampled / 2, rate * (self.dt / 2)

    def holding_cost(
        self,
        x: Tensor,
        a: Tensor,
        noise: Tensor,
        regret: Callable[[float, Tensor, Tensor], Tensor],
        peak: Peak | None,
        least_rate: float = 0.0,
    ) -> Tensor:
        """What holding `a` for the whole step loses against adjusting it, (n,).

        Adding it back removes the time step's first-order error. A fit's `regret` is its rate,
        and is measured halfway, where `noise` (pairs, n, q) leads with both signs.
        """
        if only_jumps(self.problem):  # between them, its state stands still
            return x.new_zeros(len(x))
        t, half, copies = self.start, self.dt / 2, 2 * len(noise)
        dw, held = torch.cat([noise, -noise]).flatten(0, 1) * half**0.5, a.repeat(copies, 1)
        move = diffuse(self.problem, t, t + half, x.repeat(copies, 1), held, dw, self.check)
        rows = max(len(x), self._chunk_numbers // 16)
        rates = map(partial(regret, t), move.state.split(rows), held.split(rows))
        rate = torch.cat(list(rates)).clamp_min(least_rate) * move.weight
        cost = rate.view(copies, -1).mean(0) * self.dt
        if state_bounds(self.problem, x):  # a path that will reach one has no time to do better
            now, held = (allowed(self.problem, t, x, a, dt) for dt in (0.0, self.dt))
            cost = cost * (now == held).all(1)
        return cost * ~peak.is_near if peak else cost  # there a fit only rounds off a kink

    def second_jump(
        self,
        x: Tensor,
        a: Tensor,
        noise: Tensor,
        decide: Callable[[float, Tensor], tuple[Tensor, object]],
        sign: float,
    ) -> Tensor | float:
        """What a step loses (n,), times the `sign`, by having room for only one jump.

        After a first one, half of the step is left on average, at that state's own rates and
        control. This is small beside the step's mean, so `noise` (n,) picks a single first jump.
        """
        if not isinstance(problem := self.problem, WithJumps):
            return 0.0
        t, dt = self.start, self.dt

        def gain(x: Tensor, a: Tensor) -> tuple[Jumps, Tensor]:
            jumps = jumps_of(problem, t, x, allowed(problem, t, x, a, dt))
            after = self.value(jumps.states.flatten(0, 1)).view_as(jumps.rates)
            changes = jumps.rewards + after - self.value(x)[:, None]
            return jumps, sign * (jumps.chances(dt) * changes).sum(1)

        first, usual = gain(x, a)
        chances = first.chances(dt)
        chance = chances.sum(1)
        shares = chances / chance.clamp_min(1e-30)[:, None]
        moved = first.picked(x, shares, torch.special.ndtr(noise))[0]
        best, middle = decide(t, moved)[0], t + dt / 2
        later = gain(moved, best)[1]
        if defines(problem, "running_reward"):  # which may be what that control costs
            held = allowed(problem, t, moved, a, dt)
            paid, unpaid = (problem.running_reward(middle, moved, each) for each in (best, held))
            later = later + sign * (paid - unpaid) * dt
        return chance / 2 * (later - usual)
