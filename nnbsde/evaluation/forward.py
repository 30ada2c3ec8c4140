"""Prices any policy on fresh paths, a chunk at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from nnbsde.errors import InputError, NumericalError
from nnbsde.evaluation.control_variate import ControlVariate, TakenStep
from nnbsde.evaluation.importance import Push
from nnbsde.evaluation.policy import Decision
from nnbsde.problem.base import ControlProblem, defines
from nnbsde.problem.check import require_finite, start_states
from nnbsde.problem.move import advance, terminal_reward
from nnbsde.problem.peaks import Peak, stopping_on
from nnbsde.problem.stopping import Exit
from nnbsde.runtime.streams import Purpose, Stream
from nnbsde.runtime.workers import Workers

_CHUNK_NUMBERS = 2**18  # paths times coordinates in one chunk


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo mean with its standard error."""

    value: float
    stderr: float
    n_paths: int

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval."""
        return self.value - 1.96 * self.stderr, self.value + 1.96 * self.stderr


@dataclass(frozen=True)
class ForwardPass:
    """A policy on a time grid. The control is held from each date to the next."""

    problem: ControlProblem
    times: Sequence[float]
    n_noises: int
    decide: Callable[[float, Tensor], Decision]
    exit: Callable[[float, Tensor, Peak | None], Exit | None] | None = None
    peak: Callable[[float, float, Tensor, Tensor], Peak | None] | None = None
    control_variate: ControlVariate | None = None
    largest_chunk: int = 8192
    push: Push | None = None  # it needs a control variate that reads only the increments
    # Sees each date, with its states, controls (None at the horizon), weights and rewards so far.
    observe: Callable[[float, Tensor, Tensor | None, Tensor, Tensor], None] | None = None

    def estimate(
        self,
        n_paths: int,
        workers: Workers,
        purpose: Purpose = Purpose.FORWARD,
        *,
        relative_stderr: float = 0.0,
        max_paths: int = 0,
        progress: Callable[[int, int], None] | None = None,
    ) -> Estimate:
        """The mean reward over `n_paths` paths, shared among the `workers`.

        If their standard error is above `relative_stderr` of the mean, one more batch follows,
        sized to reach it with at most `max_paths` in all. `progress` gets (paths done, planned).
        The control variate is left out if the rewards vary less without it.
        """
        width = start_states(self.problem, 1, workers).shape[1]
        chunk = min(self.largest_chunk, max(256, _CHUNK_NUMBERS // width))
        sums = torch.zeros(2, 2, dtype=torch.float64, device=workers.device)
        shifts, done, index = sums[0].clone(), 0, 0

        def extend_to(total: int) -> Estimate:
            nonlocal shifts, done, index
            share = workers.share(total)
            while done < share:
                size = math.ceil((share - done) / math.ceil((share - done) / chunk))
                x = start_states(self.problem, size, workers)
                totals = self._totals(x, workers.stream(purpose, index))
                if index == 0:
                    shifts = workers.mean(totals.mean(1))  # no cancellation in the variance
                totals -= shifts[:, None]
                sums.add_(torch.stack([totals.sum(1), totals.square().sum(1)]))
                done, index = done + size, index + 1
                if progress:
                    progress(done * workers.size, share * workers.size)
            n = done * workers.size
            means, squares = workers.reduce(sums, "sum") / n
            variances = (squares - means**2).clamp_min(0).nan_to_num(math.inf, math.inf)
            best = int(variances.argmin())
            return Estimate(float((shifts + means)[best]), math.sqrt(variances[best] / (n - 1)), n)

        first = extend_to(n_paths)
        wanted = relative_stderr * abs(first.value)
        if relative_stderr == 0 or first.stderr <= wanted or max_paths <= n_paths:
            return first
        needed = n_paths * (first.stderr / max(wanted, 1e-6 * first.stderr)) ** 2
        return extend_to(min(max(math.ceil(needed), n_paths * 5 // 4), max_paths))

    def rewards(self, x: Tensor, stream: Stream, copies: int = 1) -> Tensor:
        """Each path's discounted reward (n,), in float64, with no control variate.

        The paths form `copies` equal blocks, all driven by the same noise.
        """
        return replace(self, control_variate=None)._totals(x, stream, copies)[1]

    def _totals(self, x: Tensor, stream: Stream, copies: int = 1) -> Tensor:
        """The rewards (2, n) less the control variate, which need not be finite, and without it."""
        totals = x.new_zeros(2, len(x), dtype=torch.float64)
        weight = torch.ones_like(totals[0])
        for index, (t, end) in enumerate(pairwise(self.times)):
            dw = stream.normal(len(x) // copies, self.n_noises).mul_((end - t) ** 0.5)
            dw = dw.repeat(copies, 1) if copies > 1 else dw
            try:
                x = self._step(t, end, x, dw, totals, weight)
            except NumericalError as error:
                raise NumericalError(f"forward step {index}: {error}") from None
        totals.addcmul_(weight, terminal_reward(self.problem, x))
        require_finite(totals[1], "the sum of the rewards", self.times[-1])
        if self.observe:
            self.observe(self.times[-1], x, None, weight, totals[1])
        return totals

    def _step(
        self, t: float, end: float, x: Tensor, dw: Tensor, totals: Tensor, weight: Tensor
    ) -> Tensor:
        """Advance `x`, updating each path's `totals` and its `weight` in place."""
        problem = self.problem
        a, jet, driver_arguments = self.decide(t, x)
        peak = self.peak and self.peak(t, end, x, a)
        if self.exit and (leaving := self.exit(t, x, peak)):
            totals.addcmul_(weight, leaving.reward)
            weight *= ~leaving.stops
        if self.observe:
            self.observe(t, x, a, weight, totals[1])
        pushed = self.push and self.push(t, end - t, x, a, dw, jet)
        taken = pushed.dw if pushed else dw
        move = advance(problem, t, end, x, require_finite(a, "the policy", t), taken)
        step = TakenStep(t, end, x, a, dw, move, jet)
        move = stopping_on(peak, move, taken, end - t)
        gain = move.reward
        if defines(problem, "driver"):
            if driver_arguments is None:
                raise InputError("a problem with a driver needs a solution to supply y and z")
            reward = require_finite(problem.driver(t, x, a, *driver_arguments), "driver", t)
            gain = gain + reward * (end - t)
        # A dead path may wander where the fit means nothing, or overflows.
        if self.control_variate:
            noise = self.control_variate(step) + (pushed.noise if pushed else 0.0)
            totals[0].addcmul_(weight, torch.where(weight > 0, -noise, 0.0))
        if pushed:
            weight *= pushed.ratio
        if isinstance(gain, Tensor):
            totals.addcmul_(weight, torch.where(weight > 0, gain, 0.0))
        weight *= move.weight
        return move.state
