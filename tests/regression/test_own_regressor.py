"""The solver knows a regressor only through its interface."""

from dataclasses import dataclass

import pytest
import torch
from helpers import TINY, Steering, agrees

import nnbsde
from nnbsde.problem.derivatives import autograd_jet
from nnbsde.problem.move import advance
from nnbsde.regression import choice
from nnbsde.regression.interface import Losses, Regressor, StepFit
from nnbsde.runtime.memory import Footprint


def powers(x):
    return torch.cat([torch.ones_like(x), x, x * x], 1)


class ParabolaFit(StepFit):
    def __init__(self, coefficients):
        self.coefficients, self.losses = coefficients, Losses([0.0], 0.0, 0.0)

    def value(self, x):
        return powers(x) @ self.coefficients

    def jet(self, x):
        return autograd_jet(self.value, x)

    def decide(self, t, x):
        jet = self.jet(x)
        return -jet.gradient / 2, jet  # where Steering's Hamiltonian is least

    def regret(self, t, x, a):
        return (a - self.decide(t, x)[0])[:, 0] ** 2

    def z(self, t, x, a):
        return 0.5 * self.gradient(x)

    def state(self):
        return {"coefficients": self.coefficients}


@dataclass(frozen=True)
class Parabolas(Regressor):
    """Fits Steering's value by least squares, under the control that the later date prefers."""

    fixed_bytes: int
    forward_chunk = 1024

    def footprint(self, size):
        return Footprint(numbers_a_path=10, fixed_bytes=self.fixed_bytes)

    def best_head(self, paths):
        return "separable"

    def fit(self, step):
        x, problem = step.states, step.task.problem
        a = -autograd_jet(step.next_value, x).gradient / 2
        moves = [
            advance(problem, step.start, step.end, x, a, torch.full_like(x, sign * step.dt**0.5))
            for sign in (-1, 1)
        ]
        target = sum(move.reward + step.next_value(move.state) for move in moves) / 2
        design = powers(x)  # lstsq's digits vary between calls, which a checkpoint would notice
        return ParabolaFit(torch.linalg.solve(design.T @ design, design.T @ target))

    def restore(self, task, state):
        return ParabolaFit(state["coefficients"])


def solve_with(monkeypatch, fixed_bytes=0, **options):
    monkeypatch.setattr(
        choice, "regressor_for", lambda settings, _: Parabolas(settings, fixed_bytes)
    )
    return nnbsde.solve(Steering(), **TINY | {"n_steps": 32, "relative_stderr": 0} | options)


def test_a_new_regressor_solves_and_resumes_with_no_change_to_the_solver(monkeypatch, tmp_path):
    result = solve_with(monkeypatch, checkpoint=tmp_path).result
    assert agrees(result, Steering.exact, slack=0.004)
    assert result.regression_value == pytest.approx(Steering.exact, abs=0.01)
    (tmp_path / "step-00000.pt").unlink()
    resumed = solve_with(monkeypatch, checkpoint=tmp_path).result
    assert resumed.policy_value == pytest.approx(result.policy_value, abs=1e-5)


def test_the_memory_check_asks_the_regressor(monkeypatch):
    with pytest.raises(nnbsde.InputError, match=r"needs about 1,048,576\.0 GB"):
        solve_with(monkeypatch, fixed_bytes=2**50)
