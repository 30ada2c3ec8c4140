"""Prices any policy on fresh paths, a chunk at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor

from nnbsde.errors import NumericalError
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.check import start_states
from nnbsde.runtime.streams import Purpose, Stream
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.estimate import CHUNK_NUMBERS, PROBE_PATHS, Estimate, Means
from nnbsde.simulation.mixture import NoiseMixture, mixed
from nnbsde.simulation.rollout import (
    Decide,
    Noise,
    Observer,
    Rollout,
    TakenStep,
    brownian,
    weighted,
)


@dataclass(frozen=True)
class ForwardPass:
    problem: ControlProblem
    times: Sequence[float]
    n_noises: int
    decide: Decide
    control_variate: Callable[[TakenStep], Tensor] | None = None  # gains (n,) of mean zero
    largest_chunk: int = 8192
    mixture: NoiseMixture | None = None

    def estimate(
        self,
        n_paths: int,
        workers: Workers,
        purpose: Purpose = Purpose.FORWARD,
        *,
        relative_stderr: float = 0.0,
        principal: float = 0.0,
        max_paths: int = 0,
        progress: Callable[[int, int], None] = lambda done, planned: None,
    ) -> Estimate:
        """The mean reward over `n_paths` paths, shared among the `workers`.

        If their standard error is above `relative_stderr` of the mean less its `principal`, one
        more batch follows, sized to reach it with at most `max_paths` in all. The control variate
        is left out if the rewards vary less without it.
        """
        width = start_states(self.problem, 1, workers).shape[1]
        chunk = min(self.largest_chunk, max(PROBE_PATHS, 4 * CHUNK_NUMBERS // width))
        means, numbers, done = Means(), count(), 0

        def extend_to(total: int) -> Estimate:
            nonlocal done
            share = workers.share(total)
            while done < share:
                size = math.ceil((share - done) / math.ceil((share - done) / chunk))
                x = start_states(self.problem, size, workers)
                with workers.failing_together():
                    means.add(self.totals(x, workers.stream(purpose, next(numbers))))
                done += size
                progress(done * workers.size, share * workers.size)
            return means.surest(workers)

        first = extend_to(n_paths)
        wanted = relative_stderr * abs(first.value - principal)
        if relative_stderr == 0 or first.stderr <= wanted or max_paths <= n_paths:
            return first
        needed = n_paths * (first.stderr / max(wanted, 1e-6 * first.stderr)) ** 2
        return extend_to(min(max(math.ceil(needed), n_paths * 5 // 4), max_paths))

    def totals(self, x: Tensor, stream: Stream, *observers: Observer) -> Tensor:
        """From `x` (n, d), the rewards (2, n) less the control variate, which need not be finite,
        and without it."""
        noise = mixed(self.mixture, brownian(stream, len(x), self.n_noises), len(x), stream)
        return self.totals_on(x, noise, *observers)

    def totals_on(self, x: Tensor, noise: Noise, *observers: Observer) -> Tensor:
        rollout = Rollout(self.problem, self.times, self.decide, drops_ended=not observers)
        gains, taken = x.new_zeros(len(x), dtype=torch.float64), count()

        def hedge(step: TakenStep) -> None:
            if self.control_variate:
                gains[step.rows] += weighted(step.weight, self.control_variate(step))
            next(taken)

        try:
            rewards = rollout.rewards(x, noise, *observers, hedge)
        except NumericalError as error:
            raise error.within(f"forward step {next(taken)}") from None
        return torch.stack([rewards - gains, rewards])
