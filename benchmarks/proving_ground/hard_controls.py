"""Control problems whose best policy no local search meets, or that a step would pass over."""

import math

import numpy as np
import torch
from numpy.random import Generator

import nnbsde
from proving_ground.case import Case, Truth, case_of, count_between, log_uniform
from proving_ground.cole_hopf import Wells


class Heading(nnbsde.ControlProblem):
    """Heads for the origin of a plane, at a cost of the speed squared."""

    side = "lower"

    def __init__(self, start, horizon, noise, first_angle):
        self.initial_state, self.horizon, self.diffusion = start, horizon, noise
        fastest = 4 * (math.hypot(*start) + 2 * noise * horizon**0.5)  # so that it never binds
        self.controls = nnbsde.Box([0, first_angle], [fastest, first_angle + 2 * math.pi])

    def drift(self, t, x, a):
        return a[:, :1] * torch.stack([a[:, 1].cos(), a[:, 1].sin()], 1)

    def running_reward(self, t, x, a):
        return a[:, 0] ** 2

    def terminal_reward(self, x):
        return x.square().sum(1)

    def truth(self) -> Truth:
        steered = math.hypot(*self.initial_state) ** 2 / (1 + self.horizon)
        return Truth(steered + 2 * self.diffusion**2 * math.log1p(self.horizon))


class StayInside(nnbsde.ControlProblem):
    """Earns the time until it leaves (-1, 1), which `survival` only sees where a step ends."""

    def __init__(self, start, horizon, noise, pull):
        self.initial_state, self.horizon, self.diffusion = [start], horizon, noise
        self.pull, self.controls = pull, nnbsde.Box(-pull, pull)

    def drift(self, t, x, a):
        return a

    def running_reward(self, t, x, a):
        return torch.ones_like(x[:, 0])

    def survival(self, t, x, a, dt, x_next):
        return (x_next[:, 0].abs() < 1).to(x.dtype)

    def terminal_reward(self, x):
        return torch.zeros_like(x[:, 0])

    def truth(self) -> Truth:
        coarse, fine = self._on_grid(101), self._on_grid(201)
        return Truth(fine + (fine - coarse) / 3, abs(fine - coarse))

    def _on_grid(self, n_nodes: int) -> float:
        (nodes, dx), values = np.linspace(-1, 1, n_nodes, retstep=True), np.zeros(n_nodes)
        n_steps = math.ceil(2 * self.horizon * (self.diffusion / dx) ** 2)
        for _ in range(n_steps):
            steered = self.pull * np.abs(values[2:] - values[:-2]) / (2 * dx)
            spread = (self.diffusion / dx) ** 2 / 2 * np.diff(values, 2)
            values[1:-1] += (1 + steered + spread) * self.horizon / n_steps
        return float(np.interp(self.initial_state[0], nodes, values))


class BriefPrices(nnbsde.ControlProblem):
    """Sells at a cost of half the rate squared. The price is higher in a few unlisted spells."""

    initial_state, controls, drift = (0.0,), nnbsde.Box(-math.inf, math.inf), 0.0

    def __init__(self, horizon, noise, starts, length, rise):
        self.horizon, self.diffusion = horizon, noise
        self.starts, self.length, self.rise = starts, length, rise

    def running_reward(self, t, x, a):
        price = 1 + x[:, 0] + self.rise * any(0 <= t - each < self.length for each in self.starts)
        return a[:, 0] * (price - a[:, 0] / 2)

    def terminal_reward(self, x):
        return torch.zeros_like(x[:, 0])

    def truth(self) -> Truth:
        in_spells = len(self.starts) * self.length * ((1 + self.rise) ** 2 - 1)
        return Truth((self.horizon + (self.diffusion * self.horizon) ** 2 / 2 + in_spells) / 2)


def hard_controls(rng: Generator) -> Case:
    return (_far_well, _heading, _stay_inside, _brief_prices)[rng.integers(4)](rng)


def _far_well(rng: Generator) -> Case:
    """A shallow well at the start, and a deep one that no uncontrolled path comes near."""
    d, horizon, noise = (
        count_between(rng, 1, 4),
        log_uniform(rng, 0.2, 5),
        log_uniform(rng, 0.05, 5),
    )
    deviation, distance, direction = noise * horizon**0.5, rng.uniform(8, 16), rng.normal(size=d)
    widths = rng.uniform(1, 2, 2)
    effort = distance**2 / (2 + 2 * widths[1] ** 2)
    return case_of(
        Wells,
        horizon=horizon,
        noise=noise,
        cost=log_uniform(rng, 0.01, 100),
        centres=np.outer([0, distance * deviation], direction / np.linalg.norm(direction)),
        widths=deviation * widths,
        depths=[rng.uniform(1, 3), effort + rng.uniform(6, 12)],
    )


def _heading(rng: Generator) -> Case:
    """The best heading often lies where the angle's range ends and starts again."""
    angle, distance = rng.uniform(-math.pi, math.pi), log_uniform(rng, 0.5, 5)
    return case_of(
        Heading,
        start=[-distance * math.cos(angle), -distance * math.sin(angle)],
        horizon=log_uniform(rng, 0.5, 2),
        noise=distance * log_uniform(rng, 0.05, 0.3),
        first_angle=angle - rng.choice([0, rng.uniform(0, 2 * math.pi)]),
    )


def _stay_inside(rng: Generator) -> Case:
    noise = log_uniform(rng, 0.3, 3)
    horizon, pull = log_uniform(rng, 0.5, 5) / noise**2, rng.uniform(0.2, 1.5) * noise**2
    return case_of(
        StayInside, start=rng.uniform(-0.8, 0.8), horizon=horizon, noise=noise, pull=pull
    )


def _brief_prices(rng: Generator) -> Case:
    horizon, n, share = (
        log_uniform(rng, 0.2, 5),
        count_between(rng, 1, 6),
        10 ** rng.uniform(-3, -2),
    )
    return case_of(
        BriefPrices,
        horizon=horizon,
        noise=log_uniform(rng, 0.05, 0.5),
        starts=horizon * (np.arange(n) + rng.uniform(0, 0.9, n)) / n,
        length=share * horizon,
        rise=log_uniform(rng, 0.3, 1) / (n * share) ** 0.5,
    )
