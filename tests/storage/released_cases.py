"""Small solves that between them hold every kind of fit, for the fixtures of a release.

With a released commit on PYTHONPATH, `python released_cases.py FOLDER` writes its fixtures.
"""

import json
import math
import shutil
import sys
from pathlib import Path

import torch

import nnbsde

SIZES = {"n_paths": 1024, "n_steps": 4, "width": 4, "first_iterations": 12, "n_substeps": 2}
SIZES |= {"n_eval_paths": 1024, "relative_stderr": 0, "relative_step_error": 0, "bracket": False}


def contract(payoff, n_assets=1, band=(0.1, 0.2), **terms):
    assets = {f"S{i}": {"spot": 100, "volatility": band} for i in range(n_assets)}
    return nnbsde.Contract(assets=assets, payoff=payoff, maturity=1, **terms)


class Steered(nnbsde.ControlProblem):
    initial_state, horizon, diffusion, side = (1.0,), 1.0, 0.5, "lower"

    def __init__(self, cost, bound=math.inf, effort=1):
        self.cost, self.controls, self.effort = cost, nnbsde.Box(-bound, bound), effort

    def drift(self, t, x, a):
        return a

    def running_reward(self, t, x, a):
        return self.effort * a[:, 0] ** 2

    def terminal_reward(self, x):
        return self.cost(x[:, 0])


class Layer(torch.nn.Module):
    def __init__(self):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.hidden, self.output = torch.nn.Linear(2, 8), torch.nn.Linear(8, 1)

    def forward(self, x, a):
        return self.output(self.hidden(torch.cat([x, a], 1)).tanh())


SPREAD = "max(S0 - 90, 0) - max(S0 - 110, 0)"
QUOTE = {"type": "call", "strike": 100, "maturity": 1, "bid": 5.93, "ask": 6.03}
CASES = {
    "plain": (contract(SPREAD), {}),
    "linear_trend": (contract("S0 + max(S0 - 110, 0) / 10"), {}),
    "steep": (contract("100 * (S0 > 100)"), {"n_steps": 8, "grading": 3}),
    "peaks": (contract("max(10 - abs(S0 - 110), 0)", exercise="american"), {}),
    "resting": (contract(SPREAD, band=(0, 0.2)), {}),
    "projected": (contract("max(mean(each) - 100, 0)", 6), {"n_paths": 512}),
    "pooled": (contract("max(max(each) - 100, 0)", 4), {}),
    "groups": (contract(f"{SPREAD} + max(S1 - 100, 0)", 2), {}),
    "hedged": (contract(SPREAD, quotes=[QUOTE]), {}),
    "quadratic": (Steered(torch.square), {"n_steps": 16}),
    "exponential": (Steered(torch.exp, effort=1e4), {"n_steps": 16}),
    "quadratic_and_mlp": (Steered(lambda x: x**2 + x.sin() / 10), {}),
    "exponential_and_mlp": (Steered(lambda x: (x + x.sin() / 20).exp()), {}),
    "second_try": (Steered(torch.square, bound=0.6), {}),
    "q_network": (Steered(torch.square, bound=2), {"solver": "q_network"}),
    "own_network": (contract(SPREAD), {"network": Layer(), "optimizer_steps": 20}),
    "basis": (contract(SPREAD), {"solver": "paper", "n_paths": 4096}),
}
WITH_CHECKPOINTS = ["plain", "steep", "pooled", "groups", "hedged", "q_network"]
WITH_CHECKPOINTS += ["quadratic_and_mlp", "second_try"]


def solved(name, checkpoint=None):
    problem, options = CASES[name]
    return nnbsde.solve(problem, checkpoint=checkpoint, **{"solver": "fast"} | SIZES | options)


def answers(solution):
    start = torch.tensor(solution.problem.initial_state)
    x = start * (1 + torch.arange(3 * len(start)).view(3, -1).sin() / 10)
    queries = "value", "gradient", "hessian", "control", "z"
    return {name: getattr(solution, name)(0.3, x).flatten().tolist() for name in queries}


def write_fixtures(folder):
    found = {}
    for name in CASES:
        solution = solved(name, folder / name)
        solution.save(folder / f"{name}.pt")
        found[name] = answers(solution) | {"policy_value": solution.result.policy_value}
        for step in (folder / name).rglob("step-0000[01].pt"):  # as if it had been interrupted
            step.unlink()
        if name not in WITH_CHECKPOINTS:
            shutil.rmtree(folder / name)
    (folder / "answers.json").write_text(json.dumps(found) + "\n")


if __name__ == "__main__":
    write_fixtures(Path(sys.argv[1]))
