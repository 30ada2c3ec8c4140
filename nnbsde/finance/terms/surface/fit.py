"""Fits a local volatility to implied volatilities, by Gauss-Newton on Dupire's equation.

Any positive local volatility gives prices that are free of arbitrage. So the fit is too, whatever
the quotes are. Among the fits that are about as close, a penalty picks the smoothest.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.interpolate import PchipInterpolator
from scipy.linalg import cho_factor, cho_solve
from threadpoolctl import threadpool_limits

from nnbsde.finance.terms.arrays import Array
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.black import forward_price, growth, implied_deviations
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.surface.dupire import KNOT_SPACING, N_KNOTS, Dupire, Linearised, Stage
from nnbsde.finance.terms.surface.local import Slice, Smile, Surface
from nnbsde.finance.terms.surface.points import Expiry

_LONGEST_SLICE = 1.2  # its end over its start; a barrier's price errs as the square of the excess
_MOST_DIVIDENDS = 24  # that end a slice; any smaller one is paid where its slice ends
# A quote's tolerance is one of these, with half its spread. Loose fits come first, since they are
# smooth and so show up a stale quote before the surface has bent to it.
_TOLERANCES = 0.01, 0.003, 0.001, 0.0002
_OUTLYING = 8  # tolerances, beyond which a quote pulls less and less
_MOST_ALIKE = 30  # an expiry's quotes weigh as this many at most, since their errors go together
# The usual sizes of the log volatility's slope and curvature along the knots, and of its change
# with log time beyond that of the forward volatility at the money.
_SLOPE, _CURVATURE, _CHANGE = 1.0, 1.0, 0.3
_LIMITS = 0.05, 30.0  # times the volatility at the money
_MOST_ITERATIONS, _MOST_HALVINGS, _SETTLED = 8, 5, 0.01
_DECIMALS = 5  # kept, so that a machine's rounding does not change the stored surface


def fitted_surface(expiries: Sequence[Expiry], asset: Asset, rates: RateCurve) -> Surface:
    ends = _slice_ends(expiries, asset)
    # On matrices this small, threads triple the time. They would also change the digits.
    with threadpool_limits(1, "blas"):
        fit = _Fit(expiries, ends, _stages(expiries, ends, asset, rates))
        for tolerance in _TOLERANCES:
            fit.improve(tolerance)
    slices = (
        Slice(end, _rounded(stage.knots, 2 * _DECIMALS), _rounded(np.exp(own)))
        for end, stage, own in zip(ends, fit.stages, fit.logs, strict=True)
    )
    fitted = _split(fit.implied, [each.points for each in expiries])
    return Surface(tuple(slices), tuple(map(_smile, expiries, fitted)))


def _smile(expiry: Expiry, fitted: Array) -> Smile:
    _, strikes, bids, asks, _ = zip(*expiry.points, strict=True)
    return Smile(expiry.time, strikes, *(_rounded(np.array(v)) for v in (bids, asks, fitted)))


def _slice_ends(expiries: Sequence[Expiry], asset: Asset) -> list[float]:
    paid = sorted(asset.until(expiries[-1].time).cash_dividends, key=lambda each: -each[1])
    dates = sorted({*(each.time for each in expiries), *dict(paid[:_MOST_DIVIDENDS])})
    ends = dates[:1]
    for start, end in pairwise(dates):
        count = math.ceil(math.log(end / start, _LONGEST_SLICE) - 1e-9)
        ends += [*np.geomspace(start, end, count + 1)[1:-1].round(12).tolist(), end]
    return ends


def _stages(
    expiries: Sequence[Expiry], ends: list[float], asset: Asset, rates: RateCurve
) -> list[Stage]:
    def unit(t: float) -> float:
        return asset.spot * growth(asset, rates, 0, t)

    times = [0.0, *(each.time for each in expiries)]
    variances = np.maximum.accumulate([0, *(e.at_the_money**2 * e.time for e in expiries)])
    total_variance = PchipInterpolator(times, variances)
    strikes = {e.time: np.array([point.strike for point in e.points]) for e in expiries}
    return [
        Stage(
            end - start,
            math.log(forward_price(asset, rates, start) / unit(start)),
            math.sqrt(total_variance(end)),
            sum(amount / unit(t) for t, amount in asset.cash_dividends if start < t <= end),
            strikes.get(end, np.empty(0)) / unit(end),
        )
        for start, end in pairwise([0.0, *ends])
    ]


class _Fit:
    """`logs` (slices, knots) of the local volatilities give the `implied` (quotes,)."""

    def __init__(self, expiries: Sequence[Expiry], ends: list[float], stages: list[Stage]) -> None:
        self.stages, self._dupire, self._penalty = stages, Dupire(stages), _penalty(ends)
        counts = [len(each.points) for each in expiries]
        points = [point for each in expiries for point in each.points]
        bids, asks = np.array([(point.bid, point.ask) for point in points]).T
        self._mids, self._half_spreads = (bids + asks) / 2, (asks - bids) / 2
        self._shares = np.repeat(np.minimum(_MOST_ALIKE / np.array(counts), 1), counts)
        self._roots = np.sqrt([point.expiry for point in points])
        self._log_strikes = np.concatenate([each.log_strikes for each in expiries])
        self._strikes = np.concatenate([each.strikes for each in stages])
        self._forwards = self._strikes / np.exp(self._log_strikes)
        self._limits = np.log(np.median([e.at_the_money for e in expiries]) * np.array(_LIMITS))
        self._levels, smiles = _first_guess(expiries, ends, stages)
        self.logs = (self._levels + smiles).clip(*self._limits)
        self.implied = self._implied(self.logs)

    def improve(self, least_tolerance: float) -> None:
        tolerances = np.hypot(self._half_spreads / 2, least_tolerance)

        def loss(logs: Array, implied: Array) -> float:
            """Cauchy's."""
            outlying = (implied - self._mids) / (_OUTLYING * tolerances)
            shapes = (logs - self._levels).ravel()
            misfit = _OUTLYING**2 * self._shares @ np.log1p(outlying**2)
            return misfit + shapes @ self._penalty @ shapes

        for _ in range(_MOST_ITERATIONS):
            errors, before = self.implied - self._mids, loss(self.logs, self.implied)
            step = self._step(errors, self._shares / (tolerances**2 + (errors / _OUTLYING) ** 2))
            for halvings in range(_MOST_HALVINGS):
                logs = (self.logs + step / 2**halvings).clip(*self._limits)
                if (after := loss(logs, implied := self._implied(logs))) < before:
                    self.logs, self.implied = logs, implied
                    break
            if not after < (1 - _SETTLED) * before - _SETTLED:
                return

    def _implied(self, logs: Array) -> Array:
        puts = self._dupire.prices(np.exp(logs))
        time_values = (puts - (self._strikes - self._forwards).clip(0)) / self._forwards
        return implied_deviations(self._log_strikes, time_values) / self._roots

    def _step(self, errors: Array, weights: Array) -> Array:
        deviations = self.implied * self._roots
        d1 = (deviations / 2 - self._log_strikes / deviations).clip(-6, 6)
        vegas = self._forwards * self._roots * np.exp(-(d1**2) / 2) / math.sqrt(2 * math.pi)
        slices = self._dupire.linearised(np.exp(self.logs))
        matrix, slope = _normal_equations(slices, errors * vegas, weights / vegas**2)
        slope += self._penalty @ (self.logs - self._levels).ravel()
        matrix += self._penalty
        step = -cho_solve(cho_factor(matrix, lower=True, overwrite_a=True), slope)
        return step.clip(-1, 1).reshape(self.logs.shape)


