"""Monte Carlo means, and the sizes and margins that all of the solver's sampling shares."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from nnbsde.runtime.workers import Workers

STANDARD_ERRORS = 3  # beyond which a difference is real; chance passes it once in about 750 runs
PROBE_PATHS = 256  # enough for a rough size, or a share in whole percents
TRIAL_PATHS = 1024  # enough to rank two policies
STATISTICS_PATHS = 16384  # enough for the centre, the spread and the tails of a distribution
ROUGH_STEPS = 16  # of a grid that only has to head the right way
CHUNK_NUMBERS = 2**16  # rows times coordinates whose work stays in cache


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


def noise_between(one: Estimate, other: Estimate) -> float:
    """How far two independent estimates may differ by chance."""
    return STANDARD_ERRORS * math.hypot(one.stderr, other.stderr)


class Means:
    """The means of m quantities, gathered a chunk of paths at a time."""

    def __init__(self) -> None:
        self._chunks: list[Tensor] = []

    def add(self, samples: Tensor) -> None:
        """`samples` is (m, n)."""
        variance, mean = torch.var_mean(samples.double(), 1, correction=0)
        self._chunks.append(torch.stack([torch.full_like(mean, samples.shape[1]), mean, variance]))

    def surest(self, workers: Workers) -> Estimate:
        """If all the quantities have the same mean, the best estimate of it.

        One that never varied, where another did, has only failed to meet a rare reward.
        """
        found = self.estimates(workers)
        varied = [each for each in found if 0 < each.stderr < math.inf]
        return min(varied or found, key=lambda each: each.stderr)

    def estimates(self, workers: Workers) -> list[Estimate]:
        """Over all processes. A quantity that was not finite has an infinite error."""
        counts, means, variances = torch.stack(self._chunks, 1)
        n, total = workers.reduce(torch.stack([counts, counts * means]).sum(1), "sum")
        squares = workers.reduce((counts * (variances + (means - total / n) ** 2)).sum(0), "sum")
        errors = (squares / n / (n - 1)).sqrt().nan_to_num(math.inf, math.inf)
        return list(map(Estimate, (total / n).tolist(), errors.tolist(), n.long().tolist()))
