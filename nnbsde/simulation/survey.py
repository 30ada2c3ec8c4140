"""Looks for the rewards before any fit, on cheap paths that go far wider than training's would.

The training paths, the forward pass and the dual all follow the noise. What it seldom reaches they
would all miss together, and so agree on a wrong value.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from nnbsde.problem.base import defines, is_simulator
from nnbsde.problem.coefficients import diffusion
from nnbsde.problem.mixins import is_discontinuous
from nnbsde.problem.move import unchecked
from nnbsde.problem.plan import Plan
from nnbsde.problem.structure import structure_of
from nnbsde.problem.time_scales import FEW_NOISES
from nnbsde.runtime.streams import Purpose, Stream
from nnbsde.simulation.estimate import TRIAL_PATHS
from nnbsde.simulation.grid import even_grid, kink_times
from nnbsde.simulation.guide import Feedback, Guide
from nnbsde.simulation.mixture import NoiseMixture
from nnbsde.simulation.rollout import Decision, Rollout, TakenStep

_RADII = (2.0, 4.0, 6.0)  # in standard deviations; the noise's own spread fills the gaps
_PATHS_A_DRIFT, _FEWEST_DIRECTIONS, _MOST_CONSTANTS = 8, 8, 9
_WORTHWHILE = 4  # times less variance; half of the paths must be given up for it
_LEAST_SHARE, _ITERATIONS = 1e-3, 20  # of the mixture's fit


@dataclass(frozen=True)
class Survey:
    """The amounts are paths' whole discounted rewards. Where constant controls would show too
    little of them, as under a guide, they are left unknown."""

    mixture: NoiseMixture | None = None  # if plain paths would too seldom meet the rewards
    extremes: tuple[float, float] = (-math.inf, math.inf)
    size: float = math.inf  # the mean size, beyond the principal, under the best constant control
    largest_size: float = 0.0  # likewise, under any
    deviation: float = math.inf  # the largest standard deviation under any

    @property
    def principal(self) -> float:
        """What every path earns, or loses, for sure."""
        return min(max(0.0, self.extremes[0]), self.extremes[1])


class _Sample(NamedTuple):
    """Paths whose noise was drawn from the `wide` mixture."""

    wide: NoiseMixture
    legs: Tensor  # (dates, n, 2, q): the noise before and after each date on which a drift changes
    dates: Tensor  # (m,): each component's place among those
    spans: Tensor  # (m, 2, 1): the lengths of its legs
    rewards: Tensor  # (policies, n), with foresight of when to stop
    totals: Tensor  # likewise, with no stopping, and with foresight of any call

    def log_ratios(self, drifts: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """Of the likelihood (n, m) under `drifts` (m, 2, q), in place of its own `rows`."""
        dates, found = self.dates[rows], self.rewards.new_empty(self.legs.shape[1], len(drifts))
        for date, legs in enumerate(self.legs):
            found[:, dates == date] = legs.flatten(1) @ drifts[dates == date].flatten(1).double().T
        return found - (drifts.square() * self.spans[rows]).sum((1, 2)) / 2


def survey(plan: Plan, guide: Guide | None) -> Survey:
    """Under the `guide`, or else under a few constant controls. All processes find the same."""
    problem = plan.problem
    if not plan.settings.gives_greeks or defines(problem, "driver"):
        return Survey()  # the paper's plain scheme, or rewards that only a fit can tell
    sample = _sampled(plan, [guide.policy] if guide else _constants(plan))
    weights = -(sample.log_ratios(sample.wide.drifts) + sample.wide.shares.log()).logsumexp(1)
    weights = weights.softmax(0)
    is_finite = sample.rewards.isfinite()
    typical = sample.rewards.where(is_finite, torch.nan)[:, :TRIAL_PATHS].nanmedian(1, True).values
    rewards = sample.rewards.where(is_finite, typical.nan_to_num())
    best = int((plan.sign * rewards @ weights).argmax())
    # A control that earns far less than the best has no tails that matter.
    gaps = (rewards - typical.nan_to_num()).abs()
    means = (gaps @ weights).clamp_min(gaps[best] @ weights)
    mixture = _fitted(sample, weights, gaps / means[:, None].clamp_min(1e-300))
    if guide or is_discontinuous(problem) or not is_finite.all():
        return Survey(mixture)
    extremes = float(sample.totals.min()), float(rewards.max())
    sizes = (rewards - Survey(None, extremes).principal).abs() @ weights
    deviations = ((rewards - (rewards @ weights)[:, None]).square() @ weights).sqrt()
    figures = sizes[best], sizes.max(), deviations.max()
    return Survey(mixture, extremes, *map(float, figures))


def _constants(plan: Plan) -> list[Feedback]:
    held = plan.workers.tensor(plan.problem.controls.landmarks())

    def holding(a: Tensor) -> Feedback:
        return lambda t, x: plan.problem.controls_at(t).project(a[None]).expand(len(x), -1)

    return list(map(holding, held[:: math.ceil(len(held) / _MOST_CONSTANTS)]))


def _sampled(plan: Plan, policies: Sequence[Feedback]) -> _Sample:
    """The leading paths have no drift."""
    problem, stream = plan.problem, plan.workers.stream(Purpose.SURVEY, shared=True)
    wide = _wide_mixture(plan, policies[-1], stream)
    n_drifted = (len(wide.shares) - 1) * max(_PATHS_A_DRIFT, 3 * TRIAL_PATHS // len(wide.shares))
    own = torch.arange(n_drifted, device=plan.workers.device) % (len(wide.shares) - 1) + 1
    own = torch.cat([own.new_zeros(TRIAL_PATHS), own])
    n, (until, dates) = len(own), wide.until.unique(return_inverse=True)
    legs = wide.drifts.new_zeros(len(until), n, 2, plan.size.noise, dtype=torch.float64)
    stopped = legs.new_full((n * len(policies),), -torch.inf)
    called, structure = -stopped, structure_of(problem)

    def decide(t: float, end: float, x: Tensor) -> Decision:
        return Decision(
            torch.cat([p(t, rows) for p, rows in zip(policies, x.split(n), strict=True)])
        )

    def noise(t: float, end: float) -> Tensor:
        dw = stream.normal(n, plan.size.noise) * (end - t) ** 0.5 + wide.shifts(t, end)[own]
        legs[range(len(until)), :, (until < (t + end) / 2).long()] += dw
        return dw.repeat(len(policies), 1)

    def offer(step: TakenStep) -> None:
        if (reward := problem.stop_reward(step.end, step.move.state)) is not None:
            torch.fmax(stopped, step.earned + step.final_weight * reward, out=stopped)
        if (price := structure.call_price(step.end, step.move.state)) is not None:
            torch.fmin(called, step.earned + step.final_weight * price, out=called)

    start = plan.start(len(stopped))
    if (price := structure.call_price(0.0, start)) is not None:
        called = price.double().clone()
    totals = Rollout(problem, even_grid(plan), decide, unchecked).rewards(start, noise, offer)
    wide = NoiseMixture(wide.drifts, wide.until, own.bincount() / n)
    spans = torch.stack([wide.until, problem.horizon - wide.until], 1)[..., None]
    rewards = totals.maximum(stopped).view(-1, n)
    return _Sample(wide, legs, dates, spans, rewards, totals.minimum(called).view(-1, n))


def _wide_mixture(plan: Plan, policy: Feedback, stream: Stream) -> NoiseMixture:
    """A reward may lie on an early date, so the drifts last until the horizon or a sixteenth of the
    way there, or a quarter; or else until the events that are nearest to those times."""
    horizon, kinks = plan.problem.horizon, kink_times(plan.problem)[1:]
    axes = _directions(plan, policy, stream)
    places = torch.cat([way * radius * axes for way in (1, -1) for radius in _RADII]).unique(dim=0)
    dates = {min(kinks, key=lambda t: abs(math.log(t * 4**i / horizon))) for i in range(3)}
    routes = [(horizon, 0 * places[:1], 0 * places[:1])]
    routes += [(t, places / t**0.5, 0 * places) for t in sorted(dates)]
    for t in _turning_dates(plan):
        late = places / (horizon - t) ** 0.5
        routes += [(t, 0 * places, late), (t, -places / 2 / t**0.5, late)]
    drifts = torch.cat([torch.stack(legs, 1) for _, *legs in routes])
    until = axes.new_tensor([t for t, first, _ in routes for _ in first])
    return NoiseMixture(drifts, until, torch.full_like(until, 1 / len(until)))


def _directions(plan: Plan, policy: Feedback, stream: Stream) -> Tensor:
    """(m, q): along the noises that move each coordinate most, all of them, and at random."""
    problem, x = plan.problem, plan.start(1)
    axes = torch.eye(plan.size.noise, dtype=x.dtype, device=x.device)
    if not is_simulator(problem):
        sigma = diffusion(problem, 0.0, x, policy(0.0, x))[0]
        rows = sigma.diag() if sigma.dim() == 1 else sigma
        rows = rows[rows.any(1)] @ axes[: rows.shape[1]]
        axes = normalize(rows, dim=1) if len(rows) else axes
    if plan.size.noise > 1:
        random = stream.normal(max(_FEWEST_DIRECTIONS - len(axes) - 1, 0), plan.size.noise)
        axes = normalize(torch.cat([axes, axes.sum(0, True), random]), dim=1)
    return axes


def _turning_dates(plan: Plan) -> list[float]:
    """Where the way matters, a reward may need a move after the last event, or there and back."""
    problem, kinks = plan.problem, kink_times(plan.problem)
    has_memory = len(kinks) > 2 or structure_of(problem).has_branches
    if not has_memory or plan.size.noise > FEW_NOISES:
        return []
    inside = even_grid(plan)[1:-1]
    return sorted({*inside[len(inside) // 2 :][:1], *kinks[1:-1][-1:]})


def _fitted(sample: _Sample, weights: Tensor, gaps: Tensor) -> NoiseMixture | None:
    """The cross-entropy method: the mixture that is likeliest to give paths by their `gaps`.

    Those are (policies, n), from the typical reward. `weights` (n,) make the sample a plain one.
    """
    mass, drifts = weights * gaps.sum(0), sample.wide.drifts
    if not mass.sum() > 0:
        return None
    mass, likelihoods = mass / mass.sum(), sample.log_ratios(drifts).softmax(1)
    shares = torch.ones_like(likelihoods[0])
    for _ in range(_ITERATIONS):
        shares = shares * ((mass / (likelihoods @ shares).clamp_min(1e-300)) @ likelihoods)
    rows = (shares[1:] > _LEAST_SHARE).nonzero()[:, 0] + 1
    claims = likelihoods[:, rows] * (mass / (likelihoods @ shares).clamp_min(1e-300))[:, None]
    claims, until = claims / claims.sum(0), sample.wide.until[rows]
    # Each drift moves to the mean of its paths, as far as their number tells that from noise.
    means = torch.einsum("nm,dnlq->dmlq", claims, sample.legs)[sample.dates[rows], range(len(rows))]
    trust = (1 / (1 + drifts.shape[2] * claims.square().sum(0)))[:, None, None].to(drifts)
    moved = torch.lerp(drifts[rows], (means / sample.spans[rows]).to(drifts), trust)
    moved = moved.where(drifts[rows].any(2, True), 0.0)
    # Training needs paths at a small reward too, hence the root.
    shares = shares[rows].sqrt() / (2 * shares[rows].sqrt().sum())
    ratios = 1 / (0.5 + sample.log_ratios(moved, rows).exp() @ shares)
    squares = weights * gaps.square().sum(0)
    if not squares.sum() > _WORTHWHILE * (squares @ ratios):
        return None
    first = drifts[:1], sample.wide.until[:1], until.new_tensor([0.5])
    return NoiseMixture(*map(torch.cat, zip(first, (moved, until, shares.to(until)), strict=True)))
