"""Steering at a quadratic cost into one of several wells, against the Cole-Hopf formula."""

import math

import numpy as np
import torch
from scipy.special import logsumexp

import nnbsde
from proving_ground.case import Case, Truth, case_of, count_between, log_uniform


class Wells(nnbsde.ControlProblem):
    """dX = a dt + noise dW; earns g(X) at the end, and pays `cost` |a|^2 on the way.

    With L = 2 cost noise^2 the value is L log E exp(g / L), under no control. Here exp(g / L) is
    one plus a sum of Gaussian bumps, so that mean is known in any dimension.
    """

    def __init__(self, horizon, noise, cost, centres, widths, depths):
        self.horizon, self.diffusion, self.cost = horizon, noise, cost
        self.centres, self.widths, self.depths = centres, widths, depths
        d = len(centres[0])
        self.initial_state, self.controls = [0.0] * d, nnbsde.Box([-math.inf] * d, [math.inf] * d)
        self.temperature = 2 * cost * noise**2

    def drift(self, t, x, a):
        return a

    def running_reward(self, t, x, a):
        return -self.cost * a.square().sum(1)

    def terminal_reward(self, x):
        squares = (x[:, None] - x.new_tensor(self.centres)).square().sum(2)
        bumps = x.new_tensor(self.depths) - squares / (2 * x.new_tensor(self.widths) ** 2)
        return self.temperature * torch.nn.functional.softplus(bumps.logsumexp(1))

    def truth(self) -> Truth:
        own = np.square(self.widths)
        spread = own + self.diffusion**2 * self.horizon
        bumps = self.depths + len(self.initial_state) / 2 * np.log(own / spread)
        bumps -= np.square(self.centres).sum(1) / (2 * spread)
        return Truth(self.temperature * float(logsumexp([0.0, *bumps])))


def cole_hopf(rng: np.random.Generator) -> Case:
    d, n_wells = count_between(rng, 1, 10), rng.integers(2, 5)
    horizon, noise = log_uniform(rng, 0.2, 5), log_uniform(rng, 0.05, 5)
    deviation = noise * horizon**0.5
    directions = rng.normal(size=(n_wells, d))
    distances, widths = rng.uniform(0.5, 4, n_wells), rng.uniform(0.5, 1.5, n_wells)
    return case_of(
        Wells,
        horizon=horizon,
        noise=noise,
        cost=log_uniform(rng, 0.01, 100),
        centres=deviation * directions * (distances / np.linalg.norm(directions, axis=1))[:, None],
        widths=deviation * widths,
        # Deep enough to be worth the effort of holding a path inside, in any dimension.
        depths=rng.uniform(1, 5, n_wells) + d / 2 * np.log1p(widths**-2),
    )
