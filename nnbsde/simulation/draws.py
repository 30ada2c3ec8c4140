"""Draws of the noise for a mean over one step. Each rule is unbiased for any function."""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.runtime.streams import Stream

MOST_STRATIFIED_NOISES = 8  # no small lattice is even in more directions
MOST_CUBATURE_NOISES = 12  # it takes two points for each; with more, a hedge is cheaper
GOLDEN_SECTION = (5**0.5 - 1) / 2  # its multiples spread more evenly than any other number's


class Draws(NamedTuple):
    """Each is used with both signs. The weighted sum of a function's values estimates its mean."""

    noise: Tensor  # (pairs, n, q), in standard deviations
    weights: Tensor  # (pairs, n)

    def repeated(self, copies: int) -> "Draws":
        """For copies of the n paths. On shared draws, differences between them lose their noise."""
        return Draws(self.noise.repeat(1, copies, 1), self.weights.repeat(1, copies))


def equally_likely(noise: Tensor) -> Draws:
    return Draws(noise, torch.full_like(noise[..., 0], 1 / len(noise)))


def axis_draws(x: Tensor, q: int) -> Draws:
    """One along each noise, for the paths at `x` (n, d). They are exact for a cubic."""
    axes = torch.eye(q, dtype=x.dtype, device=x.device) * q**0.5
    return equally_likely(axes[:, None].expand(q, len(x), q))


def even_draws(n_pairs: int, n: int, q: int, stream: Stream) -> Draws:
    """Evenly spread draws of equal weight, which no kink or jump can make large."""
    return equally_likely(normal_at(even_levels(n_pairs, n, q, stream)))


def even_levels(n_pairs: int, n: int, q: int, stream: Stream) -> Tensor:
    """Levels (n_pairs, n, q) that, with their negatives, are uniform on (-1, 1).

    Each path gets its own random shift of one lattice. With many noises, only the size of each
    one alone is spread evenly.
    """
    shift = stream.uniform(n, q)
    counter = torch.arange(n_pairs, dtype=shift.dtype, device=shift.device)[:, None, None]
    if q > MOST_STRATIFIED_NOISES:
        return (counter / n_pairs + shift).frac_().copysign_(stream.uniform(n_pairs, n, q) - 0.5)
    multiplier = round((1 - GOLDEN_SECTION) * n_pairs) or 1
    while math.gcd(multiplier, n_pairs) > 1:
        multiplier += 1
    steps = shift.new_tensor([pow(multiplier, j, n_pairs) / n_pairs for j in range(q)])
    levels = (counter * steps + shift).frac_()
    levels[..., 1:].mul_(2).sub_(1)  # the first coordinate needs only its positive half
    return levels


def normal_at(levels: Tensor) -> Tensor:
    """The standard normal draws that uniform `levels` between -1 and 1 stand for, in place."""
    edge = 1 - torch.finfo(torch.float32).eps  # keeps erfinv finite
    return levels.clamp_(-edge, edge).erfinv_().mul_(2**0.5)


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


def phases(n: int, stream: Stream) -> Iterator[Tensor]:
    """For one date after another, uniform numbers (n,) that spread evenly along each path.

    A radius that is too long at one date is then too short at a date nearby, and their errors
    cancel along the path.
    """
    phase = stream.uniform(n)
    while True:
        yield phase
        phase = (phase + GOLDEN_SECTION).frac_()


@cache
def _radius_table(q: int, n_cells: int = 4096) -> tuple[Tensor, Tensor]:
    """The middles of narrow cells, and the chance up to each cell's end, for chi with q + 2."""
    longest = (q + 2) ** 0.5 + 6  # the chance of more is below 1e-9
    edges = torch.linspace(0, longest, n_cells + 1, dtype=torch.float64, device="cpu")
    chances = torch.special.gammainc(edges.new_tensor(q / 2 + 1), edges[1:].square() / 2)
    return (edges[:-1] + edges[1:]) / 2, chances
