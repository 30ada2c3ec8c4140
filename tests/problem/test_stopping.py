"""Stopping on peaks between dates, and resting where a band reaches zero."""

import math
from statistics import NormalDist

import pytest
import torch
from helpers import SPREAD, fast, one_asset, tiny, variant

import nnbsde
from nnbsde.solution import record_of

BUTTERFLY = "max(10 - abs(S - 100), 0)"


def chance_of_touching(level, sigma, maturity=1):
    """For a spot of 100 with no drift."""
    distance, deviation = math.log(level / 100), sigma * maturity**0.5
    reach, drift = abs(distance) / deviation, math.copysign(deviation / 2, distance)
    return NormalDist().cdf(-reach - drift) + 100 / level * NormalDist().cdf(drift - reach)


@pytest.mark.slow
@pytest.mark.parametrize(("side", "true"), [("upper", 6.8008), ("lower", 5.2898)])
def test_an_american_butterfly_is_exercised_on_its_peak(side, true):
    terms = {"spot": 105, "maturity": 0.25, "rate": 0.1, "exercise": "american"}
    result = fast(one_asset(BUTTERFLY, (0.15, 0.25), **terms), side=side, bracket=True)
    assert result.value == pytest.approx(true, rel=0.01)
    assert result.bracket[0] < true < result.bracket[1]


@pytest.mark.slow
def test_a_one_touch_is_its_closed_form():
    result = fast(one_asset("10 * (S >= 115)", exercise="american"), n_steps=64, n_substeps=2)
    assert result.policy_value == pytest.approx(10 * chance_of_touching(115, 0.2), rel=0.015)


def test_a_narrow_plateau_is_worth_a_touch_of_its_nearer_edge():
    result = fast(one_asset("10 * (84 <= S <= 85)", 0.2, exercise="american"))
    assert result.policy_value == pytest.approx(10 * chance_of_touching(85, 0.2), rel=0.01)


@pytest.mark.slow
def test_a_ridge_across_two_noises_is_found():
    """The sum is a Brownian motion, and stopping pays once it has reached 1."""
    members = {
        "initial_state": (0.0, 0.0),
        "controls": nnbsde.FiniteSet([0]),
        "drift": lambda s, t, x, a: 0 * x,
        "diffusion": lambda s, t, x, a: x.new_tensor([0.6, 0.8]).expand_as(x),
        "terminal_reward": lambda s, x: (x.sum(1) >= 1).to(x),
        "stop_reward": lambda s, t, x: (x.sum(1) >= 1).to(x),
    }
    result = fast(variant(**members), side="upper")
    # Seeds fall 0.003 to 0.008 short, and a rule that looks only on dates 0.018.
    assert result.policy_value == pytest.approx(2 * NormalDist().cdf(-1), abs=0.013)


@pytest.mark.parametrize(
    ("payoff", "exercise"),
    [("max(100 - S, 0)", "american"), ("S ** 0.5", "american"), (BUTTERFLY, [0.25, 0.5])],
)
def test_no_peak_is_sought_in_a_convex_or_smooth_payoff_or_between_exercise_dates(payoff, exercise):
    solution = tiny(one_asset(payoff, exercise=exercise))
    assert not record_of(solution).policy.task.stopping.has_peaks


@pytest.mark.slow
@pytest.mark.parametrize(("side", "true", "kink"), [("upper", 13.009, 110), ("lower", 6.2796, 90)])
def test_a_band_from_zero_rests_on_the_kink(side, true, kink, tmp_path):
    nnbsde.solve(one_asset(SPREAD, (0, 0.2)), side=side, solver="fast").save(tmp_path / "s.pt")
    solution = nnbsde.load(tmp_path / "s.pt")
    result = solution.result
    for figure in (result.value, result.policy_value):
        assert figure == pytest.approx(true, abs=0.01 * (13.009 - 6.2796))
    assert result.bracket[0] < true < result.bracket[1]
    assert solution.value(0.5, [kink]).item() == pytest.approx(kink - 90, abs=0.02)
    assert solution.control(0.5, [[kink], [100]])[:, 0].tolist() == pytest.approx([0, 0.2])
    assert abs(result.constant_control_value - true) > 1  # it may not rest


def test_resting_grows_at_the_rate():
    contract = one_asset("10 * (S >= 115)", (0, 0.2), rate=0.05)
    level = 115 * math.exp(-0.05)  # from which the still spot ends on the strike
    true = 10 * math.exp(-0.05) * chance_of_touching(level, 0.2)
    solution = nnbsde.solve(contract, solver="fast", bracket=False)
    assert solution.result.policy_value == pytest.approx(true, rel=0.015)
    test = nnbsde.backtest(solution, n_paths=64, mid=solution)
    assert all(torch.isfinite(pnl).all() for each in test.pnl.values() for pnl in each.values())
