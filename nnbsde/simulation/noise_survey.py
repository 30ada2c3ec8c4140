"""Weighted draws of the noise, spent where a step's outcome changes most.

A simulator makes a rare event, such as a jump, from a far tail of one noise. Plain draws would
seldom see it. So each date first tries every stretch of every noise, and then draws more often
from those that move the outcome. Weights undo that preference, so means stay unbiased.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from nnbsde.runtime.streams import Stream
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.draws import Draws, even_levels, normal_at

# A noise's size is cut into stretches, in standard deviations. The last has no end, and begins at
# a chance of 2 in 100,000: 32-bit numbers cannot divide that tail much further.
_N_STRETCHES, _STRETCH = 18, 0.25
_TRIALS_A_STRETCH = 192  # enough to place the size of its effect within about a fifth
_MOST_TRIALS = 2**15  # with very many noises, a rougher survey must do
# A stretch gains draws only if its effect is this many times the usual one. Chance alone then
# seldom makes the weights uneven, which with many noises would multiply up.
_NOTABLE = 1.5
# While one noise is tried, the others stay this near zero, so that their rare events are not put
# down to it.
_BACKGROUND = 2
# The effects' mean square over their squared mean. It is at most 3 for a diffusion, whose effect
# grows as the noise squared.
_RARE_EVENT_RATIO = 4.5


@dataclass(frozen=True)
class NoiseSurvey:
    """How often to draw from each stretch of each noise."""

    chances: Tensor  # (q, stretches), in float64; each row sums to 1
    has_rare_events: bool

    @classmethod
    def of(
        cls, effect: Callable[[Tensor], Tensor], q: int, workers: Workers, stream: Stream
    ) -> "NoiseSurvey":
        """`effect` maps draws (m, q) to what each adds to a typical outcome, (m,)."""
        n_cells = q * _N_STRETCHES
        repeats = max(1, workers.share(min(_TRIALS_A_STRETCH, _MOST_TRIALS // n_cells)))
        edges = _edges(workers.device)
        noise = stream.normal(repeats, q, _N_STRETCHES, q).clamp_(-_BACKGROUND, _BACKGROUND)
        within = stream.uniform(repeats, _N_STRETCHES, q).double()
        levels = torch.lerp(edges[:-1, None], edges[1:, None], within)
        noise.diagonal(dim1=1, dim2=3).copy_(normal_at(levels))
        squares = effect(noise.view(-1, q)).double().square().view(repeats, q, -1).mean(0)
        sizes, natural = workers.mean(squares).sqrt(), edges.diff()
        usual = (sizes * natural).sum(1, True)
        wanted = natural * (sizes / (_NOTABLE * usual)).nan_to_num(1.0).clamp_min(1)
        is_rare = sizes.square() @ natural > _RARE_EVENT_RATIO * usual[:, 0] ** 2
        return cls(wanted / wanted.sum(1, True), bool(is_rare.any()))

    def draws(self, n_pairs: int, n: int, stream: Stream) -> Draws:
        q, edges = len(self.chances), _edges(self.chances.device)
        levels = even_levels(n_pairs, n, q, stream)
        drawn = levels.abs().view(-1, q).T.double().contiguous()
        ends = self.chances.cumsum(1)
        stretch = torch.searchsorted(ends, drawn).clamp_max_(_N_STRETCHES - 1)
        ratios = (edges.diff() / self.chances).gather(1, stretch)
        sizes = edges[1:][stretch] - (ends.gather(1, stretch) - drawn) * ratios
        noise = normal_at(sizes.T.to(levels).reshape_as(levels)).copysign_(levels)
        return Draws(noise, ratios.prod(0).to(levels).view(n_pairs, n) / n_pairs)


def _edges(device: torch.device) -> Tensor:
    """The chance that a standard normal's size is below each stretch's start, and then 1."""
    starts = torch.arange(_N_STRETCHES, dtype=torch.float64, device=device) * _STRETCH
    return torch.cat([torch.erf(starts / 2**0.5), starts.new_ones(1)])
