"""Assets whose volatilities and correlations are only known to lie in bands."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import combinations

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.finance.model import fused
from nnbsde.finance.model.correlation import CorrelationBounds, MarketControls
from nnbsde.finance.model.local_volatility import LocalVolatility, milstein_returns
from nnbsde.finance.model.market_head import worst_market
from nnbsde.finance.model.quanto import Quantos
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.heads.objective import Hamiltonian, Head, Objective
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.calls import is_users
from nnbsde.problem.coefficients import diffusion, drift
from nnbsde.problem.controls import ControlSet
from nnbsde.problem.derivatives import Curvature
from nnbsde.problem.structure import Structure, ZeroNoise, structure_of

# Of a local volatility. Quotes leave it open between their strikes and expiries, and fits to tables
# with a usual number of both have priced as if they were off by up to this much.
_SURFACE_ERROR = 0.0025


class Market(ControlProblem):
    """dS_i = (r - q_i) S_i dt + sigma_i S_i dB_i, stepped exactly unless sigma_i has a surface.

    A quanto grows at its own rate, less its covariance with the exchange rate.
    The state starts with the d spots; coordinates after them do not move between events.
    """

    def __init__(
        self,
        assets: Sequence[Asset],
        correlation: CorrelationBounds,
        rates: RateCurve,
        horizon: float,
        last_date: float,
    ) -> None:
        """Options may keep the market going beyond the `horizon`, up to the `last_date`."""
        self.assets, self.correlation, self.rates = tuple(assets), correlation, rates
        self.horizon = horizon
        self.n_assets = self.n_noises = len(assets)
        self.initial_state = [asset.spot for asset in assets]
        self.positive_states = True
        self.state_names = names = [asset.name for asset in assets]
        self.control_names = [f"volatility {'offset ' * bool(a.surface)}{a.name}" for a in assets]
        self._local = LocalVolatility(assets, rates) if any(a.surface for a in assets) else None
        if correlation.uncertain:
            pairs = zip(correlation.rows.tolist(), correlation.columns.tolist(), strict=True)
            self.control_names += [f"correlation {names[i]} {names[j]}" for i, j in pairs]
        self._quantos = quantos = Quantos(assets)
        self.control_names += [f"quanto correlation {names[i]}" for i in quantos.uncertain]
        curves = [curve for each in assets for curve in (each.own_rates(rates), each.yields)]
        self._growth_changes = sorted({end for curve in curves for end, _ in curve.periods[:-1]})
        self._growth = [
            torch.tensor([each.carry(rates, t) for each in assets], dtype=torch.float64)
            for t in [0.0, *self._growth_changes]
        ]
        ends = {period[0] for asset in assets for period in asset.periods}
        self._band_changes = sorted(end for end in ends if end < last_date)
        bands = [[asset.band(t) for asset in assets] for t in [0.0, *self._band_changes]]
        low, high = torch.tensor(bands, dtype=torch.float64).unbind(2)
        self.controls = MarketControls(low.amin(0), high.amax(0), correlation, quantos.bands)
        self._periods = [
            MarketControls(*band, correlation, quantos.bands)
            for band in zip(low, high, strict=True)
        ]

    @property
    def rate(self) -> float:
        """Today's interest rate."""
        return self.rates.at(0.0)

    @rate.setter
    def rate(self, _: float) -> None:
        raise InputError("a contract's rate is one of its terms; make a new contract to change it")

    def discount_rate(self, t: float, x: Tensor, a: Tensor) -> float:
        return self.rates.at(t)

    def controls_at(self, t: float) -> MarketControls:
        if self._band_changes:
            return self._periods[bisect_right(self._band_changes, t)]
        if not isinstance(self.controls, MarketControls):
            raise InputError("a contract's controls are its bands; make a new one to change them")
        return self.controls

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return _padded(x[:, : self.n_assets] * growth_under(self, t, x, a).to(x), x)

    def diffusion(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        units = torch.eye(self.n_noises, dtype=x.dtype, device=x.device)
        shock = MarketStructure(self).shock
        return torch.stack([shock(t, x, a, unit.expand(len(x), -1)) for unit in units], 2)

    def transition(self, t: float, x: Tensor, a: Tensor, dt: float, dw: Tensor) -> Tensor:
        a, skews = self._local(t, dt, x, a) if self._local else (a, None)
        growth, d = _carry(self, t), self.n_assets
        if self._quantos.are_any:  # a factor on the spots, before the step or after it
            x = x * _padded(self._quantos.covariances(a) * -dt, x).exp()
        if (moved := fused.step(self.correlation, skews, growth, x, a, dt, dw)) is not None:
            return moved
        sigma, noise = a[:, :d], self.correlation.correlate(a, dw)
        if skews is None:
            returns = torch.addcmul(
                growth.to(x) * dt, torch.add(noise, sigma, alpha=-dt / 2), sigma
            )
        else:
            returns = growth.to(x) * dt + milstein_returns(sigma, skews, noise, dt)
        spots = x[:, :d] * returns.exp_()
        return spots if x.shape[1] == d else torch.cat([spots, x[:, d:]], 1)


def with_volatilities(market: Market, t: float, x: Tensor, a: Tensor, dt: float = 0.0) -> Tensor:
    """Controls `a` (n, k) with each offset from a surface made a volatility, for a step of `dt`."""
    return market._local(t, dt, x, a)[0] if market._local else a


def volatility_ends(market: Market, t: float, x: Tensor, controls: ControlSet) -> list[Tensor]:
    """The lowest and the highest `controls`, likewise. Each is (k,), or (n, k) with a surface."""
    ends = [controls.low.to(x), controls.high.to(x)]
    if not market._local:
        return ends
    return [with_volatilities(market, t, x, end.expand(len(x), -1)) for end in ends]


def controls_among(whole: Market, assets: Sequence[int], own: Market) -> list[int]:
    """Where the `whole` market has the controls of its `own` one on these `assets`."""
    d, controls, quantos = whole.n_assets, list(assets), whole._quantos.uncertain
    if own.correlation.uncertain:
        places = {pair: d + index for index, pair in enumerate(combinations(range(d), 2))}
        controls += [places[min(pair), max(pair)] for pair in combinations(assets, 2)]
    return controls + [
        whole.correlation.n_controls + quantos.index(i) for i in assets if i in quantos
    ]


def market_head(objective: Objective, controls: ControlSet) -> Tensor:
    """The worst-case controls (n, k)."""
    assert isinstance(objective, Hamiltonian) and isinstance(controls, MarketControls)
    market, x = objective.problem, objective.x
    assert isinstance(market, Market)
    lows, highs = volatility_ends(market, objective.t, x, controls)
    d, bounds = market.n_assets, controls.correlation
    if market._quantos.are_any:
        cash_deltas = objective.sign * (x * objective.jet.gradient)[:, :d]
        with_rates, earned = market._quantos.worst(cash_deltas)
        best = torch.cat([worst_market(objective, bounds, lows, highs, earned), with_rates], 1)
    else:
        best = worst_market(objective, bounds, lows, highs)
    if not market._local:
        return best
    # Offsets are counted from the top, since the bottom of a band may be cut off at zero.
    sigma, lows, highs = best[:, :d], lows[:, :d], highs[:, :d]
    low, high = controls.low[:d].to(x), controls.high[:d].to(x)
    is_relative = torch.tensor([asset.is_relative for asset in market.assets], device=x.device)
    offsets = high - (highs - sigma) / torch.where(is_relative, highs / (1 + high), 1.0)
    best[:, :d] = torch.where(sigma > lows, offsets.maximum(low), low)
    return best


def growth_under(market: Market, t: float, x: Tensor, a: Tensor, dt: float = 0.0) -> Tensor:
    """The rates (assets,) at which the spots grow from `t` on, or (n, assets) with a quanto."""
    if not market._quantos.are_any:
        return _carry(market, t)
    return _carry(market, t).to(x) - market._quantos.covariances(
        with_volatilities(market, t, x, a, dt)
    )


def quanto_correlations(market: Market, a: Tensor) -> Tensor:
    """(n, assets), under the controls `a` (n, k)."""
    return market._quantos.correlations(a)


def _carry(market: Market, t: float) -> Tensor:
    return market._growth[bisect_right(market._growth_changes, t)]


@structure_of.register(Market)
class MarketStructure(Structure):
    """A market's products with its diffusion, without building a d x d matrix for each path."""

    problem: Market

    def shock(self, t: float, x: Tensor, a: Tensor, dw: Tensor) -> Tensor:
        d, a = self.problem.n_assets, with_volatilities(self.problem, t, x, a)
        return _padded(x[:, :d] * a[:, :d] * self.problem.correlation.correlate(a, dw), x)

    def curvature_rate(self, t: float, x: Tensor, a: Tensor, curvature: Curvature) -> Tensor:
        d, correlation = self.problem.n_assets, self.problem.correlation
        a = with_volatilities(self.problem, t, x, a)
        if found := fused.gamma_terms(correlation, x, a, x.new_empty(0, len(x), d), curvature):
            return found[1]
        moves, gamma = x[:, :d] * a[:, :d], curvature.leading(d)
        if correlation.independent:
            return (gamma.diagonal() * moves * moves).sum(1)
        if correlation.uncertain:
            return Curvature(gamma.dense() * correlation.chosen(a)).along(moves)
        return (gamma.weighted_product(correlation.anchor.to(x), moves) * moves).sum(1)

    def gamma_terms(
        self, t: float, x: Tensor, a: Tensor, dw: Tensor, gamma: Curvature
    ) -> tuple[Tensor, Tensor]:
        volatilities = with_volatilities(self.problem, t, x, a)
        found = fused.gamma_terms(self.problem.correlation, x, volatilities, dw, gamma)
        return found or super().gamma_terms(t, x, a, dw, gamma)

    def surprise(
        self, t: float, x: Tensor, a: Tensor, dt: float, dw: Tensor, x_next: Tensor
    ) -> Tensor:
        if is_users(self.problem, "transition"):  # whose mean is not known
            return self.shock(t, x, a, dw)
        d = self.problem.n_assets
        # expm1 keeps the growth that 1 + r dt would round away in float32.
        growth = torch.expm1(growth_under(self.problem, t, x, a, dt) * dt).to(x)
        if growth.dim() == 1 and (found := fused.surprise(growth, x, x_next)) is not None:
            return found
        return _padded((x_next[:, :d] - x[:, :d]).addcmul_(x[:, :d], growth, value=-1), x)

    def scatter_start(self, noise: Tensor) -> Tensor:
        market, d = self.problem, self.problem.n_assets
        deviations = (math.sqrt(asset.variance(0, market.horizon, 1)) for asset in market.assets)
        reach = [deviation or 0.02 for deviation in deviations]  # a still asset needs a delta too
        # Mostly along the market's own directions, but never confined to them.
        mixed = 0.75 * market.correlation.anchor + 0.25 * torch.eye(d, device="cpu")
        shifts = noise[:, :d] @ torch.linalg.cholesky(mixed).T.to(noise) * noise.new_tensor(reach)
        return noise.new_tensor(market.initial_state) * _padded(shifts, noise).exp()

    def has_exact_steps(self) -> bool | None:
        return False if self.problem._local else None

    @property
    def has_model_error(self) -> bool:
        return self.problem._local is not None

    def model_error(self, t: float, x: Tensor, a: Tensor, gamma: Curvature) -> Tensor:
        market, d = self.problem, self.problem.n_assets
        moves = x[:, :d] * with_volatilities(market, t, x, a)[:, :d]
        weighted = gamma.leading(d).dense() * market.correlation.chosen(a)
        slopes = moves * (weighted * moves[:, None]).sum(2)  # in each log volatility
        fitted = [i for i, asset in enumerate(market.assets) if asset.surface]
        return _SURFACE_ERROR * slopes[:, fitted].abs().sum(1)

    def first_time_scale(self) -> float:
        """A smile is as narrow as its expiry is near, and so is the local volatility."""
        surfaces = (asset.surface for asset in self.problem.assets if asset.surface)
        return min((surface.slices[0].until for surface in surfaces), default=math.inf)

    @property
    def needs_no_guide(self) -> bool:
        """A quanto's drift is the product of two volatilities, and so is small beside the noise."""
        return self.problem._quantos.are_any

    def own_head(self) -> Head:
        return market_head

    def zero_noise(self) -> ZeroNoise | None:
        market, d = self.problem, self.problem.n_assets
        start = max((t for t in market.event_times if t < market.horizon), default=0.0)
        band = market.controls_at(start)
        if market._local or band.low[:d].any() or not band.high[:d].any():
            return None

        def with_noise(a: Tensor) -> Tensor:
            lively = torch.cat([band.high[:d].to(a).expand(len(a), -1), a[:, d:]], 1)
            return torch.where(a[:, :d].any(1, True), a, lively)

        return ZeroNoise(start, band.project(band.low[None].clone())[0], with_noise)

    def check(self, t: float, x: Tensor, a: Tensor) -> None:
        market = self.problem
        # Away from the start too, where a local volatility may agree with the market's.
        x = x * torch.linspace(0.5, 1.5, len(x), device=x.device).to(x)[:, None]
        for name, stated in (("drift", drift), ("diffusion", diffusion)):
            if is_users(market, name):
                ours, theirs = getattr(Market, name)(market, t, x, a), stated(market, t, x, a)
                if ours.shape != theirs.shape or not ours.allclose(theirs):
                    raise InputError(
                        f"{type(market).__name__} changes {name}, but a contract's assets are "
                        "always stepped as its terms say; subclass nnbsde.ControlProblem instead"
                    )


def _padded(by_asset: Tensor, state: Tensor) -> Tensor:
    """`by_asset` (n, assets), with zeros for the further coordinates of `state`."""
    extra = state.shape[1] - by_asset.shape[1]
    return torch.nn.functional.pad(by_asset, (0, extra)) if extra else by_asset
