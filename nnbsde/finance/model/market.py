"""Log-normal assets whose volatilities and correlations are only known to lie in bands."""

import math
from bisect import bisect_right
from collections.abc import Sequence

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.finance.model import fused
from nnbsde.finance.model.correlation import CorrelationBounds, MarketControls
from nnbsde.finance.model.market_head import market_head
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.heads.objective import Head
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.calls import is_users
from nnbsde.problem.coefficients import diffusion, drift
from nnbsde.problem.derivatives import Curvature
from nnbsde.problem.structure import Structure, ZeroNoise, structure_of


class Market(ControlProblem):
    """dS_i = (r - q_i) S_i dt + sigma_i S_i dB_i, stepped exactly.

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
        self.control_names = [f"volatility {name}" for name in names]
        if correlation.uncertain:
            pairs = zip(correlation.rows.tolist(), correlation.columns.tolist(), strict=True)
            self.control_names += [f"correlation {names[i]} {names[j]}" for i, j in pairs]
        curves = rates, *(asset.yields for asset in assets)
        self._growth_changes = sorted({end for curve in curves for end, _ in curve.periods[:-1]})
        self._growth = [
            torch.tensor([rates.at(t) - each.yields.at(t) for each in assets], dtype=torch.float64)
            for t in [0.0, *self._growth_changes]
        ]
        ends = {period[0] for asset in assets for period in asset.periods}
        self._band_changes = sorted(end for end in ends if end < last_date)
        bands = [[asset.band(t) for asset in assets] for t in [0.0, *self._band_changes]]
        low, high = torch.tensor(bands, dtype=torch.float64).unbind(2)
        self.controls = MarketControls(low.amin(0), high.amax(0), correlation)
        self._periods = [MarketControls(*band, correlation) for band in zip(low, high, strict=True)]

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
        return _padded(x[:, : self.n_assets] * growth_at(self, t).to(x), x)

    def diffusion(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        units = torch.eye(self.n_noises, dtype=x.dtype, device=x.device)
        shock = MarketStructure(self).shock
        return torch.stack([shock(t, x, a, unit.expand(len(x), -1)) for unit in units], 2)

    def transition(self, t: float, x: Tensor, a: Tensor, dt: float, dw: Tensor) -> Tensor:
        if (moved := fused.step(self.correlation, growth_at(self, t), x, a, dt, dw)) is not None:
            return moved
        d, sigma = self.n_assets, a[:, : self.n_assets]
        noise = torch.add(self.correlation.correlate(a, dw), sigma, alpha=-dt / 2)
        spots = x[:, :d] * torch.addcmul(growth_at(self, t).to(x) * dt, noise, sigma).exp_()
        return spots if x.shape[1] == d else torch.cat([spots, x[:, d:]], 1)


def growth_at(market: Market, t: float) -> Tensor:
    """Each asset's rate less its yield (d,), from `t` on."""
    return market._growth[bisect_right(market._growth_changes, t)]


@structure_of.register(Market)
class MarketStructure(Structure):
    """A market's products with its diffusion, without building a d x d matrix for each path."""

    problem: Market

    def shock(self, t: float, x: Tensor, a: Tensor, dw: Tensor) -> Tensor:
        d = self.problem.n_assets
        return _padded(x[:, :d] * a[:, :d] * self.problem.correlation.correlate(a, dw), x)

    def curvature_rate(self, t: float, x: Tensor, a: Tensor, curvature: Curvature) -> Tensor:
        d, correlation = self.problem.n_assets, self.problem.correlation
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
        found = fused.gamma_terms(self.problem.correlation, x, a, dw, gamma)
        return found or super().gamma_terms(t, x, a, dw, gamma)

    def surprise(
        self, t: float, x: Tensor, a: Tensor, dt: float, dw: Tensor, x_next: Tensor
    ) -> Tensor:
        if is_users(self.problem, "transition"):  # whose mean is not known
            return self.shock(t, x, a, dw)
        d = self.problem.n_assets
        # expm1 keeps the growth that 1 + r dt would round away in float32.
        growth = torch.expm1(growth_at(self.problem, t) * dt).to(x)
        if (found := fused.surprise(growth, x, x_next)) is not None:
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

    def own_head(self) -> Head:
        return market_head

    def zero_noise(self) -> ZeroNoise | None:
        market, d = self.problem, self.problem.n_assets
        start = max((t for t in market.event_times if t < market.horizon), default=0.0)
        band = market.controls_at(start)
        if band.low[:d].any() or not band.high[:d].any():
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
                        "always stepped as log-normal; subclass nnbsde.ControlProblem instead"
                    )


def _padded(by_asset: Tensor, state: Tensor) -> Tensor:
    """`by_asset` (n, assets), with zeros for the further coordinates of `state`."""
    extra = state.shape[1] - by_asset.shape[1]
    return torch.nn.functional.pad(by_asset, (0, extra)) if extra else by_asset
