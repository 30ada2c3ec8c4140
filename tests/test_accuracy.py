"""Prices against closed forms, finite differences and the reference values."""

import math

import numpy as np
import pytest
import torch
from helpers import EXAMPLES, SPREAD, agrees, black_scholes, call_spread, fast, one_asset

import nnbsde
from nnbsde.experiments.reference_values import TRUE_VALUES
from nnbsde.experiments.studies import feedback_coefficients

FEW_PATHS = {"n_eval_paths": 2048, "relative_stderr": 0, "bracket": False}


@pytest.mark.study
def test_the_default_solver_beats_the_paper_on_the_main_job():
    result = nnbsde.solve(nnbsde.experiment("outperformer_spread")).result
    assert 11.4103 * 0.998 <= result.policy_value <= 11.4103 + 3 * result.policy_stderr
    assert result.policy_stderr <= 0.005
    assert result.value == pytest.approx(11.4103, rel=0.002)
    low, high = result.bracket
    assert low < 11.4103 < high < low + 0.005 * 11.4103
    assert not result.warnings


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "side", "allowed"),
    [("outperformer_spread", "upper", 0.003), ("jump_call_spread", "lower", 0.005)],
)
def test_the_network_on_x_and_a_meets_its_allowance(name, side, allowed):
    result = nnbsde.solve(nnbsde.experiment(name), side=side, solver="q_network").result
    for figure in (result.value, result.policy_value):
        assert figure == pytest.approx(TRUE_VALUES[name][side], rel=allowed)
    assert result.bracket[0] < TRUE_VALUES[name][side] < result.bracket[1]
    assert not result.warnings


@pytest.mark.parametrize("n_dates", [1, 16])
def test_the_jump_experiment_with_no_uncertainty_is_mertons_formula(n_dates):
    terms = {"volatility": [0.15, 0.15], "intensity": [3, 3], "n_dates": n_dates}
    problem, growth = nnbsde.experiment("jump_call_spread", **terms), math.exp(-0.095)
    true = 0
    for n in range(25):
        spot, sigma = 100 * growth**n * math.exp(3 - 3 * growth), math.sqrt(0.0225 + 0.01 * n)
        spread = black_scholes(spot, 90, sigma, 1) - black_scholes(spot, 110, sigma, 1)
        true += spread * math.exp(-3) * 3**n / math.factorial(n)
    price = nnbsde.evaluate(problem, lambda t, x: x.repeat(1, 2), n_paths=400_000)
    assert abs(price.value - true) < 3.5 * price.stderr


def test_the_fast_solver_reaches_the_papers_price_and_the_lower_one():
    problem = nnbsde.experiment("outperformer_spread")
    assert fast(problem).policy_value >= 11.31
    assert fast(problem, side="lower").value == pytest.approx(6.7233, rel=0.01)


@pytest.mark.study
@pytest.mark.parametrize("grading", [2, 2.5])
def test_a_digitals_sharp_first_fit_does_not_ripple_through_the_later_ones(grading):
    problem = nnbsde.experiment("digital")
    result = nnbsde.solve(problem, grading=grading, **FEW_PATHS).result
    assert agrees(result, 64.008, slack=0.26)
    assert result.regression_value == pytest.approx(64.008, rel=0.01)


@pytest.mark.parametrize("spot", [1.08, 5000])
def test_a_band_of_zero_width_is_black_scholes_at_any_scale(spot):
    contract = one_asset(f"max(S - {spot}, 0)", 0.2, spot, rate=-0.01, dividend=0.02)
    assert agrees(fast(contract), black_scholes(spot, spot, 0.2, 1, -0.01, 0.02))


@pytest.mark.parametrize("rho", [-1, 0.3, 1])
def test_a_band_of_zero_width_is_margrabe(rho):
    assets = {"A": {"spot": 100, "volatility": 0.3}, "B": {"spot": 95, "volatility": 0.1}}
    contract = nnbsde.Contract(assets=assets, correlation=rho, payoff="max(A - B, 0)", maturity=1)
    assert agrees(fast(contract), black_scholes(100, 95, math.sqrt(0.1 - 0.06 * rho), 1))


