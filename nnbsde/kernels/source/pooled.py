"""`regression/model/pooled.py`."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Annotated, NamedTuple

from nnbsde.kernels.compiler.arrays import Array, indices, tabulated, working
from nnbsde.kernels.compiler.control import span, total
from nnbsde.kernels.compiler.values import FLOAT, Value, Variable, at_least, clamp, where
from nnbsde.kernels.constants import LOG_WIDTHS, NEGLIGIBLE
from nnbsde.kernels.source.maths import exp, finite_log
from nnbsde.kernels.source.mlp import Emit
from nnbsde.kernels.source.parts import InputScaling, Scaled

_shared = partial(tabulated, kind=FLOAT)


class _Pass(NamedTuple):
    v: Array  # (d,)
    past_knots: Array  # (d, knots)
    hinges: Array
    steps: Array
    exponents: Array  # (pools, d)
    powers: Array
    inverse_totals: Array  # (pools,)
    log_means: Array  # (pools,): of the powers

    def share(self, pool: Value, i: Value) -> Value:
        return self.powers[pool, i] * self.inverse_totals[pool]


@dataclass
class Pooling:
    slopes: Annotated[Array, "d 2"]
    hinges: Annotated[Array, "d knots"]
    steps: Annotated[Array, "d knots"]
    knots: Annotated[Array, "d knots"]
    log_widths: Annotated[Array, "d knots"]
    offsets: Annotated[Array, "pools d"]
    log_temperatures: Annotated[Array, "pools"]
    index: Annotated[Array, "d"]
    signs: Annotated[Array, "pools"]

    @property
    def n_inputs(self) -> Value:
        return self.signs.shape[0] + 2

    @property
    def n_weights(self) -> Value:
        (d, n_knots), (n_pools,) = self.knots.shape, self.signs.shape
        return d * (3 + 4 * n_knots + n_pools) + n_pools

    def prepare(self, scaling: InputScaling) -> None:
        def v_rate(i: Value) -> Value:
            return where(scaling.is_positive(i), exp(-scaling.centre[i]), 1.0) / scaling.spread[i]

        def v_shift(i: Value) -> Value:
            return where(scaling.is_positive(i), 1.0, scaling.centre[i]) / scaling.spread[i]

        def width(i: Value, k: Value) -> Value:
            return exp(clamp(self.log_widths[i, k], *LOG_WIDTHS))

        def temperature(pool: Value) -> Value:
            return self.signs[pool] * exp(clamp(self.log_temperatures[pool], *LOG_WIDTHS))

        d, n_knots = self.knots.shape
        self.v_rates, self.v_shifts = _shared(v_rate, d), _shared(v_shift, d)
        self.widths = _shared(width, d, n_knots)
        self.temperatures = _shared(temperature, *self.signs.shape)
        self.sum_weight = 1 / d.to_float().sqrt()

    def forward(self, states: Scaled) -> tuple[Array, _Pass]:
        (d, n_knots), (n_pools,) = self.knots.shape, self.signs.shape
        shapes = [(d,), *[(d, n_knots)] * 3, *[(n_pools, d)] * 2, *[(n_pools,)] * 2]
        kept, inputs = _Pass(*(working(*shape) for shape in shapes)), working(self.n_inputs)
        scores = tabulated(partial(self._score, states, kept), d)
        inputs[0] = total(d, lambda i: self.index[i] * states.u[i])
        inputs[1] = total(d, scores.entry) * self.sum_weight
        for pool in span(n_pools):
            exponents, temperature = kept.exponents.at(pool), self.temperatures[pool]
            largest, powers = Variable(-math.inf), Variable(0.0)
            for i in span(d):
                exponents[i] = (scores[i] + self.offsets[pool, i]) * (1 / temperature)
                largest.set(at_least(exponents[i], largest))
            for i in span(d):
                exponents[i] = at_least(exponents[i] - largest, NEGLIGIBLE)
                kept.powers[pool, i] = power = exp(exponents[i])
                powers += power
            kept.inverse_totals[pool] = 1 / powers
            kept.log_means[pool] = finite_log(powers / d.to_float())
            inputs[2 + pool] = (kept.log_means[pool] + largest) * temperature
        return inputs, kept

    def jacobian(self, states: Scaled, kept: _Pass, slope: Array, emit: Emit) -> None:
        (d, n_knots), (n_pools,) = self.knots.shape, self.signs.shape
        by_score = tabulated(partial(self._by_score, kept, slope), d)

        def by_hinge(i: Value, k: Value) -> Value:
            return by_score[i] * self.widths[i, k] * kept.hinges[i, k]

        def by_step(i: Value, k: Value) -> Value:
            return by_score[i] * kept.steps[i, k]

        def by_distance(i: Value, k: Value) -> Value:
            of_step = self.steps[i, k] * (1 - kept.steps[i, k])
            return by_step(i, k) * (self.hinges[i, k] * self.widths[i, k] + of_step)

        def by_knot(i: Value, k: Value) -> Value:
            return by_distance(i, k) * (-1 / self.widths[i, k])

        def by_log_width(i: Value, k: Value) -> Value:
            return self.hinges[i, k] * by_hinge(i, k) - by_distance(i, k) * kept.past_knots[i, k]

        def by_log_temperature(pool: Value) -> Value:
            mean = total(d, lambda i: kept.share(pool, i) * kept.exponents[pool, i])
            return slope[2 + pool] * self.temperatures[pool] * (kept.log_means[pool] - mean)

        for i in span(d):
            emit(by_score[i] * states.u[i])
            emit(by_score[i] * kept.v[i])
        for derivative in by_hinge, by_step, by_knot, by_log_width:
            for i, k in indices((d, n_knots)):
                emit(derivative(i, k))
        for pool, i in indices((n_pools, d)):
            emit(kept.share(pool, i) * slope[2 + pool])
        for pool in span(n_pools):
            emit(by_log_temperature(pool))
        for i in span(d):
            emit(slope[0] * states.u[i])

    def derivatives(
        self, scaling: InputScaling, states: Scaled, kept: _Pass, slope: Array, curvature: Array
    ) -> tuple[Array, Array]:
        """The soft extremes add to the `curvature` too, in place."""
        (d, n_knots), (n_pools,) = self.knots.shape, self.signs.shape
        factor, diagonal = working(self.n_inputs, d), working(d)
        sharpness = tabulated(lambda pool: slope[2 + pool] / self.temperatures[pool], n_pools)
        for pool in span(n_pools):
            curvature[2 + pool, 2 + pool] -= sharpness[pool]
        for i in span(d):
            (rate, turn), v_rate = scaling.rates(states, i), self.v_rates[i]
            by_v, bend_in_v, spike = Variable(self.slopes[i, 1]), Variable(0.0), Variable(0.0)
            for k in span(n_knots):
                step, width, hinge = kept.steps[i, k], self.widths[i, k], self.hinges[i, k]
                peak, height = step * (1 - step), self.steps[i, k] / width
                by_v += hinge * step + height * peak
                bend_in_v += peak * (hinge + height * (1 - 2 * step)) * (1 / width)
            rise = by_v * v_rate + self.slopes[i, 0] * rate
            bend = bend_in_v * v_rate * v_rate + self.slopes[i, 0] * rate * turn
            factor[0, i], factor[1, i] = self.index[i] * rate, rise * self.sum_weight
            for pool in span(n_pools):
                factor[2 + pool, i] = kept.share(pool, i) * rise
                spike += factor[2 + pool, i] * sharpness[pool]
            of_score = self._by_score(kept, slope, i) * bend
            diagonal[i] = spike * rise + of_score + slope[0] * factor[0, i] * turn
        return factor, diagonal

    def _score(self, states: Scaled, kept: _Pass, i: Value) -> Value:
        kept.v[i] = v = states.x[i] * self.v_rates[i] - self.v_shifts[i]
        score = Variable(self.slopes[i, 0] * states.u[i] + self.slopes[i, 1] * v)
        for k in span(self.knots.shape[1]):
            width = self.widths[i, k]
            past = at_least((v - self.knots[i, k]) * (1 / width), NEGLIGIBLE)
            tail = exp(at_least(-abs(past), NEGLIGIBLE))
            step = where(past < 0, tail, 1.0) / (1 + tail)
            hinge = at_least(past, 0.0) + finite_log(1 + tail)
            kept.past_knots[i, k], kept.hinges[i, k], kept.steps[i, k] = past, hinge, step
            score += self.hinges[i, k] * width * hinge + self.steps[i, k] * step
        return score

    def _by_score(self, kept: _Pass, slope: Array, i: Value) -> Value:
        of_sum = slope[1] * self.sum_weight
        return total(self.signs.shape[0], lambda p: kept.share(p, i) * slope[2 + p], of_sum)
