"""A problem in Python is solved as its author meant it, or the author is told."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pytest
import torch
from helpers import SPREAD, Steering, agrees, fast, tiny, variant

import nnbsde
from nnbsde import InputError, InputWarning
from nnbsde.problem.check import check_problem
from nnbsde.problem.coefficients import diffusion, drift
from nnbsde.runtime.workers import Workers

pytestmark = pytest.mark.filterwarnings("error::nnbsde.InputWarning")


def check(problem):
    return check_problem(problem, Workers())


def method(self, *arguments):
    raise AssertionError("never called")


def plane(**members):
    """Two coordinates, of which the control moves the first."""
    usual = {
        "initial_state": (1.0, 0.0),
        "drift": lambda s, t, x, a: torch.cat([a, 0 * a], 1),
        "terminal_reward": lambda s, x: x.square().sum(1),
    }
    return variant(**usual | members)


@pytest.mark.parametrize(
    ("name", "value", "member"),
    [
        ("running_cost", method, "running_reward"),
        ("runningReward", method, "running_reward"),
        ("runing_costs", method, "running_reward"),
        ("terminal_cost", method, "terminal_reward"),
        ("generator", method, "driver"),
        ("exercise_value", method, "stop_reward"),
        ("transistion", method, "transition"),
        ("discount", 0.1, "discount_rate"),
        ("discount_factor", method, "discount_rate"),
        ("discountrate", 0.1, "discount_rate"),
        ("maximize", True, "side"),
        ("Side", "upper", "side"),
        ("event_dates", (0.5,), "event_times"),
        ("positive_state", True, "positive_states"),
    ],
)
@pytest.mark.parametrize("on_instance", [False, True])
def test_a_near_miss_names_the_real_member(name, value, member, on_instance):
    problem = variant() if on_instance else variant(**{name: value})
    if on_instance:
        setattr(problem, name, value)
    with pytest.warns(InputWarning, match=f"Variant.{name} is never used.*mean {member}"):
        check(problem)


def test_near_misses_stay_with_the_result():
    with pytest.warns(InputWarning) as caught:
        result = tiny(variant(running_cost=method, discount=0.1)).result
    assert result.warnings[:2] == [str(warning.message) for warning in caught]
    assert caught[0].filename.endswith("helpers.py")


def test_a_contracts_subclass_is_warned_too():
    own = type("Own", (nnbsde.Contract,), {"payoff": method})
    with pytest.warns(InputWarning, match="terminal_reward"):
        check(own(assets={"S": {"spot": 100, "volatility": 0.2}}, payoff=SPREAD, maturity=1))


def test_helpers_and_parameters_do_not_warn():
    class Tidy(Steering):
        discount, sigma, steps, size, model, step, cost = 0.1, 0.5, 100, 3, "plain", 0.01, 2.0

        def __init__(self):
            self.T = self.horizon = 2.0
            self.mu = 0.0

        @property
        def weight(self):
            return self.discount

        def running_cost(self, t, a):
            return math.exp(-self.weight * t) * a[:, 0] ** 2

        def running_reward(self, t, x, a):
            return sum(self.running_cost(t, part) for part in [a])

        def diffusion(self, t, x, a):
            return self.sigma

    assert check(Tidy()).state == 1
    assert check(variant(**dict.fromkeys(["payoff", "terminal_reward"], Steering.terminal_reward)))


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("terminal_reward", lambda s, x: (x[:, :1] - x[:, 1]).square().mean(1)),
        ("terminal_reward", lambda s, x: x[:, 0] / x[:, 0].abs().max()),
        ("terminal_reward", lambda s, x: x[:, 0] * x.norm()),
        ("terminal_reward", lambda s, x: x[:, 0].sort().values),
        ("terminal_reward", lambda s, x: x[:, 0] / len(x)),
        ("drift", lambda s, t, x, a: a - x.mean(0)),
        ("drift", lambda s, t, x, a: x - (t > 0.9) * x.mean()),
        ("drift", lambda s, t, x, a: x[0]),
        ("diffusion", lambda s, t, x, a: x.std(0) + 0 * x),
        ("running_reward", lambda s, t, x, a: (a - x[:, 0]).square().mean(1)),
        ("running_reward", lambda s, t, x, a: a[:, 0] ** 2 + 0.01 * a.square().mean()),
        ("discount_rate", lambda s, t, x, a: float(x.mean())),
        ("driver", lambda s, t, x, a, y, z: y - z.norm()),
        ("transition", lambda s, t, x, a, dt, dw: x + a * dt + dw.cumsum(0)),
        ("survival", lambda s, t, x, a, dt, to: to[:, 0].softmax(0)),
        ("stop_reward", lambda s, t, x: x[:, 0].flip(0) if t > 0.5 else None),
        ("event", lambda s, t, x: (x, x[:, 0].roll(1), torch.ones(len(x)))),
    ],
)
def test_a_function_that_mixes_paths_is_refused(name, function):
    with pytest.raises(InputError, match=f"{name} mixes paths"):
        check(plane(event_times=(0.7,), **{name: function}))


def test_a_payoff_or_a_basis_that_mixes_paths_is_refused():
    class Centred(nnbsde.Basis):
        def features(self, x, a):
            return torch.cat([x - x.mean(), a], 1)

    with pytest.raises(InputError, match="features mixes paths"):
        tiny(Steering(), basis=Centred())
    assets = {name: {"spot": 100, "volatility": 0.2} for name in "AB"}
    with pytest.raises(InputError, match="terminal_reward mixes paths"):
        check(nnbsde.Contract(assets=assets, maturity=1, payoff=lambda x: x[:, 0] - x.min()))


def rare_jumps(self, t, x, a, dt, dw):
    return x + dw + torch.from_numpy(self.jumps.random(x.shape) < 0.02).to(x)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "members",
    [
        {"terminal_reward": lambda s, x: torch.linalg.solve(torch.eye(2) + 0.3, x.T).T.sum(1)},
        {"terminal_reward": lambda s, x: (x[:, 0] > 1) * 1e6 + x[:, 1].log()},
        {"terminal_reward": lambda s, x: torch.tensor([1.0, 2.0])[x[:, 1].long()]},
        {"transition": rare_jumps, "jumps": np.random.default_rng(0)},
    ],
)
def test_separate_rows_pass(members, seed):
    assert check_problem(plane(**members), Workers(seed)).state == 2


MATRIX = [[0.3, 0.0], [0.1, 0.2]]


@pytest.mark.parametrize("n", [1, 2, 3, 7])
@pytest.mark.parametrize("as_method", [False, True])
@pytest.mark.parametrize(
    ("constant", "matrix"),
    [
        (0.5, [[0.5, 0], [0, 0.5]]),
        (2, [[2, 0], [0, 2]]),
        (torch.tensor(0.5), [[0.5, 0], [0, 0.5]]),
        ((0.3, 0.2), [[0.3, 0], [0, 0.2]]),
        (torch.tensor([[0.3, 0.2]]), [[0.3, 0], [0, 0.2]]),
        (MATRIX, MATRIX),
        (np.array(MATRIX), MATRIX),
        (torch.tensor([MATRIX], dtype=torch.float64), MATRIX),
        ([[0.3], [0.1]], [[0.3], [0.1]]),
        ([[1, 2, 3], [4, 5, 6]], [[1, 2, 3], [4, 5, 6]]),
    ],
)
def test_a_constant_diffusion_is_the_same_for_any_number_of_paths(constant, matrix, as_method, n):
    problem = plane(diffusion=(lambda s, t, x, a: constant) if as_method else constant)
    assert check(problem).noise == len(matrix[0])
    sigma = diffusion(problem, 0.0, torch.randn(n, 2), torch.zeros(n, 1))
    full = sigma if sigma.dim() == 3 else sigma.diag_embed()
    torch.testing.assert_close(full, torch.tensor([matrix] * n, dtype=torch.float32))


def test_a_diagonal_for_as_many_paths_as_coordinates_is_no_matrix():
    x = torch.tensor(MATRIX)
    assert diffusion(plane(diffusion=lambda s, t, x, a: x), 0.0, x, x[:, :1]).equal(x)


@pytest.mark.parametrize("constant", [0.5, [0.5, 0.5], np.full(2, 0.5), torch.full((1, 2), 0.5)])
def test_a_constant_drift(constant):
    for problem in (plane(drift=constant), plane(drift=lambda s, t, x, a: constant)):
        check(problem)
        assert drift(problem, 0.0, torch.zeros(2, 2), torch.zeros(2, 1)).equal(
            torch.full((2, 2), 0.5)
        )


def test_constants_give_the_digits_of_the_long_form():
    assert tiny(variant(diffusion=0.5)).result.value == tiny(Steering()).result.value


class Plain(nnbsde.ControlProblem):
    """X1 - X2 is normal with mean 0.1 and variance 0.08, and a driver discounts."""

    initial_state, horizon, drift, diffusion = (0.0, 0.0), 1.0, (0.1, 0.0), MATRIX

    def terminal_reward(self, x):
        return (x[:, 0] - x[:, 1]).relu()

    def driver(self, t, x, a, y, z):
        return -0.1 * y


def test_a_plain_bsde_needs_no_controls(tmp_path):
    solution, normal, deviation = nnbsde.solve(Plain(), solver="fast"), NormalDist(), 0.08**0.5
    expected = 0.1 * normal.cdf(0.1 / deviation) + deviation * normal.pdf(0.1 / deviation)
    assert agrees(solution.result, math.exp(-0.1) * expected, slack=2e-4)
    solution.save(tmp_path / "s.pt")
    for loaded in (nnbsde.load(tmp_path / "s.pt"), nnbsde.load(tmp_path / "s.pt", problem=Plain())):
        x = [[0.1, 0.0], [0.0, 0.1]]
        torch.testing.assert_close(loaded.z(0.5, x), solution.z(0.5, x))


def test_controls_that_were_forgotten_or_misnamed_are_not_taken_for_none():
    with pytest.raises(InputError, match="drift depends on the control a"):
        fast(variant(controls=None))
    with pytest.raises(InputError, match="controls; if that is its bounds, rename it"):
        check(type("Own", (Plain,), {"bounds": nnbsde.Box(0, 1)})())
    missing = variant(terminal_reward=nnbsde.ControlProblem.terminal_reward, terminal_cost=method)
    with pytest.raises(InputError, match="terminal_reward; if that is its terminal_cost"):
        check(missing)


def test_controls_can_still_be_a_required_field_of_a_dataclass():
    @dataclass(frozen=True)
    class Fields(Plain):
        controls: nnbsde.Box
        scale: float

    assert check(Fields(nnbsde.Box([0, 0], 1), 1.0)).control == 2
    assert check(Fields(None, 1.0)).control == 1
