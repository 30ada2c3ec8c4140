"""Importance sampling: noise that drifts, on some of the paths, towards where rare rewards lie."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nnbsde.runtime.streams import Stream
from nnbsde.simulation.draws import GOLDEN_SECTION
from nnbsde.simulation.rollout import Noise, Weighted


@dataclass(frozen=True)
class NoiseMixture:
    """A path's noise follows one of m components, by their `shares` (m,).

    Each has two `drifts` (m, 2, q): one `until` (m,) a time, and one after it. Those of the first
    are zero, so no path's likelihood ratio is above the inverse of its share.
    """

    drifts: Tensor
    until: Tensor
    shares: Tensor

    def components(self, n: int, stream: Stream) -> Tensor:
        """One for each path, (n,), in such an order that any block of paths is a fair sample."""
        counter = torch.arange(n, dtype=torch.float64, device=self.shares.device)
        levels = (counter * GOLDEN_SECTION + stream.uniform(1)).frac()
        return torch.searchsorted(self.shares.double().cumsum(0)[:-1], levels)

    def delayed(self, length: float) -> "NoiseMixture":
        """For paths that start that much later."""
        return replace(self, until=(self.until - length).clamp_min(0))

    def shifts(self, start: float, end: float) -> Tensor:
        """What each component adds (m, q) to the noise of a step."""
        before = (self.until - start).clamp(0, end - start)[:, None]
        return self.drifts[:, 0] * before + self.drifts[:, 1] * (end - start - before)


def mixed(
    mixture: NoiseMixture | None, plain: Noise, n: int, stream: Stream, copies: int = 1
) -> Noise:
    """The `plain` noise of `copies` blocks of `n` paths, drawn from any `mixture` and weighted."""
    if mixture is None:
        return plain
    own = mixture.components(n, stream)
    posterior = mixture.shares.double().log().repeat(n, 1)  # of each component, given the noise

    def increments(start: float, end: float) -> Weighted:
        shifts, undrifted = mixture.shifts(start, end), plain(start, end)
        assert isinstance(undrifted, Tensor)
        dw = undrifted[:n] + shifts[own]
        posterior.add_((dw @ shifts.T - shifts.square().sum(1) / 2) / (end - start))
        posterior.sub_(total := posterior.logsumexp(1, True))
        return Weighted(dw.repeat(copies, 1), (-total[:, 0]).exp().to(dw).repeat(copies))

    return increments