def test_a_correlation_band_may_reach_both_ends():
    assets = {name: {"spot": 100, "volatility": 0.2} for name in "AB"}
    contract = nnbsde.Contract(
        assets=assets, correlation=[-1, 1], payoff="max(A - B, 0)", maturity=1
    )
    assert agrees(fast(contract), black_scholes(100, 100, 0.4, 1), slack=0.03)


def test_volatility_by_period():
    periods = [{"until": 0.25, "volatility": [0.1, 0.4]}, {"volatility": [0.1, 0.2]}]
    solution = nnbsde.solve(one_asset("max(S - 100, 0)", periods), solver="fast")
    assert agrees(solution.result, black_scholes(100, 100, math.sqrt(0.07), 1), slack=0.02)
    controls = [solution.control(t, [100]).item() for t in (0.2499, 0.25)]
    assert controls == pytest.approx([0.4, 0.2])


@pytest.mark.parametrize("side", ["upper", "lower"])
@pytest.mark.parametrize("t", [0.0, 0.5, 0.9])
def test_values_deltas_and_switching_boundaries_match_the_grid(spread, side, t):
    grid = nnbsde.finite_difference(call_spread(), side, t, n_nodes=601)
    spots = np.linspace(85, 115, 121)
    value, delta, gamma = (
        np.interp(spots, grid.spots, c) for c in (grid.values, grid.deltas, grid.gammas)
    )
    solution, x = spread[side], spots[:, None]
    assert np.abs(solution.value(t, x).numpy() - value).max() < 0.08
    assert np.abs(solution.gradient(t, x)[:, 0].numpy() - delta).max() < 0.02
    high = solution.control(t, x)[:, 0].numpy() > 0.15
    wrong = high != ((gamma > 0) == (side == "upper"))
    assert 0 < high.mean() < 1
    assert wrong.sum() * 0.25 <= 2  # the boundary is within 2 of the grid's


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "upper", "lower", "allowed"),
    [
        ("butterfly", 4.8815, 2.2977, 0.003),
        ("call_spread", 6.154, 1.797, 0.017),
        ("calendar_book", 12.77, 3.583, 0.01),
        ("up_and_out_call", 2.0584, 0.6096, 0.005),
        ("american_put", 7.974, 4.232, 0.004),
    ],
)
def test_the_grid_and_the_network_meet_the_reference_contracts(name, upper, lower, allowed):
    """`allowed` is the fast preset's shortfall, as a share of the gap between ask and bid."""
    contract = nnbsde.Contract.from_file(EXAMPLES / f"{name}.yaml")
    spot = contract.initial_state[0]
    # On some seeds the preset's own sizes fit these kinks poorly, under so wide a band, and warn.
    sizes = {"n_paths": 4096, "n_steps": 64} if name in ("calendar_book", "call_spread") else {}
    for side, true in (("upper", upper), ("lower", lower)):
        grid = nnbsde.finite_difference(contract, side)
        assert grid.value(spot) == pytest.approx(true, abs=0.003)
        solution = nnbsde.solve(contract, side=side, solver="fast", **sizes)
        assert agrees(solution.result, true, slack=allowed * (upper - lower))
        assert solution.gradient(0, [spot]).item() == pytest.approx(grid.delta(spot), abs=0.02)
        assert solution.result.bracket[0] < true < solution.result.bracket[1]
        assert solution.result.policy_is_bound == ((name, side) != ("american_put", "lower"))


def test_the_grid_converges_at_second_order():
    true = black_scholes(100, 100, 0.2, 1, 0.05)
    contract = one_asset("max(S - 100, 0)", rate=0.05)
    errors = [
        abs(nnbsde.finite_difference(contract, n_nodes=n).value(100) - true) for n in (101, 401)
    ]
    assert math.log(errors[0] / errors[1], 4) > 1.7


@pytest.mark.parametrize(("name", "slack"), [("call_spread", 3e-4), ("digital", 0.13)])
def test_the_grid_meets_the_papers_experiments(name, slack):
    for side, true in TRUE_VALUES[name].items():
        grid = nnbsde.finite_difference(nnbsde.experiment(name), side)
        assert grid.value(100) == pytest.approx(true, abs=slack)


