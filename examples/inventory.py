"""A shop's weekly orders: a problem that is only a simulator, checked by dynamic programming.

Goods come in whole units, each order has a fixed cost, and customers who find none wait.
Run this file, or from its folder: nnbsde problem._target_=inventory.Inventory
"""

import math

import torch

import nnbsde

MOST_DEMAND = 30  # a week's demand is cut off here, far out in its tail


class Inventory(nnbsde.ControlProblem):
    initial_state = (2.0,)  # units in stock; below zero, customers are waiting
    controls = nnbsde.FiniteSet(range(16))  # units ordered, which arrive at once
    n_noises = 1
    side = "lower"  # the rewards are costs
    state_names, control_names = ("stock",), ("order",)

    def __init__(self, n_weeks=12, order_cost=6.0, holding_cost=0.5, waiting_cost=4.0):
        self.horizon, self.decision_times = n_weeks, range(n_weeks)
        self.order_cost, self.holding_cost = order_cost, holding_cost
        self.waiting_cost = waiting_cost

    def demand_chances(self, t):
        """Poisson, with a mean that follows the season."""
        mean = 4 + 2 * math.sin(2 * math.pi * t / 12)
        units = torch.arange(MOST_DEMAND + 1, dtype=torch.float64)
        return torch.exp(units * math.log(mean) - mean - torch.lgamma(units + 1))

    def transition(self, t, x, a, dt, dw):
        uniform = torch.special.ndtr(dw / dt**0.5)
        demand = torch.bucketize(uniform, self.demand_chances(t).cumsum(0)[:-1].to(x))
        return x + a - demand

    def running_reward(self, t, x, a):
        return self.order_cost * (a[:, 0] > 0).to(x) + a[:, 0] + self.terminal_reward(x)

    def terminal_reward(self, x):
        return torch.maximum(self.holding_cost * x[:, 0], -self.waiting_cost * x[:, 0])


def least_cost(shop):
    """The exact answer, from a table of every stock and order."""
    stock = torch.arange(-80.0, 81.0, dtype=torch.float64)[:, None]
    places, demands = torch.arange(len(stock))[:, None], torch.arange(MOST_DEMAND + 1)
    cost = shop.terminal_reward(stock)
    for t in reversed(shop.decision_times):
        by_order = []
        for order in shop.controls.points:
            later = cost[(places + int(order) - demands).clamp(0, len(stock) - 1)]
            now = shop.running_reward(t, stock, order.expand_as(stock))
            by_order.append(now + later @ shop.demand_chances(t))
        cost = torch.stack(by_order).amin(0)
    return float(cost[stock[:, 0] == shop.initial_state[0]])


if __name__ == "__main__":
    solution = nnbsde.solve(Inventory())
    print(solution)
    print(f"by dynamic programming: {least_cost(Inventory()):.3f}")
    stocks = torch.arange(-2.0, 9.0)[:, None]
    for stock, order in zip(stocks, solution.control(4, stocks), strict=True):
        print(f"in week 4, with a stock of {stock.item():2.0f}, order {order.item():2.0f}")
