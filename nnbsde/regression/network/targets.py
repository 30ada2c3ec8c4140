"""Low-noise regression targets: the expected value one step on, from a state under a control.

An *outcome* is the reward of one step plus the value where the step ends. A target is the mean
of a few outcomes, with as much of their noise removed as can be without biasing it.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.heads.objective import Hamiltonian
from nnbsde.problem.base import defines
from nnbsde.problem.check import require_finite
from nnbsde.problem.derivatives import Jet
from nnbsde.problem.move import advance, outcome_of
from nnbsde.problem.peaks import Peak
from nnbsde.problem.structure import structure_of
from nnbsde.regression.interface import Step, StepFit
from nnbsde.regression.network.held_control import checked_control
from nnbsde.runtime.streams import Stream

# The share of a step that a path moves before its control is picked. More adds noise to the
# targets, and less lets the Hessian's errors through; see `improved_targets`.
_LEAD = 0.3
# Near a kink the Hessian describes a step badly. A term built from it is cut off at this many
# times the bend that the outcomes themselves show, which leaves a sound Hessian untouched.
_MOST_BENDS = 3


class Targets(NamedTuple):
    """The values to fit, and two measures of how curved the next date's value is around them."""

    values: Tensor  # (n,)
    # (n,): how far the outcomes depart from a plane in the noise. It uses no derivative, so it
    # can bound the terms that do.
    bend: Tensor
    # The mean square of the bend that the Hessian predicts, over that of the outcomes. Above 1,
    # the network has wiggles that the value does not.
    ripple: float
    best: Tensor | None = None  # (n,): the best outcome of the draws, signed so that more is better


def expected_value(step: Step, x: Tensor, a: Tensor, noise: Tensor, jet: Jet | None) -> Targets:
    """The mean outcome from states `x` (n, d) under controls `a` (n, k).

    Each draw of `noise` (pairs, n, q) is used with both signs, which cancels the noise's odd
    powers. Given the `jet` of a nearby fit at `x`, its Hessian cancels the square too.
    """
    dw = noise * step.dt**0.5
    both_signs = torch.cat([dw, -dw])
    outcome = partial(_outcome_and_hedged, step, x, a, step.peak(x, a), jet)
    plain, hedged = zip(*map(outcome, [torch.zeros_like(dw[0]), *both_signs]), strict=True)
    noiseless, best = hedged[0], (step.task.sign * torch.stack(plain)).amax(0)
    # What each draw adds to the noiseless outcome, (2 pairs, n), and each pair, (pairs, n).
    effects = torch.stack(hedged[1:]) - noiseless
    pair_effects = (effects[: len(dw)] + effects[len(dw) :]) / 2

    bend = pair_effects.square().mean(0).sqrt()
    bend += step.paths.workers.mean(bend.mean())  # a few draws can miss a kink; never bound by 0
    mean_effect, ripple = pair_effects.mean(0), 1.0
    if jet is not None:
        if step.paths.steering and step.paths.steering.shape:  # its Hessian has no wiggles
            rate = structure_of(step.task.problem).curvature_rate(step.start, x, a, jet.curvature)
            bend = bend + rate.abs() * step.dt / 2
        mean_effect, ripple = _without_gamma_noise(step, x, a, dw, jet, mean_effect, bend)

    values = mean_effect + noiseless
    if defines(step.task.problem, "driver"):
        z = _regressed_z(step, x, a, both_signs, effects, jet)
        reward = step.task.problem.driver(step.start, step.task.truncation.state(x), a, values, z)
        values += require_finite(reward, "driver", step.start) * step.dt
    return Targets(step.task.truncation.value(values), bend, ripple, best)


