"""Control problems written as a user would write them, each with its exact solution.

`exact` gives the value and the best control today. The matrices are made up, from a fixed seed.
"""

import math

import torch

import nnbsde


def _unbounded(k: int) -> nnbsde.Box:
    return nnbsde.Box([-math.inf] * k, [math.inf] * k)


def _normal(seed: int, *shape: int) -> torch.Tensor:
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def _covariance(seed: int, size: int) -> torch.Tensor:
    """Its diagonal is about 1."""
    root = _normal(seed, size, size)
    return (root @ root.T / size + torch.eye(size)) / 2


def _form(v: torch.Tensor, matrix: torch.Tensor) -> torch.Tensor:
    return ((v @ matrix) * v).sum(1)


class Regulator(nnbsde.ControlProblem):
    """A linear state with quadratic costs, in which everything is coupled."""

    side, horizon = "lower", 1.0

    def __init__(self, d: int = 10, k: int = 9) -> None:
        self.initial_state, self.controls = _normal(0, d).tolist(), _unbounded(k)
        self.pull, self.push = _normal(1, d, d) / 2 / d**0.5, _normal(2, d, k) * 1.5 / k**0.5
        self.noise = 0.3 * torch.linalg.cholesky(_covariance(3, d))
        self.state_cost, self.control_cost = _covariance(4, d), _covariance(5, k) / 2
        self.last_cost = torch.eye(d)

    def drift(self, t, x, a):
        return x @ self.pull.T + a @ self.push.T

    def diffusion(self, t, x, a):
        return self.noise

    def running_reward(self, t, x, a):
        return _form(x, self.state_cost) + _form(a, self.control_cost)

    def terminal_reward(self, x):
        return _form(x, self.last_cost)

    def exact(self) -> tuple[float, torch.Tensor]:
        """By Riccati's equation, in steps so short that they err by less than 0.001%."""
        pull, push, noise = self.pull.double(), self.push.double(), self.noise.double()
        gain = torch.linalg.solve(self.control_cost.double(), push.T)
        cost, level, n_steps = self.last_cost.double(), 0.0, 20000
        dt = self.horizon / n_steps

        def rate(cost):
            return pull.T @ cost + cost @ pull + self.state_cost - cost @ push @ gain @ cost

        for _ in range(n_steps):
            middle = cost + rate(cost) * dt / 2
            level, cost = level + (noise.T @ middle @ noise).trace() * dt, cost + rate(middle) * dt
        x = torch.tensor(self.initial_state, dtype=torch.float64)
        return float(x @ cost @ x + level), -gain @ cost @ x


class BasketSale(Regulator):
    """Almgren and Chriss's liquidation of correlated stocks, in shares, days and money."""

    horizon = 5.0

    def __init__(self, d: int = 9) -> None:
        self.initial_state = (1e6 * (_normal(0, d) / 2).exp()).tolist()
        self.controls = _unbounded(d)
        self.pull, self.push, self.noise = torch.zeros(d, d), -torch.eye(d), torch.zeros(d, 1)
        self.state_cost, self.last_cost = 1e-6 * _covariance(1, d), 2.5e-5 * torch.eye(d)
        self.control_cost = torch.diag(2.5e-6 * (_normal(2, d) / 2).exp())


class _Investor(nnbsde.ControlProblem):
    """Wealth of 1, and stocks that together have this Sharpe ratio."""

    initial_state = (1.0,)

    def __init__(self, n_stocks: int, volatility: float, sharpe: float) -> None:
        covariance = _covariance(0, n_stocks)
        self.root = volatility * torch.linalg.cholesky(covariance / covariance[0, 0])
        self.sharpe, prices = sharpe, 1 + _normal(1, n_stocks).abs()
        prices *= sharpe / prices.norm()
        self.premium = self.root @ prices
        self.kelly = torch.linalg.solve(self.root.T, prices)


class Saving(_Investor):
    """Mean-variance saving over 20 years, with the figures of Wang and Forsyth (2010)."""

    side, horizon = "lower", 20.0
    rate, deposit, goal = 0.03, 0.1, 7.235

    def __init__(self, n_stocks: int) -> None:
        super().__init__(n_stocks, 0.15, 1 / 3)
        self.controls = _unbounded(n_stocks)

    def drift(self, t, x, a):
        return self.rate * x + (a @ self.premium)[:, None] + self.deposit

    def diffusion(self, t, x, a):
        return (a @ self.root)[:, None]

    def terminal_reward(self, x):
        return (x[:, 0] - self.goal) ** 2

    def exact(self) -> tuple[float, torch.Tensor]:
        discount = math.exp(-self.rate * self.horizon)
        gap = self.goal * discount - 1 - self.deposit * (1 - discount) / self.rate
        return (gap / discount) ** 2 * math.exp(-(self.sharpe**2) * self.horizon), gap * self.kelly


class Spending(_Investor):
    """Merton's problem with risk aversion 3. The last control is the share consumed in a year."""

    horizon, positive_states = 10.0, True
    rate, discount_rate = 0.02, 0.04

    def __init__(self, n_stocks: int) -> None:
        super().__init__(n_stocks, 0.2, 0.4)
        self.controls = nnbsde.Box([-math.inf] * n_stocks + [0.0], math.inf)

    def _growth(self, a):
        return self.rate + (a[:, :-1] @ self.premium)[:, None] - a[:, -1:]

    def drift(self, t, x, a):
        return x * self._growth(a)

    def diffusion(self, t, x, a):
        return (x * a[:, :-1] @ self.root)[:, None]

    def transition(self, t, x, a, dt, dw):
        risk = a[:, :-1] @ self.root
        return x * (self._growth(a) * dt + (risk * (dw - risk * dt / 2)).sum(1, True)).exp()

    def running_reward(self, t, x, a):
        return -((a[:, -1] * x[:, 0]) ** -2) / 2

    def terminal_reward(self, x):
        return -(x[:, 0] ** -2) / 2

    def exact(self) -> tuple[float, torch.Tensor]:
        pace = (self.discount_rate + 2 * (self.rate + self.sharpe**2 / 6)) / 3
        years = (1 + (pace - 1) * math.exp(-pace * self.horizon)) / pace
        return -(years**3) / 2, torch.cat([self.kelly / 3, torch.tensor([1 / years])])
