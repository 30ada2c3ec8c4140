import math

import pytest
import torch
from helpers import Steering, agrees, call_spread

import nnbsde
from nnbsde.experiments.reference_values import TRUE_VALUES
from nnbsde.heads.objective import Objective
from nnbsde.regression.basis.index import BasisIndex
from nnbsde.regression.basis.paper_bases import bundled_basis
from nnbsde.regression.truncation import Truncation
from nnbsde.runtime.presets import read_bundled
from nnbsde.runtime.workers import Workers
from nnbsde.solution import record_of


def paper(name, **changes):
    settings = read_bundled("experiment", name)["paper"] | {"n_paths": 2**16, "n_steps": 8}
    return nnbsde.solve(
        nnbsde.experiment(name), solver="paper", bracket=False, **settings | changes
    )


# Each allowance is what 16 steps and that basis cost, plus the scatter between seeds. Where the
# control matters, a constant control falls short by 13% or more.
@pytest.mark.parametrize(
    ("name", "side", "allowed"),
    [
        ("call_spread", "upper", 0.02),
        ("call_spread", "lower", 0.03),
        ("digital", "upper", 0.075),
        ("outperformer", "upper", 0.012),
        ("outperformer_correlated", "upper", 0.016),
        ("outperformer_spread", "upper", 0.028),
        ("outperformer_spread_uncertain_rho", "upper", 0.058),
        ("correlation_call_spread", "upper", 0.054),
        ("linear_quadratic", "upper", 0.083),
    ],
)
def test_each_basis_gives_a_good_policy_that_is_a_bound(name, side, allowed):
    result = paper(name, side=side, n_paths=2**17, n_steps=16, n_eval_paths=2**18).result
    true = TRUE_VALUES[name][side]
    shortfall = (true - result.policy_value) * (1 if side == "upper" else -1)
    assert -3 * result.policy_stderr < shortfall < allowed * abs(true)


def test_the_papers_coarse_outperformer_spread():
    result = paper("outperformer_spread", n_paths=2**20).result  # the paper prints 11.01 / 10.95
    assert result.regression_value == pytest.approx(11.01, rel=0.02)
    assert result.policy_value == pytest.approx(10.95, rel=0.005)


@pytest.mark.parametrize(
    ("name", "d", "k", "size"),
    [
        ("polynomial", 1, 1, 6),
        ("spot_sigmoid", 1, 1, 6),
        ("outperformer", 2, 2, 16),
        ("ratio_sigmoid", 2, 2, 9),
        ("ratio_sigmoid", 2, 3, 12),
    ],
)
def test_closed_form_heads_match_autograd(name, d, k, size):
    generator = torch.Generator().manual_seed(0)
    x, a = (1 + torch.rand(50, m, generator=generator, dtype=torch.float64) for m in (d, k))
    basis = bundled_basis(name, 1.0, x, a, Workers())
    assert isinstance(basis, torch.nn.Module)
    assert basis.features(x, a).shape == (50, size)
    index = BasisIndex(basis, torch.randn(size, generator=generator).double(), -1, x)
    ends = torch.ones(k).double(), 2 * torch.ones(k).double()
    (slope, bend), expected = index.parabolas(*ends), Objective.parabolas(index, *ends)
    torch.testing.assert_close(slope, expected[0])
    torch.testing.assert_close(torch.zeros_like(slope) if bend is None else bend, expected[1])


class Quadratics(nnbsde.Basis):
    def features(self, x, a):
        x, a = x[:, 0], a[:, 0]
        return torch.stack([torch.ones_like(x), x, x * x, a, a * x, a * a], 1)


def test_a_basis_of_ones_own_solves_and_is_stored(tmp_path):
    solution = nnbsde.solve(
        Steering(), solver="paper", basis=Quadratics(), n_paths=2**17, n_steps=16
    )
    assert agrees(solution.result, Steering.exact, slack=0.004)
    x = torch.tensor([[0.3], [0.9]])
    torch.testing.assert_close(solution.control(0.5, x), -x / 1.5, atol=0.015, rtol=0)
    solution.save(tmp_path / "s.pt")
    torch.testing.assert_close(
        nnbsde.load(tmp_path / "s.pt").control(0.5, x), solution.control(0.5, x)
    )


class RateAsControl(nnbsde.ControlProblem):
    """Different rates again: the seller funds the hedge at whichever rate is worse."""

    initial_state, horizon, positive_states = (100.0,), 0.25, True
    controls = nnbsde.FiniteSet([0.01, 0.06])

    def drift(self, t, x, a):
        return a * x

    def diffusion(self, t, x, a):
        return 0.2 * x

    def discount_rate(self, t, x, a):
        return a[:, 0]

    def terminal_reward(self, x):
        return (x[:, 0] - 95).relu() - 2 * (x[:, 0] - 105).relu()


@pytest.mark.slow
def test_the_driver_agrees_with_the_rate_as_a_control():
    driven = nnbsde.solve(nnbsde.experiment("different_rates"), solver="fast")
    as_control = nnbsde.solve(RateAsControl(), solver="fast")
    controlled = as_control.result
    assert driven.result.value == pytest.approx(2.9584, rel=0.005)
    assert controlled.value == pytest.approx(driven.result.value, rel=0.005)
    assert controlled.bracket[0] < 2.9584 < controlled.bracket[1]
    assert driven.result.bracket is None
    assert not driven.result.policy_is_bound
    delta = as_control.gradient(0, [100]).item()
    assert driven.z(0, [100]).item() / (0.2 * 100) == pytest.approx(delta, abs=0.02)


@pytest.mark.slow
def test_the_regression_for_z_agrees_with_the_networks_gradient():
    regressed = paper("different_rates", n_paths=2**18, n_steps=16)
    network = nnbsde.solve(regressed.problem, solver="fast", bracket=False)
    x = [[92.0], [100.0], [108.0]]
    torch.testing.assert_close(regressed.z(0.125, x), network.z(0.125, x), atol=0.4, rtol=0)
    assert regressed.result.value == pytest.approx(2.9584, rel=0.007)


def test_wide_truncations_change_nothing_and_tight_ones_bind():
    free = paper("different_rates", n_paths=4096).result.regression_value
    wide = paper("different_rates", n_paths=4096, state_bound=500, noise_bound=8, lipschitz=0.3)
    assert wide.result.regression_value == pytest.approx(free, abs=1e-4)
    c = 3 * 0.09 * (1 + 0.25 / 8) + 1
    lemma = math.exp(c / 8) * math.sqrt(385**2 + math.exp(c * 0.25 / 8) * 500**2)
    assert record_of(wide).policy.task.truncation.value_bound == pytest.approx(lemma, rel=1e-5)
    capped = nnbsde.solve(call_spread(), solver="fast", state_bound=100, lipschitz=0)
    assert record_of(capped).policy.task.truncation.value_bound == 10  # L_f = 0 divides by nothing
    assert capped.value(0.5, [120]).item() <= 10


def test_noise_and_z_are_truncated_as_in_the_lemma():
    truncation, large = Truncation(noise_bound=2, value_bound=3), torch.full((1, 4), 99.0)
    assert truncation.noise(large, 0.25).max() == 1
    assert truncation.z(-large, 0.25).min() == -12
