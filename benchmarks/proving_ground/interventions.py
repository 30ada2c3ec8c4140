"""Switching, impulses, stopping that minimises and a bounded store, on a price that reverts."""

import math

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d

import nnbsde
from proving_ground.case import Case, Truth, case_of, count_between, log_uniform
from proving_ground.chains import extrapolated, reverting


class _Reverting:
    """The first coordinate has a deviation of `size` in the long run."""

    def adopt(self, horizon, reversion, size, rate, others=()):
        self.horizon, self.reversion, self.size, self.discount_rate = horizon, reversion, size, rate
        self.noise, self.initial_state = size * (2 * reversion) ** 0.5, [0.0, *others]
        self.diffusion = [[self.noise], *[[0.0]] * len(others)]

    def drift(self, t, x, a):
        return torch.cat([-self.reversion * x[:, :1], 0 * x[:, 1:]], 1)

    def terminal_reward(self, x):
        return 0 * x[:, 0]

    def chain(self, n_steps):
        """The step, the nodes (m, 1) and the discounted chances."""
        dt = self.horizon / n_steps
        nodes, chances = reverting(self.reversion, self.noise, dt, 6 * self.size)
        return dt, nodes[:, None], chances * math.exp(-self.discount_rate * dt)


class Plant(_Reverting, nnbsde.WithImpulses):
    """In regime i it earns i (price - fuel i). A switch has a fixed cost, and one a level."""

    whole_states = False, True

    def __init__(self, horizon, reversion, size, rate, n_regimes, fuel, fixed, each):
        self.adopt(horizon, reversion, size, rate, [0.0])
        self.impulses, self.costs = nnbsde.FiniteSet(range(n_regimes)), (fuel, fixed, each)

    def running_reward(self, t, x, a):
        return x[:, 1] * (x[:, 0] - self.costs[0] * x[:, 1])

    def impulse(self, t, x, s):
        cost = self.costs[1] + self.costs[2] * (s[:, 0] - x[:, 1]).abs()
        return torch.cat([x[:, :1], s], 1), -cost

    def truth(self) -> Truth:
        regimes, (fuel, fixed, each) = np.arange(len(self.impulses.points)), self.costs
        apart = abs(regimes - regimes[:, None])

        def solved(n_steps):
            dt, prices, chances = self.chain(n_steps)
            half = regimes * (prices - fuel * regimes) * dt / 2
            value = 0 * half
            for _ in range(n_steps):
                going_on = half + chances @ (half + value)
                value = (going_on[:, None] - fixed * (apart > 0) - each * apart).max(2)
            return value[len(prices) // 2, 0]

        return extrapolated(solved, 200)


class Tracker(_Reverting, nnbsde.WithImpulses):
    """Pays for the square of its distance from a target, and for each move, on dates or at will."""

    side = "lower"

    def __init__(self, horizon, reversion, size, rate, target, fixed, each, n_dates):
        self.adopt(horizon, reversion, size, rate)
        self.impulses, self.terms = nnbsde.Box(-5 * size, 5 * size), (target, fixed, each)
        self.impulse_times = [horizon * i / n_dates for i in range(n_dates)] if n_dates else None

    def running_reward(self, t, x, a):
        return (x[:, 0] - self.terms[0]) ** 2

    def impulse(self, t, x, s):
        return x + s, self.terms[1] + self.terms[2] * s[:, 0].abs()

    def truth(self) -> Truth:
        (target, fixed, each), n_dates = self.terms, len(self.impulse_times or ())

        def solved(n_steps):
            dt, nodes, chances = self.chain(n_steps)
            half, value, slope = (nodes - target) ** 2 * dt / 2, 0 * nodes, each * nodes
            for i in reversed(range(n_steps)):
                value = half + chances @ (half + value)
                if not n_dates or i % (n_steps // n_dates) == 0:
                    down = np.minimum.accumulate(value - slope) + slope
                    value = np.minimum(value, fixed + np.minimum(down, _after_rise(value, slope)))
            return value[len(nodes) // 2, 0]

        return extrapolated(solved, 200 // (n_dates or 1) * (n_dates or 1))


class Restocking(nnbsde.WithImpulses):
    """Steady demand drains a stock, so that only orders keep the paths where the policy goes."""

    initial_state, horizon, diffusion, side = (1.0,), 1.0, 1.0, "lower"

    def __init__(self, demand, shortage, fixed, each):
        self.drift, self.impulses = -demand, nnbsde.Box(0, demand)
        self.costs = shortage, fixed, each

    def running_reward(self, t, x, a):
        return x[:, 0].relu() + self.costs[0] * (-x[:, 0]).relu()

    def terminal_reward(self, x):
        return 0 * x[:, 0]

    def impulse(self, t, x, s):
        return x + s, self.costs[1] + self.costs[2] * s[:, 0]

    def truth(self) -> Truth:
        shortage, fixed, each = self.costs

        def solved(n_steps):
            """A step's demand is one node."""
            spacing = -self.drift / n_steps
            nodes = 1 + spacing * np.arange(-2 * n_steps, 2 * n_steps + 1)
            half, value = np.maximum(nodes, -shortage * nodes) / n_steps / 2, 0 * nodes
            for _ in range(n_steps):
                later = gaussian_filter1d(half + value, n_steps**-0.5 / spacing, truncate=6)
                value = half + np.append(later[0], later[:-1])
                value = np.minimum(value, fixed + _after_rise(value, each * nodes))
            return value[2 * n_steps]

        return extrapolated(solved, 400)


def _after_rise(value, cost):
    """The least that a move up to any node leaves, with its share of the `cost`."""
    return np.minimum.accumulate((value + cost)[::-1])[::-1] - cost


class Abandonment(_Reverting, nnbsde.WithStopCost):
    """Pays a running cost until it stops for a fee. The upper side is the same, with no control."""

    def __init__(self, horizon, reversion, size, rate, usual, fee, slope, side):
        self.adopt(horizon, reversion, size, rate)
        self.terms, self.side = (usual, fee, slope), side

    def running_reward(self, t, x, a):
        return self.terms[0] + x[:, 0]

    def stop_cost(self, t, x):
        return self.terms[1] + self.terms[2] * x[:, 0] ** 2

    def truth(self) -> Truth:
        def solved(n_steps):
            dt, nodes, chances = self.chain(n_steps)
            half, value = (self.terms[0] + nodes) * dt / 2, 0 * nodes
            for _ in range(n_steps):
                going_on = half + chances @ (half + value)
                value = np.minimum(going_on, self.terms[1] + self.terms[2] * nodes**2)
            return value[len(nodes) // 2, 0]

        return extrapolated(solved, 200)


class Store(_Reverting, nnbsde.WithConstraints):
    """Trades at `mean` plus the first coordinate, and settles what it has gained or lost at `mean`.

    It may empty more slowly as it runs low.
    """

    state_bounds = nnbsde.Box([-math.inf, 0], [math.inf, 1])

    def __init__(self, horizon, reversion, size, rate, fills, slowing, mean):
        self.adopt(horizon, reversion, size, rate, [0.5])
        self.speed, self.slowing, self.mean = fills / horizon, slowing, mean
        self.controls = nnbsde.Box(-self.speed, self.speed)

    def drift(self, t, x, a):
        return torch.cat([-self.reversion * x[:, :1], a], 1)

    def running_reward(self, t, x, a):
        return -a[:, 0] * (self.mean + x[:, 0])

    def terminal_reward(self, x):
        return self.mean * (x[:, 1] - 0.5)

    def control_bounds(self, t, x):
        return -self.speed * (1 - self.slowing * (1 - x[:, 1:])), self.speed

    def truth(self) -> Truth:
        def solved(n_levels):
            """A step at full speed is one level, and a slower one goes that far by chance."""
            n_steps, levels = round(n_levels * self.speed * self.horizon), np.arange(n_levels + 1)
            dt, prices, chances = self.chain(n_steps)
            paid = (self.mean + prices + chances @ (self.mean + prices)) / 2 * self.speed * dt
            share = 1 - self.slowing * (1 - levels[1:] / n_levels)
            value = 0 * prices + self.mean * (levels / n_levels - 0.5)
            for _ in range(n_steps):
                value = chances @ value
                gain = np.diff(value) - paid
                up, down = np.pad(gain, ((0, 0), (0, 1))), np.pad(-share * gain, ((0, 0), (1, 0)))
                value = value + np.maximum(up, down).clip(0)
            return value[len(prices) // 2, n_levels // 2]

        return extrapolated(solved, 20)


def _market(rng: np.random.Generator) -> dict[str, float]:
    horizon = log_uniform(rng, 0.25, 10)
    return {
        "horizon": horizon,
        "reversion": log_uniform(rng, 0.5, 5) / horizon,
        "size": 10 ** rng.uniform(-1, 2),
        "rate": rng.uniform(0, 0.3) / horizon,
    }


def impulses(rng: np.random.Generator) -> Case:
    market = _market(rng)
    size, scale = market["size"], market["size"] * market["horizon"]
    if (kind := rng.uniform()) > 0.8:
        costs = {"fixed": rng.uniform(0.2, 0.6), "each": rng.uniform(0, 0.2)}
        return case_of(Restocking, demand=rng.uniform(5, 12), shortage=rng.uniform(2, 6), **costs)
    if kind < 0.4:
        costs = {
            "fixed": scale * log_uniform(rng, 0.01, 0.05),
            "each": scale * rng.uniform(0, 0.02),
        }
        fuel = size * rng.uniform(-0.1, 0.3)
        return case_of(Plant, **market, n_regimes=count_between(rng, 2, 4), fuel=fuel, **costs)
    costs = {
        "fixed": scale * size * log_uniform(rng, 0.01, 0.1),
        "each": scale * rng.uniform(0, 0.1),
    }
    n_dates = count_between(rng, 4, 25) * int(rng.integers(2))
    return case_of(Tracker, **market, target=size * rng.uniform(-1, 1), n_dates=n_dates, **costs)


def stop_costs(rng: np.random.Generator) -> Case:
    market = _market(rng)
    size, horizon = market["size"], market["horizon"]
    usual = size * rng.uniform(0.5, 1)
    fee, slope = usual * horizon * rng.uniform(0.8, 1.2), horizon / size * rng.uniform(0, 0.03)
    side = ("lower", "upper")[rng.integers(2)]
    return case_of(Abandonment, **market, usual=usual, fee=fee, slope=slope, side=side)


def constraints(rng: np.random.Generator) -> Case:
    market, slowing = _market(rng), rng.uniform(0, 0.9) * rng.integers(2)
    mean = market["size"] * rng.uniform(-2, 8)
    return case_of(
        Store, **market, fills=count_between(rng, 1, 5), slowing=slowing, mean=max(mean, 0)
    )