def improved_targets(
    step: Step, guide: StepFit, x: Tensor, marks: Tensor, noise: Tensor, stream: Stream
) -> Targets:
    """The value at `x` of following the policy of `guide` for one step.

    The control comes from the guide's Hessian, which has small errors. If it were picked at `x`
    itself, each error would flip the control over a whole patch of states and put a jump into
    the targets, and the next fit would turn that jump into a larger error. So it is picked a
    short way along the path that the random controls `marks` drive, which blurs the patches.
    Within a span the control is seldom one that flips, and is checked over the whole step instead.
    """
    problem, lead = step.task.problem, _LEAD * step.dt
    if step.task.span:
        a = checked_control(step, x, guide.decide(step.start, x)[0], marks)
    else:
        dw = stream.normal(*noise[0].shape) * lead**0.5
        a, _ = guide.decide(step.start, problem.transition(step.start, x, marks, lead, dw))
    values, bend, ripple, best = expected_value(step, x, a, noise, guide.jet(x))
    # The regret comes from Hessians. Bounding it by values stops their errors from feeding back.
    regret = _holding_regret(step, guide, x, a, stream).clamp(-bend, bend)
    if peak := step.peak(x, a):  # there the Hessian shows only how the fit rounds off a kink
        regret *= ~peak.is_near
    values, sign = values + regret, step.task.sign
    if step.task.span and best is not None and not defines(problem, "driver"):
        # After an extreme control, the Hessian's terms can turn a ruinous mean into a fine one.
        values = sign * torch.minimum(sign * values, best)
    return Targets(values, bend, ripple, best)


def _outcome_and_hedged(
    step: Step, x: Tensor, a: Tensor, peak: Peak | None, jet: Jet | None, dw: Tensor
) -> tuple[Tensor, Tensor]:
    """The outcome (n,), and the same less the gain of a delta hedge from `jet`, of mean zero."""
    problem, move = step.task.problem, step.move(x, a, dw, peak)
    outcome = outcome_of(problem, (step.start, step.end), x, a, move, step.next_value, not peak)
    if jet is None:
        return outcome, outcome
    surprise = structure_of(problem).surprise(step.start, x, a, step.dt, dw, move.arrival)
    return outcome, outcome - (jet.gradient * surprise).sum(1)


def _without_gamma_noise(
    step: Step, x: Tensor, a: Tensor, dw: Tensor, jet: Jet, effect: Tensor, bend: Tensor
) -> tuple[Tensor, float]:
    """`effect` (n,) less the part of its sampling error that the Hessian explains, and the ripple.

    That part is the Hessian's second-order term on these draws, less the term's exact mean.
    """
    structure, t, limit = structure_of(step.task.problem), step.start, _MOST_BENDS * bend
    squares = [jet.curvature.along(structure.shock(t, x, a, one)) for one in dw]
    sampled = torch.stack(squares).mean(0) / 2
    exact = structure.curvature_rate(t, x, a, jet.curvature) * step.dt / 2
    error, exact = (sampled - exact).clamp(-limit, limit), exact.clamp(-limit, limit)

    rows = torch.stack([error, effect - exact, error + exact, effect]).double()
    products = step.paths.workers.mean(rows @ rows.T).tolist()  # one round trip for all four
    error_square, error_times_residual = products[0][:2]
    predicted_square, observed_square = products[2][2], products[3][3]

    if error_square > 0:
        # The least-squares share: 1 for a perfect Hessian, and 0 for a useless one.
        effect = effect - error * min(max(error_times_residual / error_square, 0.0), 1.0)
    return effect, predicted_square / observed_square if observed_square > 0 else 1.0


def _regressed_z(
    step: Step, x: Tensor, a: Tensor, dw: Tensor, effects: Tensor, jet: Jet | None
) -> Tensor:
    """Z (n, q): the slope of the outcomes in the noise, from `effects` (m, n) of `dw` (m, n, q)."""
    truncation = step.task.truncation
    z = (effects[..., None] * truncation.noise(dw, step.dt)).mean(0) / step.dt
    if jet is not None:  # its delta hedge took this much slope out of the outcomes
        z += structure_of(step.task.problem).exposure(step.start, x, a, jet.gradient)
    return truncation.z(z, step.dt)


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
