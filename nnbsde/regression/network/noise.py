"""Evenly spread normal draws, whose averages converge faster than those of independent ones."""

import math

import torch
from torch import Tensor

from nnbsde.regression.network.sizes import MOST_STRATIFIED_NOISES
from nnbsde.runtime.streams import Stream

_LATTICE_SHARE = 0.382  # a lattice whose multiplier is near this share of its size is most even
_EDGE = 1e-7  # keeps erfinv finite in float32


def stratified_noise(n_pairs: int, n: int, q: int, stream: Stream) -> Tensor:
    """Draws (n_pairs, n, q) that, taken with their negatives, are standard normal.

    Each path gets its own random shift of one lattice, so its mean is unbiased.
    """
    if q <= MOST_STRATIFIED_NOISES:
        return normal_at(lattice_levels(n_pairs, n, q, stream))
    draws = stream.normal(n_pairs, n, q)
    if n_pairs == 1:
        return draws
    # No small lattice is even in so many directions, but each noise's size alone can be.
    strata = torch.arange(n_pairs, dtype=draws.dtype, device=draws.device)[:, None, None] / n_pairs
    return normal_at((strata + stream.uniform(n, q)).frac_()).copysign_(draws)


def normal_at(levels: Tensor) -> Tensor:
    """The standard normal draws that uniform `levels` between -1 and 1 stand for, in place."""
    return levels.clamp_(-1 + _EDGE, 1 - _EDGE).erfinv_().mul_(2**0.5)


def lattice_levels(n_pairs: int, n: int, q: int, stream: Stream) -> Tensor:
    """Evenly spread levels (n_pairs, n, q) that, with their negatives, are uniform on (-1, 1)."""
    shift = stream.uniform(n, q)
    multiplier = round(_LATTICE_SHARE * n_pairs) or 1
    while math.gcd(multiplier, n_pairs) > 1:
        multiplier += 1
    steps = shift.new_tensor([pow(multiplier, j, n_pairs) / n_pairs for j in range(q)])
    counter = torch.arange(n_pairs, dtype=shift.dtype, device=shift.device)[:, None, None]
    levels = (counter * steps + shift).frac_()
    levels[..., 1:].mul_(2).sub_(1)  # the first coordinate needs only its positive half
    return levels
