"""What one step under a control is worth, found only by running the problem's transition."""

import torch
from torch import Tensor

from nnbsde.problem.base import defines
from nnbsde.problem.check import require_finite
from nnbsde.problem.controls import ControlSet
from nnbsde.problem.move import simulated_z
from nnbsde.regression.interface import Step
from nnbsde.regression.q_network.draws import Draws, NoiseSurvey, pair_effects
from nnbsde.runtime.streams import Stream

_CHUNK = 2**14  # rows whose work stays in cache
_NEAREST = 0.03  # the least share of the way from a control to a random one that a neighbour lies


def neighbours(controls: ControlSet, a: Tensor, stream: Stream) -> Tensor:
    """Admissible controls (n, k) near `a` (n, k), at distances of every order."""
    far = controls.sample(len(a), stream, 0.5, 0.0)
    return controls.project(torch.lerp(a, far, _NEAREST ** stream.uniform(len(a), 1)))


def surveyed_noise(step: Step, stream: Stream) -> NoiseSurvey:
    """Which stretches of the noise matter, tried on the paths' own pairs (X, I)."""

    def effect(noise: Tensor) -> Tensor:
        rows = stream.integers(len(step.states), len(noise))
        return _effects(step, step.states[rows], step.marks[rows], noise[None])[1][0]

    return NoiseSurvey.of(effect, step.paths.n_noises, step.paths.workers, stream)


def mean_outcome(step: Step, x: Tensor, a: Tensor, draws: Draws) -> Tensor:
    """An unbiased estimate (n,) of Q at states `x` (n, d) and controls `a` (n, k).

    The noise moves an outcome by the root of dt, and the control only by dt. Taking each draw
    with both signs cancels the first. Giving every control the same `draws` cancels most of the
    noise that is left in their differences.
    """
    noiseless, effects = _effects(step, x, a, draws.noise)
    values = noiseless + (effects * draws.weights).sum(0)
    problem, truncation = step.task.problem, step.task.truncation
    if defines(problem, "driver"):
        q = step.paths.n_noises
        z = truncation.z(
            simulated_z(problem, step.next_value, step.start, step.dt, x, a, q), step.dt
        )
        reward = problem.driver(step.start, truncation.state(x), a, values, z)
        values = values + require_finite(reward, "driver", step.start) * step.dt
    return truncation.value(values)


def outcomes_of(step: Step, x: Tensor, tried: Tensor, draws: Draws) -> Tensor:
    """`mean_outcome` (m, n) of each of the controls `tried` (m, n, k), all on the same draws."""
    parts = []
    for block in tried.split(max(1, _CHUNK // 4 // len(x))):  # a few states would waste each call
        shared = Draws(draws.noise.repeat(1, len(block), 1), draws.weights.repeat(1, len(block)))
        parts.append(mean_outcome(step, x.repeat(len(block), 1), block.flatten(0, 1), shared))
    return torch.cat(parts).view(len(tried), -1)


def _effects(step: Step, x: Tensor, a: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The outcome (n,) with no noise, and what each pair of draws adds to it, (pairs, n)."""
    peak = step.peak(x, a)

    def outcome(x: Tensor, a: Tensor, dw: Tensor) -> Tensor:
        move = step.move(x, a, dw, peak)
        return move.reward + move.weight * step.next_value(move.state)

    return pair_effects(outcome, x, a, noise * step.dt**0.5, _CHUNK)
