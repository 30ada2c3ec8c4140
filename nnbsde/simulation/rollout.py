"""The one loop that steps paths forward under a policy, and adds up what they earn."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.problem.base import ControlProblem
from nnbsde.problem.check import require_finite
from nnbsde.problem.derivatives import Jet
from nnbsde.problem.impulses import Impulse, date_reward
from nnbsde.problem.move import Advance, Check, Move, advance, terminal_reward
from nnbsde.problem.peaks import Peak, stopping_on
from nnbsde.problem.stopping import Exit
from nnbsde.runtime.streams import Stream

_FEW_ALIVE = 0.9  # of the paths that are followed; dropping the others costs a small part of a step


class Decision(NamedTuple):
    """What a policy does with n paths for one step. Only the control is required."""

    control: Tensor  # (n, k)
    jet: Jet | None = None  # of the value, if the control came from it
    exit: Exit | None = None  # who stops before the step
    peak: Peak | None = None  # where paths would stop within it
    driver_arguments: tuple[Tensor, Tensor] | None = None  # y (n,) and z (n, q)
    noise_drift: Tensor | None = None  # (n, q), for importance sampling
    impulse: Impulse | None = None  # it comes first, and all else is for the states after it


class Weighted(NamedTuple):
    """Increments (n, q) that are drawn from another law, and their likelihood ratios (n,)."""

    dw: Tensor
    ratio: Tensor

    def on(self, rows: Tensor | slice) -> "Weighted":
        return Weighted(self.dw[rows], self.ratio[rows])


class TakenStep(NamedTuple):
    start: float
    end: float
    x: Tensor  # (n, d), after any impulse
    decision: Decision
    dw: Tensor  # (n, q), with any drift
    ratio: Tensor | None  # (n,): this step's likelihood ratio, if there was one
    move: Move  # of paths that do not stop on a peak
    # These are (n,), in float64. A weight is discount times survival times likelihood ratio.
    weight: Tensor  # at the start, after any exit
    final_weight: Tensor  # at the end
    earned: Tensor  # from the first date to the end of this step
    rows: Tensor | slice  # which of the first date's paths these n are


Decide = Callable[[float, float, Tensor], Decision]
"""Given a step's start and end, and the states (n, d) at its start."""
Noise = Callable[[float, float], Tensor | Weighted]
"""The Brownian increments (n, q) from a step's start to its end."""
Observer = Callable[[TakenStep], object]


@dataclass(frozen=True)
class Rollout:
    """A policy on a time grid. The control is held from each date to the next."""

    problem: ControlProblem
    times: Sequence[float]
    decide: Decide
    check: Check = require_finite
    drops_ended: bool = False  # paths with no weight left; the others keep their own noise

    def steps(self, x: Tensor, noise: Noise, take: Advance = advance) -> Iterator[TakenStep]:
        """From states `x` (n, d) on the first date."""
        problem, check = self.problem, self.check
        earned = x.new_zeros(len(x), dtype=torch.float64)
        weight, everyone = earned + 1, torch.arange(len(x), device=x.device)
        rows: Tensor | slice = slice(None)
        for t, end in pairwise(self.times):
            decision, dt = self.decide(t, end, x), end - t
            a, drawn = check(decision.control, "the policy", t), noise(t, end)
            dw, ratio = drawn.on(rows) if isinstance(drawn, Weighted) else (drawn[rows], None)
            if decision.impulse:
                x, earned = decision.impulse.state, earned + weight * decision.impulse.reward
            if isinstance(due := date_reward(problem, t, x), Tensor):
                earned = earned + weighted(weight, check(due, "date_reward", t))
            if decision.exit:
                earned = earned + weight * decision.exit.reward
                weight = weight * ~decision.exit.stops
            first_weight = weight
            if (drift := decision.noise_drift) is not None:
                assert ratio is None
                dw, ratio = dw + drift * dt, torch.exp(-(drift * (dw + drift * dt / 2)).sum(1))
            weight = weight if ratio is None else weight * ratio
            move = take(problem, t, end, x, a, dw, check)
            _, _, gain, kept = stopping_on(decision.peak, move, dw, dt)
            if decision.driver_arguments:
                rate = problem.driver(t, x, a, *decision.driver_arguments)
                gain = gain + check(rate, "driver", t) * dt
            if isinstance(gain, Tensor):
                earned = earned + weighted(weight, gain)
            weight = weight * kept
            amounts = first_weight, weight, earned
            yield TakenStep(t, end, x, decision, dw, ratio, move, *amounts, rows)
            x = move.state
            if self.drops_ended and 0 < weight.count_nonzero() < _FEW_ALIVE * len(x):
                alive = weight.nonzero()[:, 0]
                x, weight, earned, rows = (v[alive] for v in (x, weight, earned, everyone[rows]))

    def rewards(self, x: Tensor, noise: Noise, *observers: Observer) -> Tensor:
        """Each path's whole discounted reward (n,), in float64. The `observers` see each step."""
        totals = x.new_empty(len(x), dtype=torch.float64)
        for step in self.steps(x, noise):
            totals[step.rows] = step.earned
            for observe in observers:
                observe(step)
        last = terminal_reward(self.problem, step.move.state, self.check)
        totals[step.rows] += step.final_weight * last
        return self.check(totals, "the rewards' sum", step.end)


def brownian(stream: Stream, n: int, n_noises: int, copies: int = 1) -> Noise:
    """For `copies` blocks of `n` paths, all driven by the same noise."""

    def increments(start: float, end: float) -> Tensor:
        dw = stream.normal(n, n_noises).mul_((end - start) ** 0.5)
        return dw.repeat(copies, 1) if copies > 1 else dw

    return increments


def weighted(weight: Tensor, amounts: Tensor) -> Tensor:
    """A dead path collects nothing, even where a fit means nothing or overflows."""
    return torch.where(weight > 0, weight * amounts, 0.0)
