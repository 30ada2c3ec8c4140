"""The paper's linear-quadratic problem, and its exact solution."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from nnbsde.problem.base import ControlProblem
from nnbsde.problem.controls import Box
from nnbsde.problem.structure import recipe_of


@dataclass
class LinearQuadratic(ControlProblem):
    """sup E[-lambda_0 int a^2 dt - lambda_1 X_T^2], with
    dX = (-mu_0 X + mu_1 a) dt + (sigma_0 + sigma_1 a) dW and X_0 = 0."""

    lambda_0: float = 20.0
    lambda_1: float = 200.0
    mu_0: float = 0.02
    mu_1: float = 0.5
    sigma_0: float = 0.2
    sigma_1: float = 0.1
    horizon: float = 2.0
    control_bound: float = 10.0  # the paper's control is unbounded; this never binds in practice

    def __post_init__(self) -> None:
        self.initial_state = [0.0]
        self.controls = Box(-self.control_bound, self.control_bound)
        self.state_names, self.control_names = ["x"], ["a"]

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return -self.mu_0 * x + self.mu_1 * a

    def diffusion(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return self.sigma_0 + self.sigma_1 * a

    def running_reward(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return -self.lambda_0 * a[:, 0] ** 2

    def terminal_reward(self, x: Tensor) -> Tensor:
        return -self.lambda_1 * x[:, 0] ** 2

    def riccati(self, times: Sequence[float]) -> dict[str, NDArray[np.float64]]:
        """At `times`: A and B of the optimal control A x + B, and the value at x = 0.

        The value is -(P x^2 / 2 + Q x + R); P, Q and R are integrated back by Runge-Kutta.
        """

        def feedback(p: Any, q: Any) -> tuple[Any, Any, Any]:
            stiffness = 2 * self.lambda_0 + self.sigma_1**2 * p
            offset = self.mu_1 * q + self.sigma_0 * self.sigma_1 * p
            return -self.mu_1 * p / stiffness, -offset / stiffness, stiffness

        def growth(coefficients: NDArray[np.float64]) -> NDArray[np.float64]:
            p, q, _ = coefficients
            a, b, stiffness = feedback(p, q)
            losses = np.array([a * a, a * b, b * b / 2]) * stiffness
            return np.array([-2 * self.mu_0 * p, -self.mu_0 * q, self.sigma_0**2 * p / 2]) - losses

        n_steps = 2000
        h, path = self.horizon / n_steps, [np.array([2 * self.lambda_1, 0.0, 0.0])]
        for _ in range(n_steps):
            k1 = growth(path[-1])
            k2 = growth(path[-1] + h / 2 * k1)
            k3 = growth(path[-1] + h / 2 * k2)
            path.append(path[-1] + h / 6 * (k1 + 2 * k2 + 2 * k3 + growth(path[-1] + h * k3)))
        grid = np.linspace(0, self.horizon, n_steps + 1)
        p, q, r = (np.interp(times, grid, column[::-1]) for column in np.array(path).T)
        a, b, _ = feedback(p, q)
        return {"A": a, "B": b, "value": -r}


@recipe_of.register
def _recipe(problem: LinearQuadratic) -> dict[str, Any]:
    return {"kind": "linear_quadratic", "arguments": asdict(problem)}
