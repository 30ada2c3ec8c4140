"""Market making in one or two assets, against the ordinary equations of its few inventories."""

import numpy as np
import torch
from scipy.integrate import solve_ivp

import nnbsde
from proving_ground.case import Case, Truth, case_of, count_between, log_uniform


class Dealer(nnbsde.WithJumps, nnbsde.WithConstraints):
    """The bids come first. Each is filled at its own rate of `arrivals` times exp(-decay depth)."""

    whole_states = True

    def __init__(self, start, horizon, arrivals, decay, risks, final, limit):
        self.initial_state, self.horizon, d = start, horizon, len(start)
        self.arrivals, self.decay, self.risks, self.final = arrivals, decay, risks, final
        self.controls = nnbsde.Box([-0.5 / decay] * 2 * d, 5 / decay)
        self.state_bounds, self.limit = nnbsde.Box(-limit, limit), limit
        self.jump_sizes = np.vstack([np.eye(d), -np.eye(d)]).tolist()

    def jump_rates(self, t, x, a):
        return a.new_tensor(self.arrivals) * torch.exp(-self.decay * a)

    def jump_rewards(self, t, x, a):
        return a

    def running_reward(self, t, x, a):
        return -(x @ x.new_tensor(self.risks) * x).sum(1)

    def terminal_reward(self, x):
        return self.final * self.running_reward(0, x, None)

    def truth(self) -> Truth:
        d = len(self.initial_state)
        q = np.stack(np.meshgrid(*[np.arange(-self.limit, self.limit + 1)] * d, indexing="ij"), -1)
        cost = (q @ np.array(self.risks) * q).sum(-1)

        def rate(_, flat):
            value, total = flat.reshape(cost.shape), -cost
            for j, arrivals in enumerate(self.arrivals):
                axis, way = j % d, 1 if j < d else -1
                change = np.roll(value, -way, axis) - value
                depth = (1 / self.decay - change).clip(-0.5 / self.decay, 5 / self.decay)
                gain = arrivals * np.exp(-self.decay * depth) * (depth + change)
                total = total + gain * (way * q[..., axis] < self.limit)
            return total.ravel()

        found = solve_ivp(
            rate, (0, self.horizon), -self.final * cost.ravel(), rtol=1e-8, atol=1e-10
        )
        place = tuple(round(each) + self.limit for each in self.initial_state)
        return Truth(float(found.y[:, -1].reshape(cost.shape)[place]))


def controlled_jumps(rng: np.random.Generator) -> Case:
    d, horizon, decay = (
        count_between(rng, 1, 2),
        log_uniform(rng, 0.1, 100),
        log_uniform(rng, 0.1, 100),
    )
    fills, limit = log_uniform(rng, 5, 50), count_between(rng, 2, 10)
    correlation = np.eye(d) + rng.uniform(-0.8, 0.8) * (1 - np.eye(d))
    return case_of(
        Dealer,
        start=rng.integers(-1, 2, d).astype(float),
        horizon=horizon,
        arrivals=fills / horizon * rng.uniform(0.7, 1.3, 2 * d),
        decay=decay,
        risks=correlation * fills / horizon / decay * log_uniform(rng, 0.002, 0.04),
        final=horizon * rng.uniform(0, 0.5),
        limit=limit,
    )
