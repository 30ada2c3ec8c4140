"""The proving ground's true values against published ones, and its command."""

import json
import runpy
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import run_in_process
from proving_ground import run
from proving_ground.case import Truth
from proving_ground.cole_hopf import Wells
from proving_ground.families import FAMILIES, drawn
from proving_ground.implicit_grid import Index, Trade, price
from proving_ground.jumps import JumpingAsset
from proving_ground.linear_quadratic import Regulator
from proving_ground.merton import Investor
from proving_ground.report import failure_file
from proving_ground.trial import Outcome, tried

import nnbsde


def index(band, rate):
    return Index(100.0, rate, np.ones(1), np.zeros(1), np.array([band]))


BUTTERFLY = Trade(0.25, lambda s: (10 - abs(s - 100)).clip(0), [90, 100, 110])
DIGITAL = Trade(1, lambda s: 100.0 * (s > 100), [100])
PUT = Trade(1, lambda s: (100 - s).clip(0), [100])


@pytest.mark.parametrize(
    ("market", "trade", "ask", "bid"),
    [
        (index((0.15, 0.25), 0.1), BUTTERFLY, 4.8815, 2.2977),
        (index((0.1, 0.2), 0), DIGITAL, 64.008, 30.678),
        (index((0.15, 0.25), 0.05), replace(PUT, is_american=True), 7.974, 4.2326),
    ],
)
def test_the_implicit_grid_meets_published_prices(market, trade, ask, bid):
    found = [price(market, trade, side).value for side in ("upper", "lower")]
    assert found == pytest.approx([ask, bid], rel=3e-4)


@pytest.mark.parametrize("number", range(8))
def test_a_drawn_contract_says_what_its_true_value_was_found_for(number):
    """The library's own grid reads the contract's terms, and shares no code with the other."""
    case = drawn("one_asset", 3, number)
    contract = case.problem()
    found = nnbsde.finite_difference(contract, case.side, n_nodes=401)
    assert abs(found.value(contract.initial_state[0]) - case.truth.value) < 0.03 * case.at_risk


def test_the_other_true_values_meet_known_ones():
    bands = [0.1, 0.2], [0.2, 1.0]
    jumping = JumpingAsset(1, 32, *bands, [-0.1, 0.1], [0.9, 1, 1.1], [0, 10, 20], "upper")
    assert jumping.truth().value == pytest.approx(11.6746, abs=3e-4)
    steering = Regulator([1.0], 1.0, [[0]], [[1]], [[0.5]], [[1e-9]], [[1]], [[1]])
    assert steering.truth().value == pytest.approx(0.5 + 0.25 * np.log(2), rel=1e-6)
    investor = Investor(1.0, 10, 0.02, [0.05], [[0.2]], 3, 0.04, consumes=True)
    assert investor.truth().value == pytest.approx(-390.29, abs=0.01)
    wells = Wells(2.0, 0.5, 3.0, [[1.0, 0.0], [-1.0, 0.5]], [0.5, 0.8], [2.0, 1.0])
    ends = torch.randn(2**20, 2, generator=torch.Generator().manual_seed(0)) * 0.5 * 2**0.5
    simulated = (
        wells.temperature * (wells.terminal_reward(ends) / wells.temperature).exp().mean().log()
    )
    assert wells.truth().value == pytest.approx(float(simulated), rel=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_a_failure_is_written_as_a_file_that_states_the_same_problem(family, tmp_path):
    case = drawn(family, 3, 0)
    assert case == drawn(family, 3, 0) != drawn(family, 4, 0)
    path = failure_file(Outcome(family, 0, 1.0, "diverged"), case, "fast", 7, tmp_path)
    if path.suffix == ".yaml":
        assert run_in_process("check", path) == 0
        again = type(problem := case.problem()).from_file(path)
        x = torch.tensor([problem.initial_state]) * torch.linspace(0.5, 1.5, 9)[:, None]
        assert again.terminal_reward(x).equal(problem.terminal_reward(x))
    else:
        assert runpy.run_path(path)["problem"].truth() == case.truth


def test_a_bracket_that_does_not_hold_the_true_value_is_a_miss(spread, monkeypatch):
    monkeypatch.setattr(nnbsde, "solve", lambda *_, **__: spread["upper"])
    case = drawn("merton", 0, 0)._replace(at_risk=11.0)
    right, wrong = (tried("", 0, case._replace(truth=Truth(v)), "fast", 0) for v in (11.2046, 11.1))
    assert right.failure is None
    assert wrong.failure.startswith("the bracket misses in silence")


@pytest.mark.slow
def test_the_command_reports_each_family_and_compares_two_runs(tmp_path, capsys):
    arguments = ["-n", "1", "--jobs", "1", "--families", "one_asset", "--out", str(tmp_path)]
    run.main(arguments)
    (outcome,) = json.loads((tmp_path / "outcomes.json").read_text())["outcomes"]
    assert f"| one_asset | 1 | {outcome['error']:.2%} |" in capsys.readouterr().out
    run.main([*arguments, "--against", str(tmp_path / "outcomes.json")])
    assert "| one_asset | 1 | 1.00 " in capsys.readouterr().out