@pytest.mark.parametrize(
    "terms",
    [
        {"payoff": "max(100 - S, 0)", "knock_out": {"below": 80, "watch": 4}},
        {"payoff": "max(105 - S, 0)", "exercise": [0.25, 0.5, 0.75]},
    ],
)
def test_barriers_and_exercise_on_dates_match_the_grid(terms):
    contract = one_asset(volatility=[0.15, 0.25], rate=0.06, **terms)
    true = nnbsde.finite_difference(contract).value(100)
    assert agrees(fast(contract), true, slack=0.015 * true)


@pytest.mark.parametrize(
    "statistic", ["running_average", "running_max", "running_min", "realised_variance"]
)
def test_running_statistics_match_a_direct_simulation(statistic):
    returns = np.random.default_rng(0).normal(-0.005, 0.1, (400_000, 4))
    spots = 100 * np.exp(returns.cumsum(1))
    direct = {
        "running_average": spots.mean(1),
        "running_max": spots.max(1),
        "running_min": spots.min(1),
        "realised_variance": (returns**2).sum(1),
    }[statistic] ** 2
    contract = one_asset(f"{statistic}(S) ** 2", 0.2, fixings=4)
    price = nnbsde.evaluate(contract, lambda t, x: x[:, :1], n_steps=4, n_paths=200_000)
    assert abs(price.value - direct.mean()) < 4 * price.stderr


def test_a_lookback_takes_the_highest_volatility_and_hedges_its_own_scale():
    contract = one_asset("running_max(S) - S", fixings=3)
    solution = nnbsde.solve(contract, solver="fast")
    true = nnbsde.evaluate(contract, lambda t, x: x[:, :1], n_steps=3, n_paths=10**6)
    assert agrees(solution.result, true.value, slack=0.04 + 3 * true.stderr)
    assert nnbsde.hedge(solution).delta["S"] == pytest.approx(true.value / 100, abs=0.01)


def test_a_large_linear_part_does_not_drown_the_option():
    result = fast(one_asset(f"1000 * (S - 100) + {SPREAD}"))
    assert agrees(result, 11.2046, slack=0.05)
    assert result.regression_value == pytest.approx(11.2046, abs=0.1)


@pytest.mark.slow
def test_many_assets_are_solved_far_beyond_a_constant_control():
    result = fast(nnbsde.experiment("long_short_spread", n_assets=50), **FEW_PATHS)
    assert 13.062 * 0.995 < result.policy_value < 13.062 + 3 * result.policy_stderr
    assert result.constant_control_value == pytest.approx(12.54, abs=0.1)


@pytest.mark.study
def test_many_assets_with_uncertain_or_fixed_correlation():
    assert agrees(fast(nnbsde.experiment("geo_outperformer"), **FEW_PATHS), 12.916, slack=0.06)
    result = fast(nnbsde.experiment("geo_call_spread", n_assets=8, correlation=0.5), **FEW_PATHS)
    assert result.policy_value > result.constant_control_value + 0.5
    assert not result.warnings


@pytest.mark.study
def test_lqg_matches_the_cole_hopf_formula():
    x = 2**0.5 * torch.randn(10**6, 10, generator=torch.Generator().manual_seed(0))
    problem = nnbsde.experiment("lqg", dim=10, strength=1.0)
    true = -float(torch.exp(-problem.terminal_reward(x)).mean().log())
    assert agrees(fast(problem, **FEW_PATHS), true, slack=0.006)


@pytest.mark.study
def test_the_linear_quadratic_control_follows_the_riccati_solution():
    problem = nnbsde.experiment("linear_quadratic")
    exact = {key: column[0] for key, column in problem.riccati([0.0]).items()}
    assert exact == pytest.approx({"A": -0.8056, "B": 0.0249, "value": -5.6990}, abs=2e-4)
    solution = nnbsde.solve(problem, seed=2)  # its value shrinks enough to be rescaled often
    rows = feedback_coefficients(solution)
    allowed = 0.03 * max(abs(row["A_exact"]) for row in rows)
    assert max(abs(row[k] - row[f"{k}_exact"]) for row in rows for k in "AB") < allowed
    assert solution.result.policy_value == pytest.approx(-5.6990, rel=0.002)
    low, high = solution.result.bracket
    assert low < -5.6990 < high < low + 0.057
