"""The problem's linear-quadratic approximation around today's state.

It tells how quick the best control's dynamics are, and gives feedback that holds unstable ones in.
"""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.problem.base import discount_rate, is_simulator
from nnbsde.problem.calls import is_users
from nnbsde.problem.coefficients import drift
from nnbsde.problem.derivatives import autograd_jet
from nnbsde.problem.plan import Plan
from nnbsde.simulation.guide import Feedback


class LinearQuadratic(NamedTuple):
    """In z = (1, x - x0, a - a0), with m = 1 + d. Costs are z' C z / 2. All are in float64."""

    origin: Tensor  # (d + k,): x0 and a0
    motion: Tensor  # (m, m + k): the drift of the first m coordinates
    running_cost: Tensor  # (m + k, m + k)
    final_cost: Tensor  # (m, m)
    discount_rate: float

    def quickest_rate(self) -> float:
        """Of the state under the best control: the largest eigenvalue of the Hamiltonian matrix.

        A control with no curvature in its cost takes no part, since it would be on a bound.
        """
        m, cost = len(self.motion), self.running_cost
        A, B, S = self.motion[1:, 1:m], self.motion[1:, m:], cost[m:, 1:m]
        inverse = _inverse(cost[m:, m:])
        A, Q = A - B @ inverse @ S, cost[1:m, 1:m] - S.T @ inverse @ S
        matrix = torch.cat([torch.cat([A, -B @ inverse @ B.T], 1), torch.cat([-Q, -A.T], 1)])
        return float(torch.linalg.eigvals(matrix.cpu().nan_to_num(0, 0, 0)).abs().max())

    def feedback(self, times: Sequence[float]) -> Feedback:
        """By Riccati's recursion for Euler's steps on `times`. It knows nothing of any bounds."""
        m, value, gains = len(self.motion), self.final_cost, []
        for t, end in reversed(list(pairwise(times))):
            step = torch.eye(*self.motion.shape, device=value.device) + self.motion * (end - t)
            later = step.T @ value @ step / (1 + self.discount_rate * (end - t))
            cost = (self.running_cost * (end - t) + later).nan_to_num(0, 0, 0)
            gains.append(-_inverse(cost[m:, m:]) @ cost[m:, :m])
            value = cost[:m, :m] + cost[:m, m:] @ gains[-1]
            value = (value + value.T) / 2

        def controls(t: float, x: Tensor) -> Tensor:
            gain = gains[-bisect_right(times[:-1], t)].to(x)
            x0, a0 = self.origin.to(x).split([m - 1, len(gain)])
            return a0 + gain[:, 0] + (x - x0) @ gain[:, 1:].T

        return controls


def approximation(plan: Plan) -> LinearQuadratic | None:
    """None for nnbsde's own dynamics, whose steps are exact, and where autograd finds none."""
    problem, d = plan.problem, plan.size.state
    if is_simulator(problem) or not is_users(problem, "drift"):
        return None
    x, t = plan.start(1), problem.horizon / 2
    a = problem.controls_at(t).project(x.new_zeros(1, plan.size.control))
    point = torch.cat([x, a], 1)

    def of_both(function: Callable[..., Tensor]) -> Callable[[Tensor], Tensor]:
        return lambda rows: function(t, rows[:, :d], rows[:, d:])

    def cost(reward: Callable[[Tensor], Tensor], at: Tensor) -> Tensor:
        jet = autograd_jet(reward, at)
        top = torch.cat([0 * at[:, :1], jet.gradient], 1)
        rest = torch.cat([jet.gradient.T, jet.curvature.dense()[0]], 1)
        return -plan.sign * torch.cat([top, rest]).double().nan_to_num(0, 0, 0)

    try:
        with torch.enable_grad():
            slopes = torch.autograd.functional.jacobian(of_both(partial(drift, problem)), point)
        costs = cost(of_both(problem.running_reward), point), cost(problem.terminal_reward, x)
    except Exception:  # the user's code leaves torch; a real fault shows without gradients too
        return None
    motion = torch.cat([drift(problem, t, x, a).expand_as(x).T, slopes[0, :, 0]], 1)
    motion = torch.cat([0 * motion[:1], motion]).double().nan_to_num(0, 0, 0)
    rate = float(plan.workers.tensor(discount_rate(problem, t, x, a)).mean())
    return LinearQuadratic(point[0].double(), motion, *costs, rate)


def _inverse(curvature: Tensor) -> Tensor:
    """Of a cost (k, k), where it has one. It is scaled first, so that the units play no part."""
    unit = curvature.diagonal().abs().rsqrt().nan_to_num(0, 0, 0)
    return unit[:, None] * torch.linalg.pinv(unit[:, None] * curvature * unit, rtol=1e-6) * unit
