"""Merton's investment problem, with or without consumption, against its closed form."""

import math

import numpy as np
import torch

import nnbsde
from proving_ground.case import Case, Truth, case_of, count_between, log_uniform


class Investor(nnbsde.ControlProblem):
    """Holds shares of wealth in stocks, and may consume a share a year. The utility is a power."""

    positive_states = True

    def __init__(self, wealth, horizon, rate, premia, loadings, aversion, impatience, consumes):
        self.initial_state, self.horizon, self.discount_rate = [wealth], horizon, impatience
        self.rate, self.premia, self.loadings = rate, premia, loadings
        self.aversion, self.consumes, self.n = aversion, consumes, len(premia)
        low = [-math.inf] * self.n + [0.0] * consumes
        self.controls = nnbsde.Box(low, [math.inf] * len(low))

    def drift(self, t, x, a):
        growth = self.rate + a[:, : self.n] @ x.new_tensor(self.premia) - a[:, self.n :].sum(1)
        return x * growth[:, None]

    def diffusion(self, t, x, a):
        return (x * (a[:, : self.n] @ x.new_tensor(self.loadings)))[:, None]

    def transition(self, t, x, a, dt, dw):
        one = torch.ones_like(x)
        growth, risk = self.drift(t, one, a), self.diffusion(t, one, a)[:, 0]
        return x * torch.exp(growth * dt + (risk * (dw - risk * dt / 2)).sum(1, keepdim=True))

    def running_reward(self, t, x, a):
        return self.utility(x[:, 0] * a[:, -1]) if self.consumes else torch.zeros_like(x[:, 0])

    def terminal_reward(self, x):
        return self.utility(x[:, 0])

    def utility(self, amount):
        return amount ** (1 - self.aversion) / (1 - self.aversion)

    def truth(self) -> Truth:
        sharpe, gamma = np.linalg.solve(self.loadings, self.premia), self.aversion
        certain = self.rate + sharpe @ sharpe / (2 * gamma)
        decay = (self.discount_rate - (1 - gamma) * certain) / gamma
        annuity = -math.expm1(-decay * self.horizon) / decay * self.consumes
        factor = math.exp(-decay * self.horizon) + annuity
        return Truth(float(factor**gamma * self.utility(self.initial_state[0])))


def merton(rng: np.random.Generator) -> Case:
    n = count_between(rng, 1, 6)
    correlation = np.eye(n) + rng.uniform(0, 0.6) * (1 - np.eye(n))
    loadings = rng.uniform(0.12, 0.4, (n, 1)) * np.linalg.cholesky(correlation)
    sharpe = rng.normal(0.5, 1, n)
    return case_of(
        Investor,
        wealth=10 ** rng.uniform(-1, 4),
        horizon=log_uniform(rng, 0.5, 30),
        rate=rng.uniform(0, 0.05),
        premia=loadings @ (sharpe * rng.uniform(0.15, 0.5) / np.linalg.norm(sharpe)),
        loadings=loadings,
        aversion=rng.uniform(1.5, 5) if rng.uniform() < 0.7 else rng.uniform(0.4, 0.8),
        impatience=rng.uniform(0, 0.1),
        consumes=bool(rng.integers(2)),
    )
