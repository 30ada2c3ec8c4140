"""A value network for states whose coordinates matter one by one, as in a worst-of or a book.

Each coordinate gets a *score*, a learned function of that coordinate alone. The scores are pooled
into their sum and a few soft maxima or minima, and the MLP sees only those. So the work grows
linearly with the state. Tensors are (features, paths), as in `value_network.py`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from nnbsde.problem.derivatives import Jet
from nnbsde.regression.network.pooled_curvature import PooledCurvature, by_coordinate
from nnbsde.regression.network.value_network import ValueNetwork
from nnbsde.runtime.streams import Stream
from nnbsde.simulation.randomization import Region

_NEGLIGIBLE = -30.0  # an exponent; far lower ones give denormal numbers, which are slow
_BIT = math.log(2)  # exponents are counted in these, as some CPUs take powers of 2 far faster
_LOG_WIDTHS = (-9.0, 4.0)  # in standard deviations; a sharper kink is below float32's resolution
_LOGISTIC_VARIANCE = math.pi**2 / 3  # a step of width 1 is a jump under noise of this variance
_OWN_WEIGHTS = ("slopes", "bends", "heights", "knots", "softness", "offsets", "warmth", "index")
_DECAYING = ("bends", "heights", "offsets", "index")


class _Pooled(NamedTuple):
    """One pass from the states to the MLP's inputs."""

    u: Tensor  # (d, n): standardised
    v: Tensor  # (d, n): likewise, but never in logarithms
    past_knots: Tensor  # (d, knots, n): the distance, in each knot's own width
    hinges: Tensor  # (d, knots, n): its softplus
    steps: Tensor  # (d, knots, n): its sigmoid, which is the hinge's slope
    exponents: Tensor  # (pools, d, n): each score over the temperature, less the largest, in bits
    powers: Tensor  # (pools, d, n): their exponentials
    totals: Tensor  # (pools, n): of the powers
    inputs: Tensor  # (2 + pools, n)


