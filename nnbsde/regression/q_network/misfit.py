"""How far a network on (x, a) is from what the simulator shows, at states it was not trained on.

Too small a network misleads the regression estimate and the policy alike, so their gap cannot
tell. Each figure here is made from two independent estimates, so that their noise drops out.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.diagnostics import Diagnostic, Doubt
from nnbsde.regression.gauss_newton import training_size
from nnbsde.regression.interface import Step
from nnbsde.regression.q_network.fit import QNetwork, best_controls
from nnbsde.runtime.streams import Stream
from nnbsde.simulation.estimate import STANDARD_ERRORS

_N_NEIGHBOURS = 6  # alternatives near the chosen control; one more lies anywhere
_MATERIAL = 0.005  # of the value; several times what a sound policy gives up
# A policy loses about half the square of this share of its gain over a constant control: 5%.
_UNTRUSTED_ADVANTAGE = 0.3
# Of the value's standard deviation. An error this large is about a control's whole effect.
_UNTRUSTED_VALUE = 0.15


class Misfit(NamedTuple):
    """Means at one date, in the problem's units."""

    gain: float  # from taking the best alternative in place of the chosen control
    advantage_error: float  # squared, like the next three
    advantage: float  # of a random control over the chosen one
    value_error: float
    value_spread: float
    typical_value: float  # the median size
    gain_noise: float  # the variances of the first two
    advantage_error_noise: float


def held_out_misfit(
    step: Step, network: QNetwork, outcomes: Callable[[Tensor, Tensor], Tensor], stream: Stream
) -> Misfit:
    """`outcomes` maps states (n, d) and controls (m, n, k) to fresh estimates (m, n) of Q."""
    x, workers = step.states[training_size(len(step.states)) :], step.paths.workers
    controls = step.task.problem.controls_at(step.start)
    chosen = best_controls(step.task, network, step.start, x)
    tried = [chosen, controls.sample(len(x), stream, 0.5, 0.5)]
    tried += [controls.near(chosen, stream) for _ in range(_N_NEIGHBOURS)]
    seen = torch.stack([outcomes(x, torch.stack(tried)) for _ in range(2)]).double()
    values, gaps = seen[:, 0], seen - seen[:, :1]
    # Each estimate picks a winner, and the other says what that is worth.
    signed, score = step.task.sign * gaps, network.advantages(x, 1.0)
    gains = signed.flip(0).gather(1, signed.argmax(1, True)).mean((0, 1))
    errors = (gaps[:, 1] - (score(tried[1]) - score(chosen))).prod(0)
    squares = (gaps[:, 1], values - network.value(x), values - values.mean())
    noises = [(each - each.mean()).square() / (len(x) * workers.size) for each in (gains, errors)]
    typical = values.abs().median().expand_as(gains)
    rows = torch.stack([gains, errors, *(pair.prod(0) for pair in squares), typical, *noises])
    return Misfit(*workers.mean(rows.mean(1)).tolist())


def misfit_doubts(by_date: Sequence[Misfit]) -> list[Diagnostic]:
    columns = list(zip(*by_date, strict=True))
    total, most = Misfit(*map(math.fsum, columns)), Misfit(*map(max, columns))
    least = _MATERIAL * by_date[0].typical_value
    surely_missed = total.advantage_error - STANDARD_ERRORS * total.advantage_error_noise**0.5
    if total.gain - STANDARD_ERRORS * total.gain_noise**0.5 > least > 0:
        return [Doubt.OTHER_CONTROLS_GAIN(gain=total.gain)]
    if surely_missed > _UNTRUSTED_ADVANTAGE**2 * total.advantage > 0:
        return [Doubt.MISSES_ADVANTAGE(share=(total.advantage_error / total.advantage) ** 0.5)]
    if most.value_error > max(_UNTRUSTED_VALUE**2 * most.value_spread, least**2) > 0:
        return [Doubt.MISSES_VALUE(error=most.value_error**0.5)]
    return []