def _normal_equations(
    slices: list[Linearised], errors: Array, weights: Array
) -> tuple[Array, Array]:
    """J'WJ, as its lower blocks, and J'W errors. A sweep each way gives them without forming J."""
    n_nodes, puts = len(slices[0].in_knots), [each.puts for each in slices]
    gram, pull, rows, slope = np.zeros((n_nodes, n_nodes)), np.zeros(n_nodes), [], []
    parts = zip(slices, _split(errors, puts), _split(weights, puts), strict=True)
    for each, own_errors, own_weights in reversed(list(parts)):
        gram = gram + each.puts.T @ (own_weights[:, None] * each.puts)
        pull = pull + each.puts.T @ (own_weights * own_errors)
        rows.append(each.in_knots.T @ gram)
        slope.append(each.in_knots.T @ pull)
        gram, pull = each.in_earlier.T @ gram @ each.in_earlier, each.in_earlier.T @ pull
    matrix, tangents = np.zeros((len(slices) * N_KNOTS,) * 2), np.zeros((n_nodes, 0))
    for each, own in zip(slices, reversed(rows), strict=True):
        tangents = np.hstack([each.in_earlier @ tangents, each.in_knots])
        size = tangents.shape[1]
        matrix[size - N_KNOTS : size, :size] = own @ tangents
    return matrix, np.concatenate(slope[::-1])


def _penalty(ends: list[float]) -> sparse.csr_array:
    """The matrix of the roughness, which is an integral over the knots' scale and log time."""
    spans = np.append(1.0, np.diff(np.log(ends)))
    slope, curvature = (np.diff(np.eye(N_KNOTS), n, axis=0) / KNOT_SPACING**n for n in (1, 2))
    across = slope.T @ slope / _SLOPE**2 + curvature.T @ curvature / _CURVATURE**2
    change = np.diff(np.eye(len(ends)), axis=0) / np.sqrt((spans[1:] + spans[:-1]) / 2)[:, None]
    along = sparse.kron(change.T @ change / _CHANGE**2, sparse.eye_array(N_KNOTS))
    return sparse.csr_array(KNOT_SPACING * (sparse.kron(sparse.diags_array(spans), across) + along))


def _first_guess(
    expiries: Sequence[Expiry], ends: list[float], stages: list[Stage]
) -> tuple[Array, Array]:
    """Logarithms of the forward volatilities at the money (slices, 1), and of smiles that are
    steeper than the implied ones (slices, knots)."""
    variances, levels, smiles = np.diff([0, *(stage.deviation**2 for stage in stages)]), [], []
    for end, stage, variance in zip(ends, stages, variances, strict=True):
        expiry = next(each for each in expiries if each.time >= end)
        implied = np.interp(stage.knots - stage.centre, expiry.log_strikes, expiry.usual)
        smile = implied / expiry.at_the_money
        levels.append([max(variance / stage.length, (expiry.at_the_money / 2) ** 2) ** 0.5])
        smiles.append(smile * np.maximum(smile, 1) ** 0.5)
    return np.log(levels), np.log(smiles)


def _split(values: Array, like: Sequence[Sequence[object] | Array]) -> list[Array]:
    return np.split(values, np.cumsum([len(each) for each in like])[:-1])


def _rounded(values: Array, decimals: int = _DECIMALS) -> tuple[float, ...]:
    return tuple(values.round(decimals).tolist())
