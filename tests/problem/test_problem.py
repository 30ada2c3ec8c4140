import math

import pytest
import torch
from helpers import Steering, agrees, fast, tiny, variant

import nnbsde
from nnbsde.problem.derivatives import Curvature
from nnbsde.problem.structure import structure_of


def test_a_problem_of_ones_own_meets_its_closed_form():
    solution = nnbsde.solve(Steering(), solver="fast")
    assert solution.result.side == "lower"
    assert agrees(solution.result, Steering.exact, slack=0.004)
    x = torch.linspace(0, 1.5, 7)[:, None]
    assert torch.allclose(solution.control(0.5, x), -x / 1.5, atol=0.04)
    assert torch.allclose(solution.gradient(0.5, x), 2 * x / 1.5, atol=0.06)
    assert torch.allclose(solution.value(0.5, x), x[:, 0] ** 2 / 1.5 + math.log(1.5) / 4, atol=0.02)
    assert solution.result.constant_control_value > solution.result.policy_value


@pytest.mark.slow
def test_time_dependent_degenerate_diffusion_with_discounting_and_a_finite_set():
    class Integrated(nnbsde.ControlProblem):
        initial_state, horizon, discount_rate = (0.0, 0.0), 1.0, 0.1
        controls = nnbsde.FiniteSet([0.5, 1.0, 2.0])

        def drift(self, t, x, a):
            return torch.stack([0 * x[:, 0], x[:, 0]], 1)

        def diffusion(self, t, x, a):
            return torch.stack([t * a, 0 * a], 1)

        def terminal_reward(self, x):
            return x[:, 0] ** 2 + x[:, 1]

    result = fast(Integrated())
    assert agrees(result, math.exp(-0.1) * 4 / 3, slack=0.015)
    assert result.constant_control == [2.0]


def test_a_hamiltonian_that_is_not_quadratic_goes_to_the_search_head():
    problem = variant(running_reward=lambda self, t, x, a: torch.cosh(2 * a[:, 0]), side="lower")
    solution = tiny(problem)
    x = torch.tensor([[0.5], [1.0]])
    first_order = 2 * torch.sinh(2 * solution.control(0, x)) + solution.gradient(0, x)
    assert first_order.abs().max() < 0.01


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (
            {"terminal_reward": lambda s, x: x**2},
            r"terminal_reward returned shape \(7, 1\); expected \(7,\)",
        ),
        ({"drift": lambda s, t, x, a: a[:, 0]}, r"drift returned shape \(7,\); expected \(7, 1\)"),
        ({"diffusion": [0.5, 0.5]}, r"diffusion returned shape \(2,\)"),
        ({"diffusion": lambda s, t, x, a: None}, "diffusion"),
        ({"running_reward": lambda s, t, x, a: 0.5}, "running_reward must return a tensor"),
        ({"running_reward": lambda s, t, x, a: a}, "running_reward returned shape"),
        ({"drift": lambda s, t, x, a: x[:, 3]}, "drift raised IndexError"),
        ({"drift": lambda s, t, x, a: a.double()}, "convert it"),
        ({"drift": nnbsde.ControlProblem.drift}, "must define drift"),
        ({"horizon": -1}, "horizon must be a positive number"),
        ({"controls": (0, 1)}, "controls must be"),
        ({"initial_state": [math.nan]}, "initial_state"),
        ({"event_times": [2.0]}, "event_times"),
        ({"side": "max"}, "side must be"),
    ],
)
def test_a_badly_stated_problem_is_named(members, message):
    with pytest.raises(nnbsde.InputError, match=message):
        tiny(variant(**members))


def test_a_reversed_box_is_refused():
    with pytest.raises(nnbsde.InputError, match="swap"):
        nnbsde.Box([0, 2], [1, 1])


def test_the_same_seed_gives_the_same_result_and_leaves_global_randomness_alone():
    state = torch.get_rng_state()
    first, again, other = (tiny(Steering(), seed=seed).result for seed in (3, 3, 4))
    assert first.policy_value == again.policy_value != other.policy_value
    assert first.regression_value == again.regression_value
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_path": 100}, "did you mean 'n_paths'"),
        ({"n_paths": -5}, "solver.n_paths must be a whole number"),
        ({"n_steps": 2.5}, "solver.n_steps"),
        ({"solver": "fats"}, "did you mean 'fast'"),
        ({"n_paths": 1e12}, "GB are free"),
        ({"n_steps": 1e11}, "GB are free"),
        ({"precision": 16}, "precision"),
        ({"lipschitz": 1.0}, "needs solver.state_bound"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(nnbsde.InputError, match=message):
        nnbsde.solve(Steering(), **options)


@pytest.mark.parametrize(("d", "is_shared"), [(1, False), (1, True), (3, False), (3, True)])
def test_each_shortcut_to_the_curvature_rate_gives_the_trace(d, is_shared):
    random = torch.Generator().manual_seed(0)
    sigma = torch.randn(1 if is_shared else 5, d, 4, generator=random).expand(5, -1, -1)
    hessian, x = torch.randn(5, d, d, generator=random), torch.zeros(5, d)
    structure = structure_of(variant(diffusion=lambda self, t, x, a: sigma))
    expected = torch.einsum("niq,nij,njq->n", sigma, hessian, sigma)
    torch.testing.assert_close(structure.curvature_rate(0, x, x, Curvature(hessian)), expected)