class PooledNetwork(ValueNetwork):
    """The MLP's inputs are one linear index of u, the sum of the scores, and their soft extremes.

    A score is a line in u, a line in v, and a soft hinge and step at each knot. A soft extreme is
    T log mean exp((score + offset) / T), a maximum if its temperature T is positive and a minimum
    if it is negative. Several temperatures tell the MLP how close the runners-up are.
    """

    cost = 4  # as measured on five assets

    slopes: Tensor  # (d, 2): of the two lines
    bends: Tensor  # (d, knots): the change of slope at each hinge
    heights: Tensor  # (d, knots): of each step
    knots: Tensor  # (d, knots): where they are
    softness: Tensor  # (d, knots): the logarithm of their width
    offsets: Tensor  # (pools, d)
    warmth: Tensor  # (pools,): the logarithm of |T|
    index: Tensor  # (d,)
    ways: Tensor  # (pools,): the sign of T

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        super().__init__(tensors)
        self.register_buffer("ways", tensors["ways"].clone())
        for name in _OWN_WEIGHTS:
            setattr(self, name, nn.Parameter(tensors[name].clone(), requires_grad=False))

    @classmethod
    def untrained(
        cls, region: Region, width: int, n_knots: int, temperatures: Sequence[float], stream: Stream
    ) -> PooledNetwork:
        """Its scores are zero, and their knots lie on quantiles of a normal law."""
        d, n_pools, zeros = len(region.centre), len(temperatures), region.centre.new_zeros
        tensors = dict(ValueNetwork.random(region, width, 2 + n_pools, stream).state_dict())
        del tensors["projection"]
        temperature = region.centre.new_tensor(temperatures)
        levels = region.centre.new_tensor([(k + 0.5) / n_knots for k in range(n_knots)])
        tensors |= {
            "slopes": zeros(d, 2),
            "bends": zeros(d, n_knots),
            "heights": zeros(d, n_knots),
            "knots": torch.special.ndtri(levels).repeat(d, 1),
            "softness": zeros(d, n_knots) - math.log(max(n_knots, 1)),
            "offsets": zeros(n_pools, d),
            "warmth": temperature.abs().log(),
            "index": zeros(d),
            "ways": temperature.sign(),
        }
        return cls(tensors)

    @property
    def fitted_weights(self) -> list[Tensor]:
        return [*self.mlp_weights, *(getattr(self, name) for name in _OWN_WEIGHTS)]

    @property
    def decaying(self) -> Tensor:
        """A place, a width or a temperature has no reason to be near zero."""
        own = (torch.full_like(getattr(self, n), n in _DECAYING).flatten() for n in _OWN_WEIGHTS)
        return torch.cat([*(torch.ones_like(each).flatten() for each in self.mlp_weights), *own])

    def blurred(self, variance: Tensor) -> PooledNetwork:
        """A copy whose hinges and steps are smoothed as by noise of this `variance` (d,) in x.

        Training alone keeps them sharp and sets them against each other, which ripples the Hessian.
        """
        network = PooledNetwork(self.state_dict())
        added = variance[:, None] * self._v_rate() ** 2 / _LOGISTIC_VARIANCE
        network.softness.copy_((self._widths() ** 2 + added).log() / 2)
        return network

    def output(self, seen: Tensor) -> Tensor:
        return self.mlp(self._pooled(seen).inputs)[0]

    def standardise(self, x: Tensor) -> Tensor:
        return super().standardise(by_coordinate(x).T)

    def inputs(self, x: Tensor) -> Tensor:
        return self._pooled(self.standardise(x)).inputs

    def _pooled(self, u: Tensor) -> _Pooled:
        v, d = self._without_logarithm(u), len(u)
        widths, temperature = self._widths(), self._temperature()
        past_knots = (v[:, None] - self.knots[..., None]).mul_(1 / widths[..., None])
        steps = past_knots.clamp_min_(_NEGLIGIBLE).sigmoid()
        hinges = past_knots - steps.log()
        scores = _over_knots(self.bends * widths, hinges) + _over_knots(self.heights, steps)
        scores = scores.addcmul_(self.slopes[:, :1], u).addcmul_(self.slopes[:, 1:], v)
        exponents = (scores + self.offsets[..., None]).mul_(1 / (_BIT * temperature[:, None, None]))
        largest = exponents.detach().amax(1)
        exponents = exponents.sub_(largest[:, None]).clamp_min_(_NEGLIGIBLE / _BIT)
        powers = exponents.exp2()
        totals = powers.sum(1)
        extremes = ((totals / d).log() + _BIT * largest) * temperature[:, None]
        inputs = torch.cat([self.index[None] @ u, scores.sum(0, True) / d**0.5, extremes])
        return _Pooled(u, v, past_knots, hinges, steps, exponents, powers, totals, inputs)

    def linearise(self, seen: Tensor) -> tuple[Tensor, Tensor]:
        pooled, (d, n) = self._pooled(seen), seen.shape
        output, by_mlp = super().linearise(pooled.inputs)
        slope = self.sensitivities(*self.mlp(pooled.inputs)[1:])[0]
        shares = pooled.powers / pooled.totals[:, None]
        by_offset = shares * slope[2:, None]
        by_score = (by_offset.sum(0) + slope[1] / d**0.5)[:, None]
        widths, bends, steps = self._widths()[..., None], self.bends[..., None], pooled.steps
        by_distance = bends * widths * steps + self.heights[..., None] * steps * (1 - steps)
        by_distance *= by_score
        by_bend = by_score * widths * pooled.hinges
        entropy = (pooled.totals / d).log() - _BIT * (shares * pooled.exponents).sum(1)
        by_own = [
            by_score * torch.stack([pooled.u, pooled.v], 1),
            by_bend,
            by_score * steps,
            -by_distance / widths,
            bends * by_bend - by_distance * pooled.past_knots,
            by_offset,
            slope[2:] * self._temperature()[:, None] * entropy,
            slope[0] * pooled.u,
        ]
        return output, torch.cat([by_mlp, *(each.reshape(-1, n) for each in by_own)])

    def gradient(self, x: Tensor) -> Tensor:
        x = by_coordinate(x).T
        pooled, rate = self._pooled(self.standardise(x)), self._rates(x)[0]
        output, one, two = self.mlp(pooled.inputs)
        slope = self.sensitivities(one, two)[0] * (self.scale * self._bounded(output).cosh())
        by_score = (pooled.powers * (slope[2:] / pooled.totals)[:, None]).sum(0)
        by_score += slope[1] / len(rate) ** 0.5
        rise = self._score_slopes(pooled.steps, pooled.steps * (1 - pooled.steps), rate)
        return (by_score * rise + slope[0] * self.index[:, None] * rate).T.contiguous() + self.tilt

    def jet(self, x: Tensor) -> Jet:
        x = by_coordinate(x).T
        pooled, (rate, turn) = self._pooled(self.standardise(x)), self._rates(x)
        value, slope, bend = self._input_jet(pooled.inputs)
        (d, n), temperature = pooled.u.shape, self._temperature()[:, None]
        steps, widths = pooled.steps, self._widths()
        peaks = steps * (1 - steps)
        rise = self._score_slopes(steps, peaks, rate)
        arch = _over_knots((self.bends + self.heights / widths) / widths, peaks)
        arch.sub_(_over_knots(2 * self.heights / widths**2, peaks.mul_(steps)))
        arch.mul_(self._v_rate() ** 2)
        arch.addcmul_(self.slopes[:, :1], rate * turn)

        factor = x.new_empty(len(slope), d, n)
        factor[0], factor[1] = self.index[:, None] * rate, rise / d**0.5
        # A soft extreme's Hessian in the scores is (diag(shares) - shares shares') / T.
        sharpness = slope[2:] / temperature
        by_score, spine = (slope[1] / d**0.5).repeat(d, 1), torch.zeros_like(rise)
        for pool, shares in enumerate(pooled.powers.div_(pooled.totals[:, None])):
            by_score.addcmul_(shares, slope[2 + pool])
            spine.addcmul_(torch.mul(shares, rise, out=factor[2 + pool]), sharpness[pool])
        by_index = slope[0] * factor[0]
        spine.mul_(rise).addcmul_(by_score, arch).addcmul_(by_index, turn)
        bend.diagonal(dim1=1, dim2=2)[:, 2:] -= sharpness.T
        curvature = PooledCurvature(bend, factor.permute(2, 0, 1), spine.T)
        gradient = by_index.addcmul_(by_score, rise).T.contiguous().add_(self.tilt)
        return Jet(value.addmv_(x, self.tilt), gradient, curvature)

    def _widths(self) -> Tensor:
        return self.softness.clamp(*_LOG_WIDTHS).exp()

    def _temperature(self) -> Tensor:
        return self.ways * self.warmth.clamp(*_LOG_WIDTHS).exp()

    def _without_logarithm(self, u: Tensor) -> Tensor:
        if not self._any_positive:
            return u
        bits = u * (self.spread * self.positive / _BIT)[:, None]
        v = (bits.exp2_() - 1).div_(self.spread[:, None])
        return v if self._all_positive else torch.where(self.positive[:, None], v, u)

    def _v_rate(self) -> Tensor:
        """dv/dx, (d, 1)."""
        return (torch.where(self.positive, (-self.centre).exp(), 1.0) / self.spread)[:, None]

    def _rates(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The standardising rates, each (d, n) or (d, 1)."""
        rate, turn = (
            torch.atleast_2d(each).T.contiguous() for each in self._standardising_rates(x)
        )
        return rate, turn

    def _score_slopes(self, steps: Tensor, peaks: Tensor, rate: Tensor) -> Tensor:
        """Each score's derivative (d, n) in its own coordinate."""
        by_v = _over_knots(self.bends, steps) + _over_knots(self.heights / self._widths(), peaks)
        by_v += self.slopes[:, 1:]
        return by_v.mul_(self._v_rate()).addcmul_(self.slopes[:, :1], rate)


def _over_knots(weights: Tensor, units: Tensor) -> Tensor:
    """Each coordinate's sum (d, n) of its `units` (d, knots, n) times `weights` (d, knots)."""
    return torch.bmm(weights[:, None], units)[:, 0]


def network_from(tensors: dict[str, Tensor]) -> ValueNetwork:
    """The network whose `state_dict()` this is."""
    return PooledNetwork(tensors) if "knots" in tensors else ValueNetwork(tensors)
