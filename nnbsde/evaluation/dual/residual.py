"""One step of the dual's paths, and the residual Q - V that a path collects on it.

Along any path, V at the start plus the discounted residuals equals the path's reward less a
charge, V(next) - E[V(next)] at each step. The charge has mean zero under any policy.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.evaluation.control_variate import TakenStep, control_variate_for
from nnbsde.evaluation.dual.cubature import even_draws, spherical_draws
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.problem.derivatives import Jet
from nnbsde.problem.move import Move, advance, outcome_of
from nnbsde.problem.peaks import Peak, stopping_on
from nnbsde.problem.plan import Plan
from nnbsde.problem.stopping import Exit
from nnbsde.regression.q_network.draws import Draws, NoiseSurvey, pair_effects
from nnbsde.runtime.streams import Stream
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.grid import landmark_times

# Cubature takes two points for each noise. Beyond this many, a delta and gamma hedge is cheaper.
_MOST_NOISES_BY_CUBATURE = 12
# The search gains from any noise in a mean, which widens the bracket. So some steps take more
# draws than a training target does. A step onto a kink takes this many times more, or its share of
# what all such steps may take together, which is affordable where draws are not hedged.
_KINK_FACTOR, _ALL_KINKS_FACTOR = 4, 48
# A simulator's rare event or long step takes this many times more, for each of up to three noises.
_SIMULATOR_FACTOR, _MOST_NOISES_COUNTED = 32, 3
_PAIRS_A_FRAME = 4  # one frame of cubature does about as well as this many plain pairs
# The value is far from a cubic over one step near a kink, on a steep date, and beside a barrier.
# There the draws are multiplied by this factor, and twice on a steep date near a kink.
_STEPS_NEAR_KINK, _ROUGH_FACTOR = 4, 3
_CHUNK_NUMBERS = 2**16  # rows times coordinates whose work stays in cache


def weighted(weight: Tensor, residual: Tensor) -> Tensor:
    """A dead path collects nothing, even where the fit means nothing or overflows."""
    return torch.where(weight > 0, weight * residual, 0.0)


class Outlook(NamedTuple):
    """What follows from holding a control for one step."""

    q: Tensor  # (m,): an unbiased estimate of the reward plus the value at the step's end
    state: Tensor  # (m, d), under the paths' own noise
    weight: Tensor  # (m,): likewise, the discount factor times survival


@dataclass(frozen=True)
class DualStep:
    """The noise of `n` paths over one step. Rows come in whole copies of the n paths."""

    policy: FeedbackPolicy
    start: float
    end: float
    dw: Tensor  # (n, q)
    draws: Draws  # for the mean; all rows of a path share them, so their differences are exact
    midway: Tensor  # (points, n, q): likewise for the cost of holding; none if there is no cost
    is_hedged: bool

    @classmethod
    def drawn(
        cls,
        plan: Plan,
        policy: FeedbackPolicy,
        dates: tuple[float, float],
        x: Tensor,
        a: Tensor,
        phase: Tensor,
        stream: Stream,
        is_discrete: bool,
    ) -> "DualStep":
        """A step for paths now at `x` (n, d) under `a` (n, k), with the draws that suit it."""
        problem, (start, end), n, q = plan.problem, dates, len(x), plan.size.noise
        dw, n_pairs = stream.normal(n, q) * (end - start) ** 0.5, plan.settings.n_pairs
        landmarks = landmark_times(problem)
        to_kink = min(t for t in landmarks if t >= end) - end
        has_coefficients = policy.regressor.reads_coefficients(problem)
        is_hedged = has_coefficients and q > _MOST_NOISES_BY_CUBATURE
        midway = even_draws(1 if is_hedged else math.ceil(n_pairs / 2), n, q, stream).noise
        midway = midway[:0] if is_discrete or not len(problem.controls.free) else midway
        step = cls(
            policy, start, end, dw, Draws(dw[:0], dw[:0]), torch.cat([midway, -midway]), is_hedged
        )
        if not has_coefficients:
            survey = step._surveyed(x, a, stream)
            if survey.has_rare_events or is_discrete:
                n_pairs *= _SIMULATOR_FACTOR * min(q, _MOST_NOISES_COUNTED)
                return replace(step, draws=survey.draws(n_pairs, n, stream))
        if to_kink == 0:
            factor = max(_ALL_KINKS_FACTOR // (len(landmarks) - 1), _KINK_FACTOR)
            n_pairs *= _KINK_FACTOR if is_hedged else factor
            return replace(step, draws=even_draws(n_pairs, n, q, stream))
        is_near, is_steep = to_kink < _STEPS_NEAR_KINK * step.dt, policy.fit_at(start).is_steep
        roughness = 2 if is_near and is_steep else is_near or is_steep or policy.task.has_edges
        count = math.ceil(n_pairs / _PAIRS_A_FRAME) * _ROUGH_FACTOR**roughness
        if is_hedged:
            return replace(step, draws=even_draws(count, n, q, stream))
        return replace(step, draws=spherical_draws(count, phase, q, stream))

    @property
    def dt(self) -> float:
        return self.end - self.start

    def leading(self, n: int) -> "DualStep":
        """The same step for the first `n` paths."""
        draws = Draws(*(part[:, :n].clone() for part in self.draws))
        return replace(self, dw=self.dw[:n].clone(), draws=draws, midway=self.midway[:, :n].clone())

    def redrawn(self) -> "DualStep":
        """The same step, with each path's means taken on another path's draws.

        Slopes are read from this one. On a path's own draws they would lead to where those draws
        err most, which with many controls is a long way.
        """
        return replace(self, draws=Draws(*(part.roll(1, 1) for part in self.draws)))

    def peak(self, x: Tensor, a: Tensor) -> Peak | None:
        return self.policy.peak(self.start, self.end, x, a)

    def outlook(
        self, x: Tensor, tried: Sequence[Tensor], jet: Jet | None, peak: Peak | None
    ) -> Outlook:
        """From states (m, d) under each of the controls `tried` (m, k), one block after another.

        `jet` is the policy's own at `x`, if known, and `peak` is that of the first block.
        """
        rows, a = x.repeat(len(tried), 1), torch.cat(list(tried))
        copies, peak = len(rows) // len(self.dw), self.peak(rows, a) if len(tried) > 1 else peak
        if self.is_hedged:
            jet = jet or self.policy.fit_at(self.start).jet(x)
            q = torch.cat([self._hedged_mean(x, each, jet) for each in tried])
        else:
            still, effects = self._effects(rows, a, self.draws.noise.repeat(1, copies, 1), peak)
            q = still + (effects * self.draws.weights.repeat(1, copies)).sum(0)
        move = self._move(rows, a, self.dw.repeat(copies, 1), peak)
        return Outlook(q, move.state, move.weight * torch.ones_like(q))

    def holding_cost(self, x: Tensor, a: Tensor, peak: Peak | None) -> Tensor:
        """What holding `a` (m, k) for the whole step loses against adjusting it, (m,) >= 0.

        Its rate is measured halfway. With it, the residual is that of continuous time.
        """
        if not (points := len(self.midway)):
            return x.new_zeros(len(x))
        policy, half = self.policy, self.dt / 2
        dw = self.midway.repeat(1, len(x) // len(self.dw), 1).flatten(0, 1) * half**0.5
        held = a.repeat(points, 1)
        move = advance(
            policy.task.problem, self.start, self.start + half, x.repeat(points, 1), held, dw
        )
        index = policy.nearest(self.start)
        dt = policy.times[index + 1] - policy.times[index]
        rate = policy.fits[index].advantage(self.start, dt, move.state, held) / dt
        lost = (-policy.task.sign * rate).clamp_min(0) * move.weight
        cost = lost.view(points, -1).mean(0) * 2 * half
        return cost * ~peak.is_near if peak else cost  # there the fit only rounds off a kink

    def delay_cost(self, x: Tensor, a: Tensor, leaving: Exit) -> Tensor:
        """What the paths that are `leaving` lose (n,) by stopping on a date and not between two.

        They are half a step late on average, so it is what another half step would lose. Even one
        that stops on the first date counts, since with finer dates it might have gone on.
        """
        stopping, middle = self.policy.task.stopping, self.start + self.dt / 2
        dw = torch.cat([self.dw, -self.dw]) / 2**0.5
        move = advance(stopping.problem, self.start, middle, x.repeat(2, 1), a.repeat(2, 1), dw)
        if (reward := stopping.reward(middle, move.state)) is None:
            return x.new_zeros(len(x))
        later = (move.reward + move.weight * reward).view(2, -1).mean(0)
        lost = stopping.sign * (leaving.reward - later)
        return torch.where(leaving.stops & later.isfinite(), lost, 0.0)

    def _move(self, x: Tensor, a: Tensor, dw: Tensor, peak: Peak | None) -> Move:
        move = advance(self.policy.task.problem, self.start, self.end, x, a, dw)
        return stopping_on(peak, move, dw, self.dt)

    def _worth(self, x: Tensor, a: Tensor, move: Move, peak: Peak | None) -> Tensor:
        problem, value = self.policy.task.problem, partial(self.policy.blended_value, self.end)
        return outcome_of(problem, (self.start, self.end), x, a, move, value, not peak)

    def _effects(
        self, x: Tensor, a: Tensor, noise: Tensor, peak: Peak | None
    ) -> tuple[Tensor, Tensor]:
        """The outcome (m,) with no noise, and what each pair of draws adds to it, (pairs, m)."""

        def outcome(x: Tensor, a: Tensor, dw: Tensor) -> Tensor:
            return self._worth(x, a, self._move(x, a, dw, peak), peak)

        n_rows = _CHUNK_NUMBERS // max(x.shape[1], 4)
        return pair_effects(outcome, x, a, noise * self.dt**0.5, n_rows)

    def _hedged_mean(self, x: Tensor, a: Tensor, jet: Jet) -> Tensor:
        """The draws' mean outcome (m,), each less the gains of a hedge."""
        hedge, outcomes = control_variate_for(self.policy), []
        peak = self.peak(x, a)
        noise = self.draws.noise.repeat(1, len(x) // len(self.dw), 1)
        for dw in torch.cat([noise, -noise]) * self.dt**0.5:
            move = self._move(x, a, dw, peak)
            gain = hedge(TakenStep(self.start, self.end, x, a, dw, move, jet))
            outcomes.append(self._worth(x, a, move, peak) - gain)
        return torch.stack(outcomes).mean(0)

    def _surveyed(self, x: Tensor, a: Tensor, stream: Stream) -> NoiseSurvey:
        def effect(noise: Tensor) -> Tensor:
            rows = stream.integers(len(x), len(noise))
            return self._effects(x[rows], a[rows], noise[None], None)[1][0]

        # Each process surveys alone, so that one which fails cannot leave the others waiting.
        alone = Workers(dtype=x.dtype, device=x.device)
        return NoiseSurvey.of(effect, self.dw.shape[1], alone, stream)
