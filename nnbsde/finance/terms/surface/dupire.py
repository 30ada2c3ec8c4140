"""Dupire's equation: the prices of puts under a local volatility, and their derivatives in it.

Strikes and prices are in units of the forward without cash dividends, so there is no drift. The
volatility is constant in time within a slice, so one matrix exponential crosses it with no steps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh_tridiagonal
from scipy.special import exprel

from nnbsde.finance.terms.arrays import Array

# Knots and nodes are evenly spaced in asinh(z / 2), where z counts at-the-money deviations. So they
# lie 0.29 of one apart at the money. The knots reach 15 of them each way, and the nodes 35.
KNOT_SPACING = 1 / 7
_KNOTS, _ENDS = np.arange(-19, 20), (-25, 25)
_LINEAR_REACH = 2.0  # in moneyness; beyond it the nodes close up, or they could overflow
N_KNOTS = len(_KNOTS)


class Stage(NamedTuple):
    """One slice of time, and what happens at its end."""

    length: float
    centre: float  # the forward's moneyness
    deviation: float  # at the money, at its end
    dividend: float
    strikes: Array  # of the puts that expire after that dividend

    def moneyness(self, places: Array) -> Array:
        reach = 2 * self.deviation * np.sinh(places * KNOT_SPACING)
        return self.centre + _LINEAR_REACH * np.arcsinh(reach / _LINEAR_REACH)

    @property
    def knots(self) -> Array:
        return self.moneyness(_KNOTS.astype(np.float64))


class Linearised(NamedTuple):
    """Derivatives of one slice's values at its n nodes, and of its puts."""

    in_earlier: Array  # (n, n): in the values of the slice before
    in_knots: Array  # (n, knots): in the logarithms of its own volatilities
    puts: Array  # (puts, n): in those values


class Dupire:
    def __init__(self, stages: Sequence[Stage]) -> None:
        self._coarse, self._fine = _Grid(stages, 2), _Grid(stages, 4)

    def prices(self, volatilities: Array) -> Array:
        """Of all puts in turn, from `volatilities` (slices, knots), by Richardson's rule."""
        return (4 * self._fine.prices(volatilities) - self._coarse.prices(volatilities)) / 3

    def linearised(self, volatilities: Array) -> list[Linearised]:
        """On the coarse grid alone, which is enough to choose a step."""
        return self._coarse.linearised(volatilities)


class _Grid:
    """Each slice has nodes of its own, with every knot among them."""

    def __init__(self, stages: Sequence[Stage], n_cuts: int) -> None:
        places = np.arange(n_cuts * _ENDS[0], n_cuts * _ENDS[1] + 1) / n_cuts
        self._stages, self._nodes = stages, [np.exp(each.moneyness(places)) for each in stages]
        self._from_knots = [
            np.transpose([np.interp(np.log(nodes[1:-1]), each.knots, e) for e in np.eye(N_KNOTS)])
            for each, nodes in zip(stages, self._nodes, strict=True)
        ]
        self._onward, self._to_puts = [np.eye(len(places))], []
        for i, (stage, nodes) in enumerate(zip(stages, self._nodes, strict=True)):
            later = self._nodes[min(i + 1, len(stages) - 1)]
            both = _interpolation(nodes, np.append(later, stage.strikes) + stage.dividend)
            self._onward.append(both[: len(later)])
            self._to_puts.append(both[len(later) :])

    def prices(self, volatilities: Array) -> Array:
        values, found = (self._nodes[0] - 1).clip(0), []
        for i, own in enumerate(volatilities):
            values = self._exponential(i, own).applied(self._onward[i] @ values)
            found.append(self._to_puts[i] @ values)
        return np.concatenate(found)

    def linearised(self, volatilities: Array) -> list[Linearised]:
        values, found = (self._nodes[0] - 1).clip(0), []
        for i, own in enumerate(volatilities):
            crossing, values = self._exponential(i, own), self._onward[i] @ values
            shares = self._from_knots[i] * own
            in_knots = crossing.derivative(values) @ (2 * shares / shares.sum(1, keepdims=True))
            found.append(Linearised(crossing.applied(self._onward[i]), in_knots, self._to_puts[i]))
            values = crossing.applied(values)
        return found

    def _exponential(self, i: int, volatilities: Array) -> "_Exponential":
        variances = (self._from_knots[i] @ volatilities) ** 2 * self._stages[i].length
        return _Exponential(self._nodes[i], variances)


class _Exponential:
    """Of the second difference times half the `variances`. The values at both ends stay."""

    def __init__(self, nodes: Array, variances: Array) -> None:
        self._gaps = gaps = np.diff(nodes)
        # Scaled by these, the matrix is symmetric.
        self._scales = scales = nodes[1:-1] * np.sqrt(variances / (gaps[1:] + gaps[:-1]))
        diagonal = -(scales**2) * (1 / gaps[1:] + 1 / gaps[:-1])
        beside = scales[1:] * scales[:-1] / gaps[1:-1]
        self._rates, self._modes = eigh_tridiagonal(diagonal, beside)

    def applied(self, values: Array) -> Array:
        """To `values` (n,), or to each column of (n, m)."""
        change = (self._speeds(values.T) * exprel(self._rates)) @ self._modes.T * self._scales
        found = values.copy()
        found[1:-1] += change.T
        return found

    def derivative(self, values: Array) -> Array:
        """(n, n - 2), of what that gives, in the logarithm of each variance."""
        rates, modes = self._rates, self._modes
        apart = abs(rates[:, None] - rates)
        mixing = np.exp(np.maximum(rates[:, None], rates)) * exprel(-apart)
        inner = modes @ (modes.T * (mixing @ (modes * self._speeds(values)).T))
        return np.pad(self._scales[:, None] * inner, ((1, 1), (0, 0)))

    def _speeds(self, values: Array) -> Array:
        """How fast each mode of `values` (..., n) changes at first."""
        return (np.diff(np.diff(values) / self._gaps) * self._scales) @ self._modes


def _interpolation(nodes: Array, strikes: Array) -> Array:
    """The matrix that gives puts at `strikes` from those at `nodes`. Far out they are linear."""
    inside = strikes.clip(nodes[0], nodes[-1])
    matrix = CubicSpline(nodes, np.eye(len(nodes)))(inside)
    beyond = (strikes - inside).clip(0) / (nodes[-1] - nodes[-2])
    matrix[:, -2:] += beyond[:, None] * [-1, 1]
    return matrix * np.minimum(strikes / nodes[0], 1)[:, None]
