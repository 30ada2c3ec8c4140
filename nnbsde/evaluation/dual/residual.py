"""One step of the dual's paths, and the residual Q - V that a path collects on it.

Along any path, V at the start plus the discounted residuals equals the path's reward less a
charge, V(next) - E[V(next)] at each step. The charge has mean zero under any policy.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.problem.derivatives import Jet
from nnbsde.problem.move import advance
from nnbsde.problem.peaks import Peak
from nnbsde.problem.plan import Plan
from nnbsde.problem.stopping import Exit
from nnbsde.problem.structure import structure_of
from nnbsde.runtime.streams import Stream
from nnbsde.simulation.draws import MOST_CUBATURE_NOISES, Draws, even_draws, spherical_draws
from nnbsde.simulation.expectation import OneStep
from nnbsde.simulation.grid import kink_times
from nnbsde.simulation.rollout import TakenStep

# The search gains from any noise in a mean, which widens the bracket. So some steps take more
# draws than a training target does. A step onto a kink takes this many times more, or its share of
# what all such steps may take together, which is affordable where draws are not hedged.
_KINK_FACTOR, _ALL_KINKS_FACTOR = 4, 48
_DILUTING_KINKS = 96
_SIMULATOR_FACTOR = 32  # for a rare event or a long step, times the noises up to three
# The value is far from a cubic over one step near a kink, on a steep date, and beside a barrier.
# There the draws are multiplied by this factor, and twice on a steep date near a kink.
_STEPS_NEAR_KINK, _ROUGH_FACTOR = 4, 3


@dataclass(frozen=True)
class DualStep:
    """The noise of n paths over one step. Rows come in m whole copies of the n paths."""

    policy: FeedbackPolicy
    ahead: OneStep
    dw: Tensor  # (n, q)
    ratio: Tensor  # (n,): its likelihood ratio, which no control changes
    draws: Draws  # for the mean; all rows of a path share them, so their differences are exact
    midway: Tensor  # (pairs, n, q): likewise for the cost of holding; none if there is no cost
    is_hedged: bool

    @classmethod
    def drawn(
        cls,
        plan: Plan,
        policy: FeedbackPolicy,
        taken: TakenStep,
        phase: Tensor,
        stream: Stream,
        is_discrete: bool,
    ) -> "DualStep":
        """With the draws that suit the step."""
        ahead, (n, q) = policy.step(taken.start, taken.end), taken.dw.shape
        n_pairs = plan.settings.n_pairs
        has_coefficients = policy.regressor.reads_coefficients(plan.problem)
        kinks = kink_times(plan.problem)
        # Among so many of a sum's kinks, each is that of a small part, and its hedge does the rest.
        is_diluted = bool(structure_of(plan.problem).parts()) and len(kinks) > _DILUTING_KINKS
        is_hedged = has_coefficients and (q > MOST_CUBATURE_NOISES or is_diluted)
        midway = even_draws(1 if is_hedged else math.ceil(n_pairs / 2), n, q, stream).noise
        midway = midway[:0] if is_discrete or not len(plan.problem.controls.free) else midway
        # Each process surveys alone, so that one which fails cannot leave the others waiting.
        alone, a = replace(plan.workers, fabric=None), taken.decision.control
        survey = None if has_coefficients else ahead.survey(taken.x, a, q, alone, stream)
        to_kink = min(t for t in kinks if t >= taken.end) - taken.end
        if survey and (survey.has_rare_events or is_discrete):
            draws = survey.draws(n_pairs * _SIMULATOR_FACTOR * min(q, 3), n, stream)
        elif is_diluted:
            draws = even_draws(n_pairs if to_kink == 0 else math.ceil(n_pairs / 2), n, q, stream)
        elif to_kink == 0:
            share = 0 if is_hedged else _ALL_KINKS_FACTOR // (len(kinks) - 1)
            draws = even_draws(n_pairs * max(share, _KINK_FACTOR), n, q, stream)
        else:
            is_near = to_kink < _STEPS_NEAR_KINK * ahead.dt
            is_steep = policy.fit_at(taken.start).is_steep
            roughness = 2 if is_near and is_steep else is_near or is_steep or policy.task.has_edges
            count = math.ceil(n_pairs / 4) * _ROUGH_FACTOR**roughness  # a frame does for four pairs
            if is_hedged:
                draws = even_draws(count, n, q, stream)
            else:
                draws = spherical_draws(count, phase, q, stream)
        ratio = torch.ones_like(phase) if taken.ratio is None else taken.ratio
        return cls(policy, ahead, taken.dw, ratio, draws, midway, is_hedged)

    def leading(self, n: int) -> "DualStep":
        """The same step for the first `n` paths."""
        draws = Draws(*(part[:, :n].clone() for part in self.draws))
        dw, midway = self.dw[:n].clone(), self.midway[:, :n].clone()
        return replace(self, dw=dw, ratio=self.ratio[:n], draws=draws, midway=midway)

    def redrawn(self) -> "DualStep":
        """The same step, with each path's means taken on another path's draws.

        Slopes are read from this one. On a path's own draws they would lead to where those draws
        err most, which with many controls is a long way.
        """
        return replace(self, draws=Draws(*(part.roll(1, 1) for part in self.draws)))

    def peak(self, x: Tensor, a: Tensor) -> Peak | None:
        t, end = self.ahead.start, self.ahead.end
        return self.policy.task.stopping.peak((t, end), x, a, self.policy.fit_at(t))

    def mean_outcome(self, x: Tensor, a: Tensor, jet: Jet | None, peak: Peak | None) -> Tensor:
        """An unbiased Q (m,) at `x` (m, d) and `a` (m, k). `jet` is the policy's, if known."""
        ahead, draws = self.ahead, self.draws.repeated(len(x) // len(self.dw))
        if not self.is_hedged:
            return ahead.outcomes(x, a, draws, peak).mean
        jet = jet or self.policy.fit_at(ahead.start).jet(x)
        sampled, exact = ahead.gamma_gain(x, a, draws.noise * ahead.dt**0.5, jet.curvature)
        return ahead.outcomes(x, a, draws, peak, jet.gradient).mean - sampled + exact

    def outlook(
        self, x: Tensor, a: Tensor, jet: Jet | None, peak: Peak | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """That mean, and the states (m, d) and weights (m,) that the paths' own noise leads to."""
        q = self.mean_outcome(x, a, jet, peak)
        move = self.ahead.move(x, a, self.dw.repeat(len(x) // len(self.dw), 1), peak)
        return q, move.state, move.weight * self.ratio.repeat(len(x) // len(self.dw))

    def outlooks(self, x: Tensor, tried: list[Tensor], jet: Jet | None) -> tuple[Tensor, ...]:
        """The same for each of the controls `tried` (m, k), one block after another."""
        if self.is_hedged:  # a jet is too large to copy
            blocks = (self.outlook(x, a, jet, self.peak(x, a)) for a in tried)
            return tuple(map(torch.cat, zip(*blocks, strict=True)))
        x, a = x.repeat(len(tried), 1), torch.cat(tried)
        return self.outlook(x, a, None, self.peak(x, a))

    def holding_cost(self, x: Tensor, a: Tensor, peak: Peak | None) -> Tensor:
        """(m,). With it, the residual is that of continuous time."""
        ahead, copies = self.ahead, len(x) // len(self.dw)
        fit, cost = self.policy.fit_at(ahead.start), x.new_zeros(len(x))
        if len(self.midway):
            cost = ahead.holding_cost(x, a, self.midway.repeat(1, copies, 1), fit.regret, peak)
        noise = self.dw[:, -1].repeat(copies) / ahead.dt**0.5
        return cost + ahead.second_jump(x, a, noise, fit.decide, self.policy.task.sign)

    def delay_costs(self, x: Tensor, a: Tensor, leaving: Exit) -> Tensor:
        """What the holders and the issuers that are `leaving` lose (2, n) by stopping on a date.

        They are half a step late on average, so it is what another half step would lose. Even one
        that stops on the first date counts, since with finer dates it might have gone on.
        """
        stopping, t = self.policy.task.stopping, self.ahead.start
        dw, middle = torch.cat([self.dw, -self.dw]) / 2**0.5, t + self.ahead.dt / 2
        move = advance(stopping.problem, t, middle, x.repeat(2, 1), a.repeat(2, 1), dw)

        def lost(offer: Tensor | None, sign: float, stops: Tensor) -> Tensor:
            if offer is None:
                return x.new_zeros(len(x))
            later = (move.reward + move.weight * offer).view(2, -1).mean(0)
            return torch.where(stops & later.isfinite(), sign * (leaving.reward - later), 0.0)

        reward, price = (
            offer(middle, move.state) for offer in (stopping.reward, stopping.call_price)
        )
        by_holder = lost(reward, stopping.sign, leaving.stops & ~leaving.is_called)
        return torch.stack([by_holder, lost(price, -1, leaving.is_called)])
