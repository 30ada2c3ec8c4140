"""Log-normal assets whose volatilities and correlations are only known to lie in bands."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nnbsde.finance.model.correlation import CorrelationBounds, MarketControls
from nnbsde.finance.model.market_head import market_head
from nnbsde.heads.objective import Head
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.derivatives import Curvature


@dataclass(frozen=True)
class Asset:
    """`periods` lists (end, lowest volatility, highest volatility), in order of time."""

    name: str
    spot: float
    dividend: float
    periods: tuple[tuple[float, float, float], ...]

    def band(self, t: float) -> tuple[float, float]:
        """The volatility band in force from `t` on."""
        ends = [period[0] for period in self.periods]
        return self.periods[min(bisect_right(ends, t), len(ends) - 1)][1:]

    def variance(self, start: float, end: float, level: float) -> float:
        """Total variance between two dates, with volatility at `level` (0 to 1) of its band."""
        total = 0.0
        for until, low, high in self.periods:
            span = max(0.0, min(until, end) - start)
            total, start = total + (low + level * (high - low)) ** 2 * span, start + span
        return total


class Market(ControlProblem):
    """dS_i = (r - q_i) S_i dt + sigma_i S_i dB_i, stepped exactly.

    The state starts with the d spots; coordinates after them do not move between events.
    """

    def __init__(
        self, assets: Sequence[Asset], correlation: CorrelationBounds, rate: float, horizon: float
    ) -> None:
        self.assets, self.correlation, self.rate = tuple(assets), correlation, rate
        self.horizon, self.n_assets = horizon, len(assets)
        self.initial_state = [asset.spot for asset in assets]
        self.positive_states = True
        self.state_names = names = [asset.name for asset in assets]
        self.control_names = [f"volatility {name}" for name in names]
        if correlation.uncertain:
            pairs = zip(correlation.rows.tolist(), correlation.columns.tolist(), strict=True)
            self.control_names += [f"correlation {names[i]} {names[j]}" for i, j in pairs]
        self._growth = torch.tensor([rate - a.dividend for a in assets], dtype=torch.float64)
        ends = {period[0] for asset in assets for period in asset.periods}
        self.event_times = self._band_changes = sorted(end for end in ends if end < horizon)
        bands = [[asset.band(t) for asset in assets] for t in [0.0, *self._band_changes]]
        low, high = torch.tensor(bands, dtype=torch.float64).unbind(2)
        self.controls = MarketControls(low.amin(0), high.amax(0), correlation)
        self._periods = [MarketControls(*band, correlation) for band in zip(low, high, strict=True)]

    def discount_rate(self, t: float, x: Tensor, a: Tensor) -> float:
        return self.rate

    def controls_at(self, t: float) -> MarketControls:
        if self._band_changes:
            return self._periods[bisect_right(self._band_changes, t)]
        assert isinstance(self.controls, MarketControls)
        return self.controls

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return self._padded(x[:, : self.n_assets] * self._growth.to(x), x)

    def diffusion(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        units = torch.eye(self.n_assets, dtype=x.dtype, device=x.device)
        return torch.stack([self.shock(t, x, a, unit.expand(len(x), -1)) for unit in units], 2)

    def transition(self, t: float, x: Tensor, a: Tensor, dt: float, dw: Tensor) -> Tensor:
        d, sigma = self.n_assets, a[:, : self.n_assets]
        noise = torch.add(self._correlate(a, dw), sigma, alpha=-dt / 2)
        spots = x[:, :d] * torch.addcmul(self._growth.to(x) * dt, noise, sigma).exp_()
        return spots if x.shape[1] == d else torch.cat([spots, x[:, d:]], 1)

    def shock(self, t: float, x: Tensor, a: Tensor, dw: Tensor) -> Tensor:
        d = self.n_assets
        return self._padded(x[:, :d] * a[:, :d] * self._correlate(a, dw), x)

    def curvature_rate(self, t: float, x: Tensor, a: Tensor, curvature: Curvature) -> Tensor:
        d = self.n_assets
        moves, gamma = x[:, :d] * a[:, :d], curvature.leading(d)
        if self.correlation.independent:
            return (gamma.diagonal() * moves * moves).sum(1)
        if self.correlation.uncertain:
            return Curvature(gamma.dense() * self.correlation_matrices(a)).along(moves)
        return (gamma.weighted_product(self.correlation.anchor.to(x), moves) * moves).sum(1)

    def surprise(
        self, t: float, x: Tensor, a: Tensor, dt: float, dw: Tensor, x_next: Tensor
    ) -> Tensor:
        d = self.n_assets
        # expm1 keeps the growth that 1 + r dt would round away in float32.
        growth = torch.expm1(self._growth * dt).to(x)
        return self._padded((x_next[:, :d] - x[:, :d]).addcmul_(x[:, :d], growth, value=-1), x)

    def scatter_start(self, noise: Tensor) -> Tensor:
        d = self.n_assets
        reach = [math.sqrt(asset.variance(0, self.horizon, 1)) or 0.02 for asset in self.assets]
        # Mostly along the market's own directions, but never confined to them.
        mixed = 0.75 * self.correlation.anchor + 0.25 * torch.eye(d, device="cpu")
        shifts = noise[:, :d] @ torch.linalg.cholesky(mixed).T.to(noise) * noise.new_tensor(reach)
        return noise.new_tensor(self.initial_state) * self._padded(shifts, noise).exp()

    def own_head(self) -> Head:
        return market_head

    def correlation_matrices(self, a: Tensor) -> Tensor:
        """The correlation matrices (n, d, d) under the controls `a` (n, k)."""
        if self.correlation.uncertain:
            return self.correlation.matrices(a[:, self.n_assets :])
        return self.correlation.anchor.to(a).expand(len(a), -1, -1)

    def _correlate(self, a: Tensor, dw: Tensor) -> Tensor:
        bounds = self.correlation
        if bounds.independent:
            return dw
        if not bounds.uncertain:
            return dw @ bounds.anchor_root.T.to(dw)
        if self.n_assets == 2:
            rho = a[:, 2]
            second = rho * dw[:, 0] + (1 - rho * rho).clamp_min(0).sqrt() * dw[:, 1]
            return torch.stack([dw[:, 0], second], 1)
        # The lift lets Cholesky factor a singular matrix; the division restores unit variance.
        lift = 1e-5
        matrices = self.correlation_matrices(a)
        matrices.diagonal(dim1=1, dim2=2).add_(lift)
        return (torch.linalg.cholesky_ex(matrices)[0] * dw[:, None]).sum(2) / (1 + lift) ** 0.5

    @staticmethod
    def _padded(by_asset: Tensor, state: Tensor) -> Tensor:
        extra = state.shape[1] - by_asset.shape[1]
        return torch.nn.functional.pad(by_asset, (0, extra)) if extra else by_asset
