"""The network that scores each coordinate and pools the scores."""

from itertools import count

import pytest
import torch
from helpers import TINY, agrees, tiny

import nnbsde
from nnbsde.regression.model.pooled import Pooling
from nnbsde.regression.network import sizes
from nnbsde.regression.network.regressor import NetworkRegressor
from nnbsde.runtime.monitor import Monitor
from nnbsde.runtime.settings import Settings
from nnbsde.solution import record_of

SHORT = {"n_steps": 12, "n_paths": 2048, "n_eval_paths": 2048, "relative_stderr": 0}
SPOTS = torch.tensor([90.0, 100.0, 104.0, 97.0, 110.0, 85.0], dtype=torch.float64)
LOW = torch.tensor([0.10, 0.15, 0.20, 0.12, 0.08, 0.25], dtype=torch.float64)
HIGH = LOW + torch.tensor([0.10, 0.05, 0.15, 0.10, 0.12, 0.05])


def unlike_assets(payoff, d=6, **terms):
    bands = torch.stack([LOW, HIGH], 1).tolist()
    assets = {f"S{i}": {"spot": float(SPOTS[i]), "volatility": bands[i]} for i in range(d)}
    return nnbsde.Contract(assets=assets, payoff=payoff, maturity=1, **terms)


def encoder_of(solution):
    return record_of(solution).policy.fits[0].model.encoder


def test_a_crowded_network_takes_more_draws_on_longer_steps():
    few, many = (Settings.from_preset("default", n_paths=n, n_pairs=1) for n in (1024, 4096))
    counts = [sizes.pooled_pair_count(few, 800, length) for length in (0.1, 1, 1.5, 2, 9)]
    assert counts == [2, 2, 3, 4, 4]
    assert sizes.pooled_pair_count(many, 800, 2) == 1


def call_on_the_maximum(spots, volatility, strike):
    levels = torch.linspace(strike, 600, 20001, dtype=torch.float64)
    below = torch.special.ndtr(((levels[:, None] / spots).log() + volatility**2 / 2) / volatility)
    return torch.trapezoid(1 - below.prod(1), levels)


@pytest.mark.slow
def test_a_call_on_the_maximum_of_unlike_assets_with_its_deltas_and_its_file(tmp_path):
    spots = SPOTS.clone().requires_grad_()
    true = call_on_the_maximum(spots, HIGH, 100)
    contract = unlike_assets("max(S0, S1, S2, S3, S4, S5, 100) - 100")
    solution = nnbsde.solve(contract, solver="fast", **SHORT)
    result, (deltas,) = solution.result, torch.autograd.grad(true, spots)
    assert (encoder_of(solution).signs > 0).any()
    assert agrees(result, true.item(), 0.002 * true.item())
    assert result.bracket[0] < true < result.bracket[1] < result.bracket[0] + 0.03 * true
    assert (solution.gradient(0, SPOTS) - deltas).abs().max() < 0.01
    solution.save(tmp_path / "ask.pt")
    assert nnbsde.load(tmp_path / "ask.pt").hessian(0.3, SPOTS).equal(solution.hessian(0.3, SPOTS))


def test_an_opaque_sum_of_unlike_spreads():
    strikes, amounts = SPOTS * 0.9, torch.tensor([1, -1, 2, 1, -0.5, 1])

    def payoff(x):
        return (x - strikes.to(x)).clamp(0, 20) @ amounts.to(x)

    def alone(i):
        asset = {"spot": float(SPOTS[i]), "volatility": [float(LOW[i]), float(HIGH[i])]}
        formula = f"{amounts[i]} * min(max(S - {strikes[i]}, 0), 20)"
        contract = nnbsde.Contract(assets={"S": asset}, payoff=formula, maturity=1)
        grid = nnbsde.finite_difference(contract, "lower", n_nodes=201)
        return grid.value(asset["spot"]), grid.delta(asset["spot"])

    values, deltas = torch.tensor([alone(i) for i in range(6)]).T
    options = SHORT | {"n_steps": 24, "bracket": False}
    solution = nnbsde.solve(unlike_assets(payoff), side="lower", solver="fast", **options)
    assert solution.result.value == pytest.approx(float(values.sum()), rel=0.01)
    assert (solution.gradient(0, SPOTS) - deltas).abs().max() < 0.02
    # A knot left as sharp as the payoff's kink, about 0.03 wide, ripples today's Hessian.
    assert encoder_of(solution).log_widths.exp().min() > 0.1


