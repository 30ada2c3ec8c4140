import io
import json
import math
import socket
import subprocess
import sys
import time
from pathlib import Path
from statistics import NormalDist

import pytest
import torch

import nnbsde
from nnbsde.cli.main import main
from nnbsde.problem.derivatives import autograd_jet

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "examples"
FIXTURES = ROOT / "tests" / "fixtures"

TINY = {"n_paths": 512, "n_steps": 6, "n_substeps": 2, "n_eval_paths": 512, "first_iterations": 25}
TINY["bracket"] = False  # it would take longer than such a solve
TINY_ARGUMENTS = ["solver=fast", "solver.relative_stderr=0", "report=false"]
TINY_ARGUMENTS += [f"solver.{key}={value}" for key, value in TINY.items()]
QUICK = {"first_iterations": 8, "n_substeps": 1, "relative_step_error": 0}
SPREAD = "max(S - 90, 0) - max(S - 110, 0)"


def one_asset(payoff, volatility=(0.1, 0.2), spot=100, maturity=1, dividend=0, **terms):
    asset = {"spot": spot, "volatility": volatility, "dividend": dividend}
    return nnbsde.Contract(assets={"S": asset}, payoff=payoff, maturity=maturity, **terms)


def as_study(*values):
    """Parameters of a test that are left to `make test-studies`."""
    return [pytest.param(value, marks=pytest.mark.study) for value in values]


def call_spread(**changes):
    return one_asset(SPREAD, **changes)


def tiny(problem, **options):
    return nnbsde.solve(problem, solver="fast", **TINY | {"relative_stderr": 0} | options)


def earns(contract, true, error=0.0, n_paths=60_000, **options):
    """Under a known volatility any policy is the best, so a tiny solve has no bias."""
    found = tiny(contract, **QUICK | options).evaluate(n_paths)
    assert found.stderr < 0.01 * abs(true) + 2 * error
    return abs(found.value - true) < 3.5 * math.hypot(found.stderr, error)


def fast(problem, **options):
    return nnbsde.solve(problem, solver="fast", **{"bracket": False} | options).result


def black_scholes(spot, strike, sigma, maturity, rate=0.0, dividend=0.0):
    deviation = sigma * math.sqrt(maturity)
    d1 = (math.log(spot / strike) + (rate - dividend) * maturity) / deviation + deviation / 2
    asset = spot * math.exp(-dividend * maturity) * NormalDist().cdf(d1)
    return asset - strike * math.exp(-rate * maturity) * NormalDist().cdf(d1 - deviation)


def agrees(result, true, slack=0.0):
    return abs(result.policy_value - true) <= 3.5 * result.policy_stderr + slack


def checked_jet(network, x, stream):
    """The network's jet at `x`, once all that it offers has agreed with autograd."""
    jet, expected = network.jet(x), autograd_jet(network, x)
    hessian = expected.curvature.dense()
    torch.testing.assert_close(jet.value, expected.value)
    torch.testing.assert_close(jet.gradient, expected.gradient)
    torch.testing.assert_close(network.gradient(x), expected.gradient)
    torch.testing.assert_close(jet.curvature.dense(), hessian)
    torch.testing.assert_close(jet.curvature.diagonal(), hessian.diagonal(dim1=1, dim2=2))
    v, weights = stream.normal(*x.shape), torch.corrcoef(stream.normal(x.shape[1], 20))
    torch.testing.assert_close(jet.curvature.along(v), torch.einsum("ni,nij,nj->n", v, hessian, v))
    product = torch.einsum("nij,ij,nj->ni", hessian, weights, v)
    torch.testing.assert_close(jet.curvature.weighted_product(weights, v), product)
    return jet


def run_in_process(*arguments):
    return main([str(argument) for argument in arguments])


def command(*arguments):
    return [sys.executable, "-m", "nnbsde.train", *map(str, arguments)]


def run_process(arguments, **options):
    return subprocess.run(arguments, capture_output=True, text=True, timeout=300, **options)


def checked(*arguments, **options):
    """What a command prints, provided that it succeeds."""
    finished = run_process([str(argument) for argument in arguments], **options)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def figures(folder, side="upper"):
    """One side of result.json, without its timings."""
    entries = json.loads((folder / "result.json").read_text())[side]
    return {key: value for key, value in entries.items() if key != "seconds"}


class Terminal(io.StringIO):
    def isatty(self):
        return True


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, "the process ended early"
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)


class Steering(nnbsde.ControlProblem):
    """Minimise E[int a^2 dt + X_T^2] with dX = a dt + s dW.

    The value is x^2 / (2 - t) + s^2 log(2 - t), and the best control is -x / (2 - t).
    """

    initial_state = (1.0,)
    horizon = 1.0
    controls = nnbsde.Box(-3, 3)
    side = "lower"
    exact = 0.5 + 0.25 * math.log(2)

    def drift(self, t, x, a):
        return a

    def diffusion(self, t, x, a):
        return torch.full_like(x, 0.5)

    def running_reward(self, t, x, a):
        return a[:, 0] ** 2

    def terminal_reward(self, x):
        return x[:, 0] ** 2


def variant(**members):
    """Steering with some members replaced."""
    return type("Variant", (Steering,), members)()


class SimulatedSteering(nnbsde.ControlProblem):
    """Steering, as a bare simulator."""

    initial_state, horizon, controls, side = (1.0,), 1.0, Steering.controls, "lower"
    n_noises = 1
    running_reward, terminal_reward = Steering.running_reward, Steering.terminal_reward

    def transition(self, t, x, a, dt, dw):
        return x + a * dt + 0.5 * dw


def simulator(**members):
    return type("Simulator", (SimulatedSteering,), members)()


def tiny_q(problem, **options):
    """Too small to be accurate, and quick enough to test everything else."""
    sizes = TINY | {"relative_stderr": 0, "first_iterations": 8, "n_pairs": 1, "pilot_rounds": 0}
    return nnbsde.solve(problem, **{"solver": "q_network"} | sizes | options)


class Perceptron(torch.nn.Module):
    def __init__(self, n_inputs=2, width=16, activation="Tanh"):
        super().__init__()
        layer, squash = torch.nn.Linear, getattr(torch.nn, activation)()
        self.layers = torch.nn.Sequential(
            layer(n_inputs, width), squash, layer(width, width), squash, layer(width, 1)
        )

    def forward(self, x, a):
        return self.layers(torch.cat([x, a], 1))


def assert_near(found, expected, share):
    """Each tensor is within this share of its counterpart's largest number, and has its NaNs."""
    for one, other in zip(found, expected, strict=True):
        error = share * float(other.nan_to_num(0, 0, 0).abs().max())
        torch.testing.assert_close(one, other, rtol=0, atol=error, equal_nan=True)
