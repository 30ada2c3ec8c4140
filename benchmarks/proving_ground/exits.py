"""Steering within an interval or a ball, and problems with no horizon."""

import math

import numpy as np
import torch
from scipy.linalg import solve_banded, solve_continuous_are

import nnbsde
from proving_ground.case import Case, Truth, case_of, count_between, log_uniform
from proving_ground.chains import extrapolated
from proving_ground.merton import Investor


class Escape(nnbsde.WithExit):
    """Pays a^2 / 2 for its drift, and earns a wage until it leaves the unit ball, and then a prize.

    The prize depends on the side in one dimension. In more, the value depends on the radius alone.
    """

    def __init__(self, start, horizon, noise, rate, wage, prize, tilt):
        self.initial_state, self.horizon, self.diffusion = start, horizon, noise
        self.discount_rate, self.terms = rate, (wage, prize, tilt * (len(start) == 1))
        self.controls = nnbsde.Box([-math.inf] * len(start), math.inf)

    def drift(self, t, x, a):
        return a

    def running_reward(self, t, x, a):
        return self.terms[0] - a.square().sum(1) / 2

    def terminal_reward(self, x):
        return 0 * x[:, 0]

    def distance_to_exit(self, t, x):
        return torch.cat([1 - x, 1 + x], 1) if x.shape[1] == 1 else 1 - x.norm(dim=1)

    def exit_reward(self, t, x):
        return self.terms[1] + self.terms[2] * x[:, 0]

    def truth(self) -> Truth:
        """Implicit steps along a diameter, each with the control of the step before."""
        (wage, prize, tilt), d, variance = self.terms, len(self.initial_state), self.diffusion**2
        nodes, place = np.linspace(-1, 1, 800), self.initial_state[0]
        h, place = nodes[1] - nodes[0], place if d == 1 else np.linalg.norm(self.initial_state)

        def solved(n_steps):
            value = 0 * nodes
            for dt in np.diff(np.linspace(0, 1, n_steps + 1) ** 2) * self.horizon:
                a = np.gradient(value, h)
                flow = (a + variance * (d - 1) / 2 / nodes) / (2 * h)
                up, down = dt * (variance / 2 / h**2 + flow), dt * (variance / 2 / h**2 - flow)
                right = value + dt * (wage - a**2 / 2)
                middle = 1 + dt * self.discount_rate + up + down
                up[0], down[-1], middle[[0, -1]], right[[0, -1]] = (
                    0,
                    0,
                    1,
                    [prize - tilt, prize + tilt],
                )
                bands = np.stack([np.roll(-up, 1), middle, np.roll(-down, -1)])
                value = solve_banded((1, 1), bands, right)
            return np.interp(place, nodes, value)

        return extrapolated(solved, 200)


class EndlessRegulator(nnbsde.ControlProblem):
    horizon, side = math.inf, "lower"

    def __init__(self, start, motion, lever, noise, rate):
        self.initial_state, self.diffusion, self.discount_rate = start, noise, rate
        self.motion, self.lever = motion, lever
        self.controls = nnbsde.Box([-math.inf] * len(lever[0]), math.inf)

    def drift(self, t, x, a):
        return x @ x.new_tensor(self.motion).T + a @ x.new_tensor(self.lever).T

    def running_reward(self, t, x, a):
        return x.square().sum(1) + a.square().sum(1)

    def truth(self) -> Truth:
        x, (d, k) = np.array(self.initial_state), np.shape(self.lever)
        damped = np.array(self.motion) - self.discount_rate / 2 * np.eye(d)
        P = solve_continuous_are(damped, np.array(self.lever), np.eye(d), np.eye(k))
        return Truth(float(x @ P @ x + self.diffusion**2 * np.trace(P) / self.discount_rate))


class EndlessInvestor(Investor):
    def __init__(self, wealth, rate, premium, volatility, aversion, impatience):
        super().__init__(
            wealth, math.inf, rate, [premium], [[volatility]], aversion, impatience, True
        )


def exits(rng: np.random.Generator) -> Case:
    d, noise = count_between(rng, 1, 4), log_uniform(rng, 0.3, 2)
    horizon, start = log_uniform(rng, 0.2, 2) / noise**2, rng.normal(size=d)
    return case_of(
        Escape,
        start=start / np.linalg.norm(start) * rng.uniform(0, 0.8),
        horizon=horizon,
        noise=noise,
        rate=rng.uniform(0, 0.3) / horizon,
        wage=noise**4 * rng.uniform(0.5, 2),
        prize=noise**2 * rng.uniform(0, 1.5),
        tilt=noise**2 * rng.uniform(-0.5, 0.5),
    )


def no_horizon(rng: np.random.Generator) -> Case:
    if rng.uniform() < 0.35:
        market = {"rate": rng.uniform(0, 0.04), "premium": rng.uniform(0.02, 0.06)}
        tastes = {"aversion": rng.uniform(1.5, 4), "impatience": rng.uniform(0.04, 0.12)}
        wealth, volatility = 10 ** rng.uniform(-1, 3), rng.uniform(0.15, 0.3)
        return case_of(EndlessInvestor, wealth=wealth, volatility=volatility, **market, **tastes)
    d = count_between(rng, 1, 4)
    return case_of(
        EndlessRegulator,
        start=rng.normal(size=d),
        motion=rng.normal(size=(d, d)) / (2 * d**0.5) - 0.2 * np.eye(d),
        lever=rng.normal(size=(d, count_between(rng, 1, d))),
        noise=rng.uniform(0.1, 0.8),
        rate=log_uniform(rng, 0.15, 1),
    )
