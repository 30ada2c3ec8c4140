"""A user's own module of (x, a)."""

from copy import deepcopy

import pytest
import torch
from helpers import Perceptron, Steering, agrees, call_spread, simulator, tiny_q
from torch import nn

import nnbsde


def perceptron(**options):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return Perceptron(**options)


def quick(problem, network, **options):
    return tiny_q(problem, network=network, **{"optimizer_steps": 10} | options)


class Parabola(nn.Module):
    """Holds Steering's Q exactly, so only the optimiser is tested."""

    def __init__(self):
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(6))

    def forward(self, x, a):
        return torch.cat([torch.ones_like(x), x, x * x, a, a * x, a * a], 1) @ self.weights


@pytest.mark.parametrize(
    "options",
    [{}, {"optimizer": "lbfgs", "optimizer_steps": 30}, {"optimizer": torch.optim.RMSprop}],
)
def test_each_optimiser_finds_the_closed_form(options):
    sizes = {"n_steps": 8, "n_substeps": 8, "optimizer_steps": 60, "n_eval_paths": 4096}
    solution = quick(Steering(), Parabola(), **sizes | options)
    assert agrees(solution.result, Steering.exact, slack=0.006)
    assert solution.control(0, [1.0]).item() == pytest.approx(-0.5, abs=0.03)


@pytest.mark.slow
def test_a_plain_perceptron_prices_a_spread_in_the_markets_own_units():
    network = perceptron(activation="ReLU", width=24)
    before = deepcopy(network.state_dict())
    result = nnbsde.solve(
        call_spread(), network=network, n_steps=12, optimizer_steps=100, bracket=False
    ).result
    assert agrees(result, 11.2046, slack=0.1)
    assert result.constant_control_value < 10
    torch.testing.assert_close(network.state_dict(), before, rtol=0, atol=0)


def module(forward, **layers):
    made = type("Faulty", (nn.Module,), {"forward": forward})()
    for name, layer in ({"f": nn.Linear(2, 1)} | layers).items():
        setattr(made, name, layer)
    return made


def joined(x, a):
    return torch.cat([x, a], 1)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (Perceptron, "call the class"),
        (lambda x, a: x, "instance of torch.nn.Module"),
        (Perceptron(n_inputs=3), r"Perceptron raised RuntimeError.*x of shape \(7, 1\)"),
        (nn.Linear(2, 1), "raised TypeError"),
        (module(lambda s, x, a: s.f(joined(x, a)), f=nn.Linear(2, 2)), r"shape \(7, 2\); expected"),
        (module(lambda s, x, a: s.f(joined(x, a)) + a[:, 0]), r"shape \(7, 7\)"),
        (module(lambda s, x, a: (s.f(joined(x, a)), a)), "returned tuple"),
        (module(lambda s, x, a: s.f(joined(x, a)).detach()), "no gradient"),
        (module(lambda s, x, a: s.f(joined(x, a)).round()), "no gradient"),
        (module(lambda s, x, a: x + a), "no gradient"),
        (Perceptron().requires_grad_(False), "no parameter that takes a gradient"),
        (module(lambda s, x, a: s.f(joined(x, x))), "ignores the control"),
        (module(lambda s, x, a: s.f(joined(x.log(), a))), "can be negative"),
        (module(lambda s, x, a: s.f(joined(x - x.mean(), a))), "mixes paths"),
        (module(lambda s, x, a: s.f(joined(x + torch.rand_like(x), a))), "random draws"),
    ],
)
def test_a_faulty_module_is_named_before_any_path_is_simulated(network, message, monkeypatch):
    monkeypatch.setattr("nnbsde.solver.solve_once", None)
    with pytest.raises(nnbsde.InputError, match=message):
        nnbsde.solve(Steering(), network=network)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"network": Parabola(), "optimizer": "Adamm"}, "did you mean|choose from"),
        ({"network": Parabola(), "optimizer": "SparseAdam"}, "SparseAdam cannot train"),
        ({"network": Parabola(), "basis": "polynomial"}, "exclude each other"),
        ({"optimizer": "SGD"}, "for a network of your own"),
        ({"solver": "own_network"}, "needs a network of your own"),
        ({"network": "deep"}, "unknown network"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(nnbsde.InputError, match=message):
        nnbsde.solve(Steering(), **options)


def test_training_that_blows_up_names_the_learning_rate():
    with pytest.raises(nnbsde.NumericalError, match=r"step 5 of 6.*learning_rate"):
        quick(Steering(), Parabola(), optimizer="SGD", learning_rate=1e5)


def test_lazy_layers_dropout_and_another_precision_are_accepted():
    def make():
        layers = nn.Sequential(nn.LazyLinear(8), nn.BatchNorm1d(8), nn.Dropout(), nn.LazyLinear(1))
        return module(lambda s, x, a: s.f(joined(x, a)), f=layers)

    first, second = (quick(call_spread(), make(), precision=64) for _ in range(2))
    assert first.value(0, [100]).dtype == torch.float64
    assert first.result.policy_value == second.result.policy_value


def test_the_weights_are_saved_and_open_only_in_the_same_network(tmp_path):
    solution, path = quick(simulator(), perceptron()), tmp_path / "s.pt"
    solution.save(path)
    assert b"Perceptron" not in path.read_bytes()
    loaded = nnbsde.load(path, network=Perceptron())
    assert loaded.q_value(0.3, [1.0], [0.5]) == solution.q_value(0.3, [1.0], [0.5])
    loaded.save(path)
    assert nnbsde.load(path, network=Perceptron()).control(0, [1.0]) == solution.control(0, [1.0])
    with pytest.raises(nnbsde.InputError, match=r"no code is stored.*network="):
        nnbsde.load(path)
    for other in (Perceptron(width=8), Perceptron(activation="ReLU"), Parabola()):
        with pytest.raises(nnbsde.InputError, match="not the one that was trained"):
            nnbsde.load(path, network=other)
    tiny_q(simulator()).save(path)
    with pytest.raises(nnbsde.InputError, match="drop network"):
        nnbsde.load(path, network=Perceptron())


def test_a_run_resumes_with_the_same_network_and_no_other(tmp_path):
    whole = quick(call_spread(), perceptron(), checkpoint=tmp_path).result
    for index in range(3):
        (tmp_path / f"step-{index:05}.pt").unlink()
    resumed = quick(call_spread(), Perceptron(), checkpoint=tmp_path).result
    assert resumed.policy_value == whole.policy_value
    with pytest.raises(nnbsde.InputError, match="not the one that was trained"):
        quick(call_spread(), Perceptron(activation="ReLU"), checkpoint=tmp_path)
