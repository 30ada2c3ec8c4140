"""The encoder for states whose coordinates matter one by one, as in a worst-of or a book.

Each coordinate gets a *score*, a learned function of that coordinate alone. The scores are pooled
into their sum and a few soft maxima or minima, so the work grows linearly with the state.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.kernels.constants import LOG_WIDTHS, NEGLIGIBLE
from nnbsde.problem.derivatives import Curvature
from nnbsde.regression.model.encoders import Encoder
from nnbsde.regression.model.parts import InputScaling, Scaled
from nnbsde.regression.model.pooled_curvature import PooledCurvature

_BIT = math.log(2)  # exponents are counted in these, as some CPUs take powers of 2 far faster


class _Pass(NamedTuple):
    v: Tensor  # (d, n): scaled like u, but never in logarithms
    past_knots: Tensor  # (d, knots, n): the distance, in each knot's own width
    hinges: Tensor  # (d, knots, n): its softplus
    steps: Tensor  # (d, knots, n): its sigmoid, which is the hinge's slope
    exponents: Tensor  # (pools, d, n): each score over the temperature, less the largest, in bits
    powers: Tensor  # (pools, d, n): their exponentials
    totals: Tensor  # (pools, n): of the powers


class Pooling(Encoder):
    """The MLP's inputs are one linear index of u, the sum of the scores, and their soft extremes.

    A score is a line in u, a line in v, and a soft hinge and step at each knot. A soft extreme is
    T log mean exp((score + offset) / T), a maximum if its temperature T is positive and a minimum
    if it is negative. Several temperatures tell the MLP how close the runners-up are.
    """

    slopes: Tensor  # (d, 2): of the two lines
    hinges: Tensor  # (d, knots): the change of slope at each knot
    steps: Tensor  # (d, knots): the change of height
    knots: Tensor  # (d, knots): where they are
    log_widths: Tensor  # (d, knots)
    offsets: Tensor  # (pools, d)
    log_temperatures: Tensor  # (pools,): of |T|
    index: Tensor  # (d,)
    signs: Tensor  # (pools,): of T
    trained = tuple(__annotations__)[:-1]  # all but the signs
    cost = 4  # as measured on five assets

    @classmethod
    def untrained(cls, like: Tensor, n_knots: int, temperatures: Sequence[float]) -> "Pooling":
        """For states `like` (d,). Its scores are zero, with knots on quantiles of a normal law."""
        d, zeros, temperature = len(like), like.new_zeros, like.new_tensor(temperatures)
        levels = like.new_tensor([(k + 0.5) / n_knots for k in range(n_knots)])
        return cls(
            slopes=zeros(d, 2),
            hinges=zeros(d, n_knots),
            steps=zeros(d, n_knots),
            knots=torch.special.ndtri(levels).repeat(d, 1),
            log_widths=zeros(d, n_knots) - math.log(max(n_knots, 1)),
            offsets=zeros(len(temperature), d),
            log_temperatures=temperature.abs().log(),
            index=zeros(d),
            signs=temperature.sign(),
        )

    def decaying(self) -> list[Tensor]:
        """A place, a width or a temperature has no reason to be near zero."""
        names = "hinges", "steps", "offsets", "index"
        return [torch.full_like(getattr(self, name), name in names) for name in self.trained]

    def blur(self, scaling: InputScaling, variance: Tensor) -> None:
        """Smooth the hinges and steps as noise of this `variance` (d,) in x would."""
        # A step of width 1 is a jump under logistic noise, whose variance is pi^2 / 3.
        added = variance[:, None] * _v_rate(scaling) ** 2 * 3 / math.pi**2
        self.log_widths.copy_((self._widths() ** 2 + added).log() / 2)

    def arranged(self, x: Tensor) -> Tensor:
        return x.T.contiguous().T

    def __call__(self, states: Scaled) -> tuple[Tensor, _Pass]:
        u, scaling = states.u, states.scaling
        shift = torch.where(scaling.positive, 1.0, scaling.centre) / scaling.spread
        v, d = torch.addcmul(-shift[:, None], states.x.T, _v_rate(scaling)), len(u)
        widths, temperature = self._widths(), self._temperature()
        past_knots = (v[:, None] - self.knots[..., None]).mul_(1 / widths[..., None])
        steps = past_knots.clamp_min_(NEGLIGIBLE).sigmoid()
        hinges = past_knots - steps.log()
        scores = _over_knots(self.hinges * widths, hinges) + _over_knots(self.steps, steps)
        scores = scores.addcmul_(self.slopes[:, :1], u).addcmul_(self.slopes[:, 1:], v)
        exponents = (scores + self.offsets[..., None]).mul_(1 / (_BIT * temperature[..., None]))
        largest = exponents.detach().amax(1)
        exponents = exponents.sub_(largest[:, None]).clamp_min_(NEGLIGIBLE / _BIT)
        powers = exponents.exp2()
        totals = powers.sum(1)
        extremes = ((totals / d).log() + _BIT * largest) * temperature
        inputs = torch.cat([self.index[None] @ u, scores.sum(0, True) / d**0.5, extremes])
        return inputs, _Pass(v, past_knots, hinges, steps, exponents, powers, totals)

    def jacobian(self, states: Scaled, kept: _Pass, slope: Tensor) -> list[Tensor]:
        d, shares, steps = len(states.u), kept.powers / kept.totals[:, None], kept.steps
        by_offset = shares * slope[2:, None]
        by_score = (by_offset.sum(0) + slope[1] / d**0.5)[:, None]
        widths, hinges = self._widths()[..., None], self.hinges[..., None]
        by_distance = hinges * widths * steps + self.steps[..., None] * steps * (1 - steps)
        by_distance *= by_score
        by_hinge = by_score * widths * kept.hinges
        entropy = (kept.totals / d).log() - _BIT * (shares * kept.exponents).sum(1)
        return [
            by_score * torch.stack([states.u, kept.v], 1),
            by_hinge,
            by_score * steps,
            -by_distance / widths,
            hinges * by_hinge - by_distance * kept.past_knots,
            by_offset,
            slope[2:] * self._temperature() * entropy,
            slope[0] * states.u,
        ]

    def gradient(self, states: Scaled, kept: _Pass, slope: Tensor) -> Tensor:
        rate = states.rates[0].T
        by_score = (kept.powers * (slope[2:] / kept.totals)[:, None]).sum(0)
        by_score += slope[1] / len(rate) ** 0.5
        rise = self._score_slopes(states, kept.steps, kept.steps * (1 - kept.steps))
        return (by_score * rise + slope[0] * self.index[:, None] * rate).T.contiguous()

    def derivatives(
        self, states: Scaled, kept: _Pass, slope: Tensor, curvature: Tensor
    ) -> tuple[Tensor, Curvature]:
        (d, n), (rate, turn) = states.u.shape, (each.T for each in states.rates)
        steps, widths = kept.steps, self._widths()
        peaks = steps * (1 - steps)
        rise = self._score_slopes(states, steps, peaks)
        second = _over_knots((self.hinges + self.steps / widths) / widths, peaks)  # of each score
        second.sub_(_over_knots(2 * self.steps / widths**2, peaks.mul_(steps)))
        second.mul_(_v_rate(states.scaling) ** 2).addcmul_(self.slopes[:, :1], rate * turn)

        factor = slope.new_empty(len(slope), d, n)
        factor[0], factor[1] = self.index[:, None] * rate, rise / d**0.5
        # A soft extreme's Hessian in the scores is (diag(shares) - shares shares') / T.
        sharpness = slope[2:] / self._temperature()
        by_score, diagonal = (slope[1] / d**0.5).repeat(d, 1), torch.zeros_like(rise)
        for pool, shares in enumerate(kept.powers.div_(kept.totals[:, None])):
            by_score.addcmul_(shares, slope[2 + pool])
            diagonal.addcmul_(torch.mul(shares, rise, out=factor[2 + pool]), sharpness[pool])
        by_index = slope[0] * factor[0]
        diagonal.mul_(rise).addcmul_(by_score, second).addcmul_(by_index, turn)
        curvature.diagonal(dim1=1, dim2=2)[:, 2:] -= sharpness.T
        gradient = by_index.addcmul_(by_score, rise).T.contiguous()
        return gradient, PooledCurvature(curvature, factor.permute(2, 0, 1), diagonal.T)

    def _widths(self) -> Tensor:
        return self.log_widths.clamp(*LOG_WIDTHS).exp()

    def _temperature(self) -> Tensor:
        """(pools, 1)."""
        return (self.signs * self.log_temperatures.clamp(*LOG_WIDTHS).exp())[:, None]

    def _score_slopes(self, states: Scaled, steps: Tensor, peaks: Tensor) -> Tensor:
        """Each score's derivative (d, n) in its own coordinate."""
        by_v = _over_knots(self.hinges, steps) + _over_knots(self.steps / self._widths(), peaks)
        by_v += self.slopes[:, 1:]
        return by_v.mul_(_v_rate(states.scaling)).addcmul_(self.slopes[:, :1], states.rates[0].T)


def _v_rate(scaling: InputScaling) -> Tensor:
    """dv/dx, (d, 1)."""
    return (torch.where(scaling.positive, (-scaling.centre).exp(), 1.0) / scaling.spread)[:, None]


def _over_knots(weights: Tensor, units: Tensor) -> Tensor:
    """Each coordinate's sum (d, n) of its `units` (d, knots, n) times `weights` (d, knots)."""
    return torch.bmm(weights[:, None], units)[:, 0]
