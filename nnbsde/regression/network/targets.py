"""Regression targets: the expected value one step on, with as little noise as has no bias."""

import math

import torch
from torch import Tensor

from nnbsde.problem.base import defines
from nnbsde.problem.derivatives import Jet
from nnbsde.problem.structure import structure_of
from nnbsde.regression.interface import Step, StepFit
from nnbsde.regression.network.line_search import checked_control
from nnbsde.runtime.streams import Stream
from nnbsde.simulation.draws import MOST_CUBATURE_NOISES, Draws, axis_draws, even_draws
from nnbsde.simulation.expectation import Outcomes
from nnbsde.simulation.guide import TrendKind

# The share of a step that a path moves before its control is picked. More adds noise to the
# targets, and less lets the Hessian's errors through.
_LEAD = 0.3
# Near a kink the Hessian describes a step badly. A term built from it is cut off at this many
# times the curvature that the outcomes themselves show, which leaves a sound Hessian untouched.
_MOST_CURVATURES = 3
_MOST_AXES = 4  # with more, the noise of one draw averages out over them


def draws_for(step: Step, n_pairs: int, stream: Stream) -> Draws:
    """A quadratic gets draws that are exact for it, as any noise would pass for its misfit."""
    x, q = step.states, step.paths.n_noises
    if step.paths.trend_alone is TrendKind.QUADRATIC and q <= MOST_CUBATURE_NOISES:
        return axis_draws(x, q)
    return even_draws(n_pairs, len(x), q, stream)


def plain_targets(step: Step, draws: Draws) -> Tensor:
    """The value (n,) of holding a plain control, for a date whose control no fit can pick yet."""
    x, a = step.states, step.first_control()
    found = step.ahead.outcomes(x, a, draws, step.peak(x, a))
    return step.target(x, a, found.mean, _slope(step, found, draws))


def improved_targets(
    step: Step, fit: StepFit, draws: Draws, stream: Stream
) -> tuple[Tensor, float]:
    """The value (n,) of following the policy of a nearby `fit` for one step, and its *ripple*.

    Its delta and gamma are the control variates. Every term that comes from its Hessian is bounded
    by what the outcomes show, so that the Hessian's errors cannot feed back into the next fit.
    The ripple is the mean square of the curvature that it predicts, over that of the outcomes.
    """
    task, x, t = step.task, step.states, step.start
    a, jet, structure = _control(step, fit, stream), fit.jet(x), structure_of(task.problem)
    peak = step.peak(x, a)
    found = step.ahead.outcomes(x, a, draws, peak, jet.gradient)
    curvature = found.even.square().mean(0).sqrt()
    curvature += step.paths.workers.mean(curvature.mean())  # a few draws can miss a kink
    mean, ripple = _without_gamma_noise(step, a, jet, found, draws, _MOST_CURVATURES * curvature)
    mean = mean + task.sign * step.ahead.second_jump(
        x, a, draws.noise[0, :, -1], fit.decide, task.sign
    )
    z = None
    if defines(task.problem, "driver"):  # the delta took this much slope out of the outcomes
        z = _slope(step, found, draws) + structure.exposure(t, x, a, jet.gradient)
    is_quadratic, (n, q) = step.paths.trend_alone is TrendKind.QUADRATIC, draws.noise[0].shape
    # With few noises, that of one draw would pass for a misfit of the quadratic.
    noise = axis_draws(x, q).noise if is_quadratic and q <= _MOST_AXES else stream.normal(1, n, q)
    cost = step.ahead.holding_cost(x, a, noise, fit.regret, peak, -math.inf if task.is_part else 0)
    if is_quadratic:  # it has no ripples, and a bound would bend it
        return step.target(x, a, mean, z) + task.sign * cost, ripple
    values = step.target(x, a, mean, z) + task.sign * cost.clamp(-curvature, curvature)
    if task.is_steered and z is None:
        # After an extreme control, the Hessian's terms can turn a ruinous mean into a fine one.
        hedged = (structure.exposure(t, x, a, jet.gradient) * draws.noise).sum(2) * step.dt**0.5
        rise = task.sign * found.even + (found.odd + hedged).abs()
        best = task.sign * found.noiseless + rise.amax(0).clamp_min(0)
        values = task.sign * torch.minimum(task.sign * values, best)
    return values, ripple


def _control(step: Step, fit: StepFit, stream: Stream) -> Tensor:
    """The controls (n, k) that `fit` prefers, whose Hessian has small errors.

    Each error would flip the control over a whole patch of states and put a jump into the targets,
    and the next fit would turn that jump into a larger error. So the control is picked a short way
    along the path, which blurs the patches. One that steers seldom flips, but can overshoot.
    """
    x, t, lead = step.states, step.start, _LEAD * step.dt
    if step.task.is_steered:
        return checked_control(step, fit.decide(t, x)[0])
    dw = stream.normal(len(x), step.paths.n_noises) * lead**0.5
    return fit.decide(t, step.task.problem.transition(t, x, step.marks, lead, dw))[0]


def _without_gamma_noise(
    step: Step, a: Tensor, jet: Jet, found: Outcomes, draws: Draws, limit: Tensor
) -> tuple[Tensor, float]:
    """The mean (n,) less the sampling error that the Hessian explains, and the ripple."""
    dw, effect = draws.noise * step.dt**0.5, found.even.mean(0)
    sampled, exact = step.ahead.gamma_gain(step.states, a, dw, jet.curvature)
    error, exact = (sampled - exact).clamp(-limit, limit), exact.clamp(-limit, limit)
    rows = torch.stack([error, effect - exact, error + exact, effect]).double()
    products = step.paths.workers.mean(rows @ rows.T)  # one round trip for all four
    # The least-squares share: 1 for a perfect Hessian, and 0 for a useless one.
    share = float((products[0, 1] / products[0, 0]).nan_to_num(0).clamp(0, 1))
    return found.mean - share * error, float((products[2, 2] / products[3, 3]).nan_to_num(1, 1))


def _slope(step: Step, found: Outcomes, draws: Draws) -> Tensor:
    """Z (n, q): the slope of the outcomes in the noise."""
    dw = step.task.truncation.noise(draws.noise * step.dt**0.5, step.dt)
    return (found.odd[..., None] * dw).mean(0) / step.dt
