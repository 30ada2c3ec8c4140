"""Low-noise regression targets: the expected value one step on, from (X, a)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.heads.objective import Hamiltonian, Jet
from nnbsde.problem.base import defines
from nnbsde.problem.check import require_finite
from nnbsde.problem.move import advance
from nnbsde.regression.backward import Step, StepFit
from nnbsde.runtime.workers import Stream

_LATTICE_DIMENSIONS = 8
_LEAD = 0.3  # of a step; more adds noise to the targets, less lets ripples through


def stratified_noise(n_pairs: int, n: int, q: int, stream: Stream) -> Tensor:
    """Draws (n_pairs, n, q) that, taken with their negatives, are standard normal.

    Each path gets its own random shift of one lattice, so its mean is unbiased.
    """
    if q > _LATTICE_DIMENSIONS:
        return stream.normal(n_pairs, n, q)
    shift = stream.uniform(n, q)
    multiplier = round(0.382 * n_pairs) or 1
    while math.gcd(multiplier, n_pairs) > 1:
        multiplier += 1
    steps = shift.new_tensor([pow(multiplier, j, n_pairs) / n_pairs for j in range(q)])
    levels = (
        torch.arange(n_pairs, dtype=shift.dtype, device=shift.device)[:, None, None] * steps + shift
    ).frac_()
    levels[..., 1:].mul_(2).sub_(1)  # the first coordinate needs only its positive half
    return levels.clamp_(-1 + 1e-7, 1 - 1e-7).erfinv_().mul_(2**0.5)


class Targets(NamedTuple):
    values: Tensor  # (n,)
    bend: Tensor  # (n,): how far the outcomes depart from a plane, judged by values alone
    ripple: float  # the jet's second-order term over the outcomes' own; above 1 means ripples


def expected_value(step: Step, x: Tensor, a: Tensor, noise: Tensor, jet: Jet | None) -> Targets:
    """The reward plus the next value from `x` under `a`, averaged over +-`noise`.

    The pairs cancel the odd terms of the noise. A `jet` of the value at `x` cancels the
    second-order term too, through a control variate of mean zero.
    """
    problem, truncation, t, dt = step.task.problem, step.task.truncation, step.start, step.dt
    workers, half = step.paths.workers, noise * dt**0.5
    draws = torch.cat([half, -half])
    outcomes = torch.stack([_hedged_outcome(step, x, a, dw, jet) for dw in draws])
    still = _hedged_outcome(step, x, a, torch.zeros_like(half[0]), jet)
    spread = outcomes - still
    even = (spread[: len(half)] + spread[len(half) :]) / 2
    bend = even.square().mean(0).sqrt()
    bend += workers.mean(bend.mean())
    values, ripple = even.mean(0), 1.0
    if jet is not None:
        seconds = [jet.curvature.along(problem.shock(t, x, a, dw)) for dw in half]
        realised = torch.stack(seconds).mean(0) / 2
        expected = problem.curvature_rate(t, x, a, jet.curvature) * dt / 2
        # Near a kink the jet describes the step badly: bound it, and use as much as helps.
        variate = (realised - expected).clamp(-3 * bend, 3 * bend)
        expected = expected.clamp(-3 * bend, 3 * bend)
        terms = torch.stack([variate, values - expected, variate + expected, values]).double()
        moments = workers.mean(terms @ terms.T).tolist()
        if moments[0][0] > 0:
            values -= variate * min(max(moments[0][1] / moments[0][0], 0.0), 1.0)
        ripple = moments[2][2] / moments[3][3] if moments[3][3] > 0 else 1.0
    values += still
    if defines(problem, "driver"):
        # The hedge has taken the jet's Z out of the outcomes; regress what is left.
        z = (spread[..., None] * truncation.noise(draws, dt)).mean(0) / dt
        if jet is not None:
            z += problem.exposure(t, x, a, jet.gradient)
        reward = problem.driver(t, truncation.state(x), a, values, truncation.z(z, dt))
        values += require_finite(reward, "driver", t) * dt
    return Targets(truncation.value(values), bend, ripple)


def _hedged_outcome(step: Step, x: Tensor, a: Tensor, dw: Tensor, jet: Jet | None) -> Tensor:
    """The reward plus the next value (n,), less the gain of the jet's delta, whose mean is zero."""
    problem = step.task.problem
    move = advance(problem, step.start, step.end, x, a, dw)
    outcome = move.reward + move.weight * step.next_value(move.state)
    if jet is None:
        return outcome
    surprise = problem.surprise(step.start, x, a, step.dt, dw, move.arrival)
    return outcome - (jet.gradient * surprise).sum(1)


def improved_target(
    step: Step, guide: StepFit, x: Tensor, marks: Tensor, noise: Tensor, stream: Stream
) -> Targets:
    """The value at `x` of following the policy of `guide` for one step.

    The control held is the one that `guide` picks a short way along the randomized path.
    Picked at `x` itself, each ripple in the guide's Hessian would print a jump into the targets,
    and the next fit would turn that into a larger ripple.
    """
    problem, lead = step.task.problem, _LEAD * step.dt
    dw = stream.normal(*noise[0].shape) * lead**0.5
    a, _ = guide.decide(step.start, problem.transition(step.start, x, marks, lead, dw))
    values, bend, ripple = expected_value(step, x, a, noise, guide.jet(x))
    # The regret comes from Hessians. Bounding it by values stops a ripple from feeding itself.
    regret = _holding_regret(step, guide, x, a, stream).clamp(-bend, bend)
    return Targets(values + regret, bend, ripple)


def _holding_regret(step: Step, guide: StepFit, x: Tensor, a: Tensor, stream: Stream) -> Tensor:
    """What holding `a` for the whole step gives up against adjusting it, (n,), signed as a value.

    Its rate is measured halfway. Adding it back removes the first-order time-step bias.
    """
    task, problem, t, half = step.task, step.task.problem, step.start, step.dt / 2
    total = x.new_zeros(len(x))
    draw = stream.normal(len(x), step.paths.n_noises) * half**0.5
    for dw in (draw, -draw):
        _, midway, _, weight = advance(problem, t, t + half, x, a, dw)
        best, jet = guide.decide(t, midway)
        assert jet is not None
        rate = Hamiltonian(problem, task.sign, t, midway, jet)
        total += (rate(best) - rate(a)).clamp_min(0) * weight
    return task.sign * total * half
