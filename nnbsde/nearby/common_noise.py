"""Differences between the values of nearby problems, from common random numbers."""

from bisect import bisect_left
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.pricing import policy_pass
from nnbsde.groups.policy import GroupedPolicy
from nnbsde.problem.check import start_states
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.estimate import Estimate, Means
from nnbsde.simulation.grid import SAME_TIME, kink_times, refine
from nnbsde.simulation.mixture import mixed

_CHUNK = 8192  # paths
_SAME_STEP = SAME_TIME / 100  # above the rounding of a date; a shorter step has no noise


class Variant(NamedTuple):
    """A policy, on the problem to which it has been moved."""

    policy: FeedbackPolicy
    start: Tensor | None = None  # (d,), in place of the problem's own
    delay: float = 0.0  # by which its time zero comes after that of the others
    factor: float = 1.0  # by which its rewards count

    def on_common_clock(self, times: Sequence[float]) -> list[float]:
        """The time to its first event is stretched over the delay too. So its paths meet that event
        with nearly the same noise as the others', and not a whole delay's noise apart."""
        first = kink_times(self.policy.task.problem)[1]
        return [t + self.delay * min(t / first, 1) for t in times]


@dataclass(frozen=True)
class CommonNoise:
    """Few substeps will do, since a difference loses most of a step's error."""

    settings: Settings
    n_paths: int
    workers: Workers
    n_substeps: int = 1

    def changes(
        self, variants: Sequence[Variant], members: Sequence[Collection[int] | None]
    ) -> list[Estimate]:
        """From each variant to the next, which differs only in the groups with those `members`."""
        if isinstance(variants[0].policy, GroupedPolicy):
            pairs = zip(pairwise(variants), members, strict=True)
            return [self.mean(self.totals(*each).diff(dim=0)[0]) for each in pairs]
        return list(map(self.mean, self.totals(variants).diff(dim=0))) if members else []

    def totals(self, variants: Sequence[Variant], members: Collection[int] | None = None) -> Tensor:
        """Each path's rewards (variants, 2, n), with the control variate and without.

        If the problem splits, only the groups with any of these `members` are simulated.
        """
        n = self.workers.share(self.n_paths)
        totals = self.workers.tensor(0).double().repeat(len(variants), 2, n)
        with self.workers.failing_together():
            for key, own in _by_group(variants, members).items():
                grid = _joint_grid(own.values(), self.n_substeps)
                for i, variant in own.items():
                    for chunk, rows in enumerate(totals[i].split(_CHUNK, 1)):
                        own_totals = self._totals(variant, grid, rows.shape[1], (key, chunk))
                        rows += variant.factor * own_totals
        return totals

    def mean(self, totals: Tensor) -> Estimate:
        """Of any sum (2, n) of the variants' `totals`."""
        means = Means()
        means.add(totals)
        return means.surest(self.workers)

    def _totals(self, variant: Variant, grid: list[float], n: int, key: tuple[int, int]) -> Tensor:
        """(2, n). Each step of the `grid` has its own stream, so all variants draw the same."""
        policy, workers = variant.policy, replace(self.workers, group=key[0], round=key[1])
        n_noises, problem = policy.task.stopping.n_noises, policy.task.problem

        def noise(start: float, end: float) -> Tensor:
            first, last = places[start], places[end]
            dw = workers.tensor(0).expand(n, n_noises)
            for i in range(first, last):
                draws = workers.stream(Purpose.COMMON, i + 1).normal(n, n_noises)
                rate = (end - start) / (grid[last] - grid[first])
                dw = torch.add(dw, draws, alpha=(rate * (grid[i + 1] - grid[i])) ** 0.5)
            return dw

        times = refine(policy.times, self.n_substeps)
        common = (bisect_left(grid, t - _SAME_STEP) for t in variant.on_common_clock(times))
        places = dict(zip(times, common, strict=True))
        forward = replace(policy_pass(policy, self.settings, n_noises), times=times)
        x = start_states(problem, n, workers)
        x = x if variant.start is None else variant.start.to(x).repeat(n, 1)
        return forward.totals_on(
            x, mixed(forward.mixture, noise, n, workers.stream(Purpose.COMMON))
        )


def _by_group(
    variants: Sequence[Variant], members: Collection[int] | None
) -> dict[int, dict[int, Variant]]:
    """By each group's first member, its part of each variant that has it."""
    found: dict[int, dict[int, Variant]] = {}
    for i, variant in enumerate(variants):
        for key, part in _parts(variant, members):
            found.setdefault(key, {})[i] = part
    return found


def _parts(variant: Variant, members: Collection[int] | None) -> Iterator[tuple[int, Variant]]:
    whole, start, delay, _ = variant
    if not isinstance(whole, GroupedPolicy):
        yield 0, variant
        return
    for group, policy in zip(whole.split.groups, whole.policies, strict=True):
        if members is None or set(group.members).intersection(members):
            own = start if start is None else start[group.states]
            yield group.members[0], Variant(policy, own, delay, group.factor)


def _joint_grid(variants: Collection[Variant], n_substeps: int) -> list[float]:
    own = (each.on_common_clock(refine(each.policy.times, n_substeps)) for each in variants)
    times = sorted(chain.from_iterable(own))
    return [t for t, before in zip(times, [-1.0, *times], strict=False) if t - before > _SAME_STEP]
