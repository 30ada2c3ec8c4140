"""Simulators with jumps, against dynamic programming on a grid."""

import math
from itertools import product

import numpy as np
import torch
from scipy.signal import fftconvolve
from scipy.stats import norm, poisson

import nnbsde
from proving_ground.case import Case, Truth, case_of, count_between, log_uniform

_MOST_JUMPS = 8  # in one period; the last count stands for all larger ones


class JumpingAsset(nnbsde.ControlProblem):
    """A martingale whose volatility and rate of jumps are chosen from bands on equal dates.

    It starts at 1, and pays the broken line through `heights` at `strikes`, flat beyond them.
    """

    initial_state, positive_states, n_noises = (1.0,), True, 2

    def __init__(self, horizon, n_dates, volatility, intensity, jump, strikes, heights, side):
        self.horizon, self.side, self.jump = horizon, side, jump  # the log-jump's mean and spread
        self.decision_times = [horizon * i / n_dates for i in range(n_dates)]
        self.controls = nnbsde.Box(*zip(volatility, intensity, strict=True))
        self.strikes, self.heights = strikes, heights

    def log_return(self, volatility, intensity, n_jumps, dt):
        """Its mean and its standard deviation, given the number of jumps."""
        mean, spread = self.jump
        drift = -intensity * math.expm1(mean + spread**2 / 2) - volatility**2 / 2
        return drift * dt + n_jumps * mean, (volatility**2 * dt + n_jumps * spread**2) ** 0.5

    def transition(self, t, x, a, dt, dw):
        volatility, intensity = a.unbind(1)
        uniform, expected = torch.special.ndtr(-dw[:, 1] / dt**0.5), intensity * dt
        n_jumps, chance, tail = 0, torch.exp(-expected), -torch.expm1(-expected)
        for n in range(1, _MOST_JUMPS + 1):
            n_jumps, chance = n_jumps + (uniform < tail), chance * expected / n
            tail = tail - chance
        mean, spread = self.log_return(volatility, intensity, n_jumps, dt)
        return x * torch.exp(mean + spread * dw[:, 0] / dt**0.5)[:, None]

    def terminal_reward(self, x):
        low, high = x.new_tensor(self.strikes[:-1]), x.new_tensor(self.strikes[1:])
        return (
            self.heights[0]
            + ((x - low) / (high - low)).clamp(0, 1) @ x.new_tensor(self.heights).diff()
        )

    def truth(self) -> Truth:
        coarse, fine = self._on_a_grid(1000, 5), self._on_a_grid(2000, 9)
        return Truth(fine + (fine - coarse) / 3, abs(fine - coarse))

    def _on_a_grid(self, n_nodes: int, n_controls: int) -> float:
        """There are `n_nodes` to each side of the spot, and `n_controls` along each band."""
        dt, counts = self.horizon / len(self.decision_times), np.arange(_MOST_JUMPS + 1)[:, None]
        low, high = self.controls.low.numpy(), self.controls.high.numpy()
        reach = 7 * math.sqrt((high[0] ** 2 + high[1] * math.hypot(*self.jump) ** 2) * self.horizon)
        spacing = (reach + 4 * math.hypot(*self.jump)) / n_nodes
        edges = (np.arange(-n_nodes, n_nodes + 2) - 0.5) * spacing
        kernels = []
        for volatility, intensity in product(*np.linspace(low, high, n_controls).T):
            chances = poisson.pmf(counts, intensity * dt)
            chances[-1] += 1 - chances.sum()
            below = norm.cdf(edges, *self.log_return(volatility, intensity, counts, dt))
            kernels.append(np.diff((chances * below).sum(0))[::-1])
        values = np.interp(np.exp(edges[1:] - spacing / 2), self.strikes, self.heights)
        for _ in self.decision_times:
            means = fftconvolve(np.pad(values, n_nodes, "edge")[None], kernels, "valid", axes=1)
            values = means.max(0) if self.side == "upper" else means.min(0)
        return float(values[n_nodes])


def jumps(rng: np.random.Generator) -> Case:
    horizon, volatility = log_uniform(rng, 0.25, 3), log_uniform(rng, 0.08, 0.25)
    intensity, deviation = log_uniform(rng, 0.1, 1), 1.5 * volatility * horizon**0.5
    first, width = rng.uniform(-1.5, 0.5), log_uniform(rng, 0.3, 2)
    shape = ([0, 0.5, 1], [1, 0.5, 0], [0, 1, 0])[rng.integers(3)]
    return case_of(
        JumpingAsset,
        horizon=horizon,
        n_dates=count_between(rng, 4, 32),
        volatility=[volatility, volatility * rng.uniform(1.2, 2)],
        intensity=[intensity, intensity * rng.uniform(1.2, 3)],
        jump=[rng.uniform(-0.2, 0.05), rng.uniform(0.03, 0.15)],
        strikes=np.exp((first + width * np.array([0, 0.5, 1])) * deviation),
        heights=10 ** rng.uniform(-2, 4) * np.array(shape),
        side=("upper", "lower")[rng.integers(2)],
    )
