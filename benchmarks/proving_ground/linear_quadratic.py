"""Linear-quadratic regulators, against Riccati's equation."""

import math

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

import nnbsde
from proving_ground.case import Case, Truth, case_of, count_between, log_uniform


class Regulator(nnbsde.ControlProblem):
    """dX = (A X + B a) dt + C dW; minimises the integral of X'QX + a'Ra, plus X'GX at the end."""

    side = "lower"

    def __init__(self, start, horizon, A, B, C, Q, R, G):
        self.initial_state, self.horizon = start, horizon
        self.A, self.B, self.C, self.Q, self.R, self.G = (
            torch.tensor(matrix, dtype=torch.float64) for matrix in (A, B, C, Q, R, G)
        )
        self.controls = nnbsde.Box([-math.inf] * len(R), [math.inf] * len(R))

    def drift(self, t, x, a):
        return x @ self.A.T.to(x) + a @ self.B.T.to(x)

    def diffusion(self, t, x, a):
        return self.C.to(x)

    def running_reward(self, t, x, a):
        return (x @ self.Q.to(x) * x).sum(1) + (a @ self.R.to(x) * a).sum(1)

    def terminal_reward(self, x):
        return (x @ self.G.to(x) * x).sum(1)

    def truth(self) -> Truth:
        A, B, C, Q, R, G = (m.numpy() for m in (self.A, self.B, self.C, self.Q, self.R, self.G))
        gain, x = B @ np.linalg.solve(R, B.T), np.array(self.initial_state)

        def rates(_, unknowns):
            P = unknowns[1:].reshape(A.shape)
            return [np.trace(C.T @ P @ C), *(A.T @ P + P @ A - P @ gain @ P + Q).flat]

        sizes = np.sqrt(np.outer(Q.diagonal(), Q.diagonal())) * self.horizon
        tolerance = 1e-12 * np.array([x @ Q @ x * self.horizon, *sizes.flat])
        end = solve_ivp(rates, (0, self.horizon), [0, *G.flat], rtol=1e-9, atol=tolerance).y[:, -1]
        return Truth(float(end[0] + x @ end[1:].reshape(A.shape) @ x))


def linear_quadratic(rng: np.random.Generator) -> Case:
    d = count_between(rng, 1, 20)
    k = count_between(rng, 1, d)

    def positive_definite(n: int) -> np.ndarray:
        root = rng.normal(size=(n, n))
        return root @ root.T / n + 0.2 * np.eye(n)

    A = rng.normal(size=(d, d)) / d**0.5 - rng.uniform(0.3, 1.2) * np.eye(d)
    B, C = rng.normal(size=(d, k)), rng.normal(size=(d, d)) * log_uniform(rng, 0.1, 1) / d**0.5
    Q, R, G = positive_definite(d), positive_definite(k), positive_definite(d) * rng.integers(2)
    # The time constant is that of the quickest mode under the best policy.
    closed_loop = A - B @ np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R))
    horizon = log_uniform(rng, 1, 100) / np.abs(np.linalg.eigvals(closed_loop)).max()
    x, a = 10 ** rng.uniform(-2, 3, d), 10 ** rng.uniform(-2, 3, k)  # the units
    time, cost = 10 ** rng.uniform(-1, 1), 10 ** rng.uniform(-3, 3)
    return case_of(
        Regulator,
        start=rng.normal(size=d) * x,
        horizon=horizon * time,
        A=x[:, None] * A / x / time,
        B=x[:, None] * B / a / time,
        C=x[:, None] * C / time**0.5,
        Q=cost * Q / np.outer(x, x) / time,
        R=cost * R / np.outer(a, a) / time,
        G=cost * G / np.outer(x, x),
    )
