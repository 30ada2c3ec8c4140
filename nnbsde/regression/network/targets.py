"""Regression targets: the expected value one step on, with as little noise as has no bias."""

import torch
from torch import Tensor

from nnbsde.problem.base import defines
from nnbsde.problem.structure import structure_of
from nnbsde.regression.interface import Step
from nnbsde.regression.network.fit import NetworkFit
from nnbsde.regression.network.line_search import checked_control
from nnbsde.runtime.streams import Stream
from nnbsde.simulation.draws import Draws
from nnbsde.simulation.expectation import Outcomes

# Near a kink the Hessian describes a step badly. A term built from it is cut off at this many
# times the curvature that the outcomes themselves show, which leaves a sound Hessian untouched.
_MOST_CURVATURES = 3


def plain_targets(step: Step, draws: Draws) -> Tensor:
    """The value (n,) of holding a plain control, for a date whose control no fit can pick yet."""
    x, a = step.states, step.first_control()
    found = step.ahead.outcomes(x, a, draws, step.peak(x, a))
    return step.target(x, a, found.mean, _slope(step, found, draws))


def improved_targets(step: Step, fit: NetworkFit, draws: Draws, stream: Stream) -> Tensor:
    """The value (n,) of following the policy of a nearby `fit` for one step.

    Its delta and gamma are the control variates. Every term that comes from its Hessian is bounded
    by what the outcomes show, so that the Hessian's errors cannot feed back into the next fit.
    """
    task, x, t = step.task, step.states, step.start
    (a, jet), structure = fit.decide(t, x), structure_of(task.problem)
    a = checked_control(step, a) if task.is_steered else a
    peak = step.peak(x, a)
    found = step.ahead.outcomes(x, a, draws, peak, jet.gradient)
    curvature = found.even.square().mean(0).sqrt()
    curvature += step.paths.workers.mean(curvature.mean())  # a few draws can miss a kink
    dw, limit = draws.noise * step.dt**0.5, _MOST_CURVATURES * curvature
    sampled, exact = step.ahead.gamma_gain(x, a, dw, jet.curvature)
    error, exact = (sampled - exact).clamp(-limit, limit), exact.clamp(-limit, limit)
    # The least-squares share of that error: 1 for a perfect Hessian, and 0 for a useless one.
    rows = torch.stack([error, found.even.mean(0) - exact]).double()
    square, product = step.paths.workers.mean(rows @ rows[0])
    mean = found.mean - float((product / square).nan_to_num(0).clamp(0, 1)) * error
    z = None
    if defines(task.problem, "driver"):  # the delta took this much slope out of the outcomes
        z = _slope(step, found, draws) + structure.exposure(t, x, a, jet.gradient)
    cost = step.ahead.holding_cost(x, a, stream.normal(1, *draws.noise[0].shape), fit.regret, peak)
    values = step.target(x, a, mean, z) + task.sign * torch.minimum(cost, curvature)
    if task.is_steered and z is None:
        # After an extreme control, the Hessian's terms can turn a ruinous mean into a fine one.
        hedged = (structure.exposure(t, x, a, jet.gradient) * dw).sum(2)
        rise = task.sign * found.even + (found.odd + hedged).abs()
        best = task.sign * found.noiseless + rise.amax(0).clamp_min(0)
        values = task.sign * torch.minimum(task.sign * values, best)
    return values


def _slope(step: Step, found: Outcomes, draws: Draws) -> Tensor:
    """Z (n, q): the slope of the outcomes in the noise."""
    dw = step.task.truncation.noise(draws.noise * step.dt**0.5, step.dt)
    return (found.odd[..., None] * dw).mean(0) / step.dt