@pytest.mark.slow
def test_every_face_of_a_worst_of_digital_is_found_even_one_that_few_paths_reach(monkeypatch):
    """S4 seldom rises so far, and acts the other way. S0 and S1 are often crossed together."""
    barriers = torch.tensor([88.0, 97.0, 80.0, 80.0, 165.0, 60.0])
    faces = [f"(S{i} {'<' if i == 4 else '>'} {level})" for i, level in enumerate(barriers)]

    def stop(self, index, n_steps, curve, held_out):
        raise KeyboardInterrupt

    fits, fit_one = [], NetworkRegressor.fit
    monkeypatch.setattr(Monitor, "backward_step", stop)
    monkeypatch.setattr(
        NetworkRegressor,
        "fit",
        lambda self, step: fits.append(fit_one(self, step)) or fits[0],
    )
    with pytest.raises(KeyboardInterrupt):
        nnbsde.solve(unlike_assets(" * ".join(faces)), first_iterations=40)
    assert fits[0].is_steep
    for i, level in enumerate(barriers):
        x = (SPOTS * 1.1).float().repeat(2, 1)
        x[:, i] = level * torch.tensor([0.99, 1.01])
        expected = torch.tensor([1.0, 0.0] if i == 4 else [0.0, 1.0])
        assert (fits[0].value(x) - expected).abs().max() < 0.1, i


@pytest.mark.slow
def test_three_correlated_assets_meet_a_closed_form():
    """Under one correlation, the assets are independent once their common factor is given."""
    rho, nodes = 0.4, torch.linspace(-6, 6, 121, dtype=torch.float64)
    bands = torch.stack([HIGH, HIGH], 1).tolist()
    assets = {f"S{i}": {"spot": float(SPOTS[i]), "volatility": bands[i]} for i in range(3)}
    payoff = "max(S0, S1, S2, 100) - 100"
    contract = nnbsde.Contract(assets=assets, payoff=payoff, maturity=1, correlation=rho)
    spots, volatility = SPOTS[:3].clone().requires_grad_(), HIGH[:3]
    given = spots * (volatility * rho**0.5 * nodes[:, None] - rho * volatility**2 / 2).exp()
    values = torch.stack(
        [call_on_the_maximum(s, volatility * (1 - rho) ** 0.5, 100) for s in given]
    )
    true = values @ torch.softmax(-(nodes**2) / 2, 0)
    solution = nnbsde.solve(contract, solver="fast", bracket=False, **SHORT)
    assert solution.result.regression_value == pytest.approx(true.item(), rel=0.003)
    deltas = torch.autograd.grad(true, spots)[0]
    assert (solution.gradient(0, SPOTS[:3]) - deltas).abs().max() < 0.01


def test_two_assets_never_pay_for_the_race():
    assert not isinstance(encoder_of(tiny(unlike_assets("max(S0, S1)", 2), n_paths=1024)), Pooling)


def test_a_pooled_solve_resumes_to_the_same_digits(tmp_path, monkeypatch):
    contract, steps = unlike_assets("min(S0, S1, S2, S3, S4, S5)"), count()
    whole = tiny(contract, n_paths=1024)

    def stop_halfway(self, *_):
        if next(steps) == TINY["n_steps"] // 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Monitor, "backward_step", stop_halfway)
    with pytest.raises(KeyboardInterrupt):
        tiny(contract, n_paths=1024, checkpoint=tmp_path)
    assert isinstance(encoder_of(whole), Pooling)
    assert tiny(contract, n_paths=1024, checkpoint=tmp_path).result.value == whole.result.value
