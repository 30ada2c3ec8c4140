"""Exit, constraints, switching and jumps, each as its paper states it, with its known value."""

import math

import torch

import nnbsde


class Dividends(nnbsde.WithExit):
    initial_state, horizon, discount_rate, diffusion = (1.0,), 5.0, 0.1, 1.0
    controls = nnbsde.Box(0, 2)

    def drift(self, t, x, a):
        return 1 - a

    def running_reward(self, t, x, a):
        return a[:, 0]

    def terminal_reward(self, x):
        return 0 * x[:, 0]

    def distance_to_exit(self, t, x):
        return x[:, 0]

    def exit_reward(self, t, x):
        return torch.full_like(x[:, 0], -2)


class Storage(nnbsde.WithConstraints):
    initial_state, horizon, diffusion = (10.0, 0.5), 1.0, [[4.0], [0.0]]
    controls = nnbsde.Box(-2, 2)
    state_bounds = nnbsde.Box([-math.inf, 0], [math.inf, 1])

    def drift(self, t, x, a):
        return torch.cat([2 * (10 - x[:, :1]), a], 1)

    def running_reward(self, t, x, a):
        return -a[:, 0] * x[:, 0]

    def terminal_reward(self, x):
        return 10 * (x[:, 1] - 0.5)


class Switching(nnbsde.WithImpulses):
    initial_state, horizon, diffusion = (10.0, 0.0), 2.0, [[4.0], [0.0]]
    impulses, whole_states = nnbsde.FiniteSet([0, 1]), (False, True)

    def drift(self, t, x, a):
        return torch.stack([2 * (10 - x[:, 0]), 0 * x[:, 1]], 1)

    def running_reward(self, t, x, a):
        return x[:, 1] * (x[:, 0] - 10)

    def terminal_reward(self, x):
        return 0 * x[:, 0]

    def impulse(self, t, x, s):
        return torch.cat([x[:, :1], s], 1), -0.3


class Impulses(nnbsde.WithImpulses):
    initial_state, horizon, drift, diffusion, side = (0.0,), 2.0, 0.0, 1.0, "lower"
    impulses, impulse_times = nnbsde.Box(-5, 5), tuple(i / 10 for i in range(20))

    def impulse(self, t, x, s):
        return x + s, 0.3 + 0.1 * s[:, 0].abs()

    def date_reward(self, t, x):
        return 0.1 * x[:, 0] ** 2

    def terminal_reward(self, x):
        return 0 * x[:, 0]


class MarketMaking(nnbsde.WithJumps, nnbsde.WithConstraints):
    initial_state, horizon, whole_states = (0.0,), 1.0, True
    controls, state_bounds = nnbsde.Box([-0.5, -0.5], 2.5), nnbsde.Box(-5, 5)
    jump_sizes = (1,), (-1,)

    def jump_rates(self, t, x, a):
        return 20 * torch.exp(-1.5 * a)

    def jump_rewards(self, t, x, a):
        return a

    def running_reward(self, t, x, a):
        return -0.5 * x[:, 0] ** 2

    def terminal_reward(self, x):
        return -0.1 * x[:, 0] ** 2


class ExponentialUtility(nnbsde.WithJumps, nnbsde.WithConstraints):
    """The state is the inventory, and the wealth at the mid price."""

    initial_state, horizon, whole_states = (0.0, 0.0), 1.0, (True, False)
    controls = nnbsde.Box([-0.5, -0.5], 2.5)
    state_bounds = nnbsde.Box([-5, -math.inf], [5, math.inf])

    def diffusion(self, t, x, a):
        return torch.stack([0 * x[:, :1], 2 * x[:, :1]], 1)

    def jump_rates(self, t, x, a):
        return 20 * torch.exp(-1.5 * a)

    def jump_sizes(self, t, x, a):
        return torch.stack([a.new_tensor([1, -1]).expand_as(a), a], 2)

    def terminal_reward(self, x):
        return -torch.exp(-0.25 * x[:, 1])


class NoHorizon(nnbsde.ControlProblem):
    initial_state, horizon, diffusion, discount_rate, side = (1.0, 0.0), math.inf, 0.3, 0.1, "lower"
    controls = nnbsde.Box(-math.inf, math.inf)

    def drift(self, t, x, a):
        return torch.cat([x[:, 1:], a], 1)

    def running_reward(self, t, x, a):
        return (x**2).sum(1) + a[:, 0] ** 2


KNOWN = {
    **{Dividends: 2.8834, Storage: 1.461, Switching: 0.7414, Impulses: 0.8373},
    **{MarketMaking: 8.2947, ExponentialUtility: -0.14140, NoHorizon: 4.4925},
}
