"""Draws for the mean over one step. Each rule's weighted mean is unbiased for any function."""

from collections.abc import Iterator
from functools import cache

import torch
from torch import Tensor

from nnbsde.regression.network.noise import stratified_noise
from nnbsde.regression.q_network.draws import Draws
from nnbsde.runtime.streams import Stream

_GOLDEN_SECTION = (5**0.5 - 1) / 2  # its multiples spread more evenly than any other number's
_TABLE_POINTS = 4096
_LONGEST_RADIUS = 6  # beyond the usual one; the chance of more is below 1e-9


def phases(n: int, stream: Stream) -> Iterator[Tensor]:
    """For one date after another, uniform numbers (n,) that spread evenly along each path.

    A radius that is too long at one date is then too short at a date nearby. Their errors cancel
    along the path, and leave foresight less to gain from.
    """
    phase = stream.uniform(n)
    while True:
        yield phase
        phase = (phase + _GOLDEN_SECTION).frac_()


def spherical_draws(n_radii: int, phase: Tensor, q: int, stream: Stream) -> Draws:
    """Genz and Monahan's rule: `n_radii` random frames of q axes, at radii set by `phase` (n,).

    It is exact for a cubic. A pair's effect grows as the radius squared, so the radius is drawn
    from the normal's own law times its square, and the weight divides that out again.
    """
    n = len(phase)
    levels = (phase + torch.arange(n_radii, device=phase.device)[:, None]) / n_radii
    radii, chances = (column.to(levels) for column in _radius_table(q))
    radius = radii[torch.searchsorted(chances, levels).clamp_max_(len(radii) - 1)]
    frames = torch.linalg.qr(stream.normal(n_radii, n, q, q))[0].permute(0, 3, 1, 2)
    noise = frames * radius[:, None, :, None]
    weights = (1 / (n_radii * radius.square())).repeat_interleave(q, 0)
    return Draws(noise.reshape(n_radii * q, n, q), weights)


def even_draws(n_pairs: int, n: int, q: int, stream: Stream) -> Draws:
    """Evenly spread draws of equal weight, which no kink or jump can make large."""
    noise = stratified_noise(n_pairs, n, q, stream)
    return Draws(noise, torch.full_like(noise[..., 0], 1 / n_pairs))


@cache
def _radius_table(q: int) -> tuple[Tensor, Tensor]:
    """The middles of narrow cells, and the chance up to each cell's end, for chi with q + 2."""
    longest = (q + 2) ** 0.5 + _LONGEST_RADIUS
    edges = torch.linspace(0, longest, _TABLE_POINTS + 1, dtype=torch.float64, device="cpu")
    chances = torch.special.gammainc(edges.new_tensor(q / 2 + 1), edges[1:].square() / 2)
    return (edges[:-1] + edges[1:]) / 2, chances
