"""Rewards and optima that plain paths, even dates or a local search would miss."""

import math
from statistics import NormalDist

import numpy as np
import pytest
import torch
from helpers import TINY, black_scholes, fast, one_asset, tiny
from proving_ground.cole_hopf import Wells
from proving_ground.families import drawn
from proving_ground.hard_controls import BriefPrices, Heading, StayInside
from proving_ground.implicit_grid import Index, Trade, price
from proving_ground.linear_quadratic import Regulator
from scipy.integrate import quad

import nnbsde
from nnbsde.evaluation.trace import trace
from nnbsde.exploration.pilot import FAILED, pilot_round
from nnbsde.regression.backward import backward_pass
from nnbsde.regression.network import training
from nnbsde.report.tables import detail_table
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.estimate import Means

QUICK = {"n_paths": 1024, "n_steps": 16, "n_substeps": 2, "n_eval_paths": 1024}
QUICK |= {"relative_stderr": 0, "relative_step_error": 0, "n_dual_paths": 64}


def quick(problem, **options):
    return nnbsde.solve(problem, solver="fast", **QUICK | options).result


def holds(result, true):
    return result.bracket[0] <= true <= result.bracket[1]


def test_puts_that_no_plain_path_reaches():
    puts = one_asset("1e6 * max(80 - S, 0)", (0.15, 0.4), maturity=7 / 365)
    true = 1e6 * (black_scholes(100, 80, 0.4, 7 / 365) - 20)
    solution = nnbsde.solve(puts, solver="fast", **QUICK | {"n_steps": 32})
    assert holds(solution.result, true)
    assert solution.result.value == pytest.approx(true, rel=0.35)  # 8 seeds: up to 16% off
    with pytest.warns(UserWarning, match="comes from rare paths"):
        nnbsde.risk(solution, n_paths=16)


def test_a_heavy_tail_is_priced_alike_after_a_save(tmp_path):
    cube = one_asset("S ** 3 / 10000", (0.2, 0.5), maturity=5)
    solution, true = nnbsde.solve(cube, solver="fast", **QUICK), 100 * math.exp(3.75)
    assert holds(solution.result, true)
    assert solution.result.value == pytest.approx(true, rel=0.05)
    solution.save(tmp_path / "cube.pt")
    assert nnbsde.load(tmp_path / "cube.pt").evaluate(256) == solution.evaluate(256)


def test_a_narrow_range_under_a_principal_is_found():
    result = quick(one_asset("100 + 10 * (5100 < S < 5105)", (0.1, 0.3), 5000), n_steps=32)
    assert holds(result, 101.37)
    assert result.policy_value > 100.5  # no constant volatility earns 100.04


def test_a_bracket_is_judged_without_the_principal():
    result = tiny(one_asset("100 + (S > 100)"), bracket=True).result
    assert result.bracket[1] - result.bracket[0] < 0.02 * result.value
    assert any("is wide" in each for each in result.warnings)


def test_what_rounding_hides_under_a_principal_is_a_warning():
    result = tiny(one_asset("1e6 + max(S - 100, 0)"), bracket=True).result
    assert any("precision=64" in each for each in result.warnings)
    assert not tiny(one_asset("100 + 0 * S"), bracket=True).result.warnings


def test_a_bracket_stays_within_what_can_be_paid():
    starved = TINY | {"n_paths": 128, "first_iterations": 1, "bracket": True}
    result = tiny(one_asset("1 + (S > 70)", (0.1, 0.3)), **starved).result
    assert 1 <= result.bracket[0] < result.bracket[1] <= 2 + 1e-4


def test_deltas_on_the_last_day_before_a_call_date():
    call = {"dates": [0.25], "when": "S >= 100", "pay": 102.5, "end": True}
    note = one_asset("min(S, 100)", (0.2, 0.32), maturity=0.5, events=[call])
    solution = tiny(note, n_paths=2048, n_steps=64, first_iterations=60)
    t, spots = 0.25 - 1 / 365, np.arange(94, 106, 0.5)
    grid = nnbsde.finite_difference(note, t=t, n_nodes=801)
    true = np.array([grid.delta(spot) for spot in spots])
    found = solution.gradient(t, spots[:, None])[:, 0].numpy()
    assert np.abs(found - true).max() < 0.08 * true.max()


def test_an_american_holder_exercises_just_before_a_barrier():
    terms = {"rate": 0.08, "knock_out": {"above": 105}, "exercise": "american"}
    call = one_asset("max(S - 90, 0)", 0.25, maturity=0.5, dividend=0.04, **terms)
    trade = Trade(0.5, lambda s: (s - 90).clip(0), [90, 105], is_american=True, barrier=105)
    market = Index(100, 0.08, np.ones(1), np.array([0.04]), np.full((1, 2), 0.25))
    true, result = price(market, trade, "upper").value, quick(call)
    assert holds(result, true)
    assert result.value == pytest.approx(true, rel=0.01)
    assert nnbsde.finite_difference(call, n_nodes=301).value(100) == pytest.approx(true, rel=0.002)


@pytest.mark.parametrize(("correlation", "power"), [(1, 1), (0, 2)])
def test_two_barriers_are_proved_only_if_they_are_independent(correlation, power):
    assets = {name: {"spot": 100, "volatility": 0.2} for name in "AB"}
    payoff = "1 - touched(each <= 90)"
    twins = nnbsde.Contract(assets=assets, maturity=1, correlation=correlation, payoff=payoff)
    result = tiny(twins, n_eval_paths=4096).result
    assert result.policy_value == pytest.approx(0.3704**power, abs=3.5 * result.policy_stderr)
    assert result.policy_is_bound == (correlation == 0)


def test_an_exit_that_is_only_tested_on_dates():
    problem = StayInside(0.0, 2.0, 1.0, 1.0)
    earned = nnbsde.evaluate(problem, lambda t, x: -x.sign(), n_paths=4096, n_steps=128)
    assert earned.value == pytest.approx(problem.truth().value, abs=3.5 * earned.stderr + 0.02)


def test_a_brief_reward_gets_dates_of_its_own():
    problem = BriefPrices(1.0, 0.1, [0.3], 1 / 365, 20.0)
    solution = tiny(problem)
    assert min(abs(t - 0.3) for t in solution.times) < 1e-9
    assert solution.result.value == pytest.approx(problem.truth().value, rel=0.003)


@pytest.mark.slow
def test_too_many_brief_rewards_ask_for_event_times():
    problem = BriefPrices(1.0, 0.1, [i / 150 for i in range(150)], 0.002, 3.0)
    assert any("event_times" in each for each in tiny(problem).result.warnings)


def test_a_far_well_beats_a_near_one():
    problem = Wells(1.0, 0.2, 0.1, [[0.0], [2.4]], [0.3, 0.3], [2.0, 32.0])
    assert quick(problem, bracket=False).value == pytest.approx(problem.truth().value, rel=0.02)


@pytest.mark.slow
def test_a_heading_may_cross_the_end_of_its_range():
    solution = tiny(Heading([2.0, 0.0], 1.0, 0.2, -math.pi), n_steps=3, n_paths=256, n_substeps=1)
    headings = solution.control(0.5, [[1.5, 0.15], [1.5, -0.15]])[:, 1]
    best = math.atan2(0.15, -1.5)
    assert headings.tolist() == pytest.approx([-best, best], abs=0.01)


@pytest.mark.slow
def test_unstable_dynamics_over_many_time_constants():
    problem = Regulator([1.0], 7.0, [[1.0]], [[1.0]], [[0.3]], [[1.0]], [[1.0]], [[0.0]])
    solution = tiny(problem, n_substeps=8)
    assert torch.tensor(solution.times).diff().max() <= 1 / (2 * 2**0.5)
    assert solution.result.value == pytest.approx(problem.truth().value, rel=0.03)


def test_the_nodes_of_a_rate_curve_are_no_kinks():
    curve = [{"until": (i + 1) / 8, "rate": 0.01 * i} for i in range(7)] + [{"rate": 0.07}]
    flat, curved = (tiny(one_asset("max(S - 100, 0)", rate=r), n_steps=16) for r in (0.03, curve))
    assert len(curved.times) <= len(flat.times) + 7
    assert min(np.diff([t for t in curved.times if t <= 0.5])) > 0.02


def test_a_pilot_round_that_fails_narrows_its_trust_region(monkeypatch):
    widths = []

    def second_fails(plan, regressor, guide, n_steps, number):
        region = guide.steering.trust_region
        widths.append(float(region.high - region.low))
        return FAILED if number == 2 else pilot_round(plan, regressor, guide, n_steps, number)

    monkeypatch.setattr("nnbsde.exploration.rounds.pilot_round", second_fails)
    tiny(Wells(1.0, 0.5, 1.0, [[1.0]], [0.7], [3.0]), pilot_rounds=2)
    assert widths[2] == pytest.approx(widths[1] / 4)


def test_a_full_solve_that_loses_to_its_pilot_is_not_kept(monkeypatch):
    train, problem = training.train, Wells(1.0, 0.5, 1.0, [[1.0]], [0.7], [3.0])

    def misled_pass(*arguments):
        monkeypatch.setattr(training, "train", lambda m, x, y, *rest: train(m, x, -y, *rest))
        return backward_pass(*arguments)

    monkeypatch.setattr("nnbsde.exploration.full_solve.backward_pass", misled_pass)
    result = tiny(problem, n_steps=7).result
    assert result.policy_value == pytest.approx(problem.truth().value, rel=0.04)


@pytest.mark.parametrize("payoff", ["5e6 * (S > 100)", "5e6 * (S > 100) - 100"])
def test_one_rare_path_does_not_inflate_what_is_at_risk(payoff, monkeypatch):
    def with_a_rare_path(*arguments):
        paths, earned = trace(*arguments)
        paths.rewards[0] = 5e6
        return paths, earned

    monkeypatch.setattr("nnbsde.evaluation.evidence.trace", with_a_rare_path)
    result = quick(one_asset(payoff, (0.06, 0.11), 92.3, maturity=14 / 365))
    assert any("is wide" in each for each in result.warnings)


def test_a_small_price_is_not_lost_in_the_networks_error():
    true = black_scholes(100, 85, 0.12, 1) - 15
    result = tiny(one_asset("max(85 - S, 0)", (0.12, 0.3)), side="lower", n_steps=32, n_paths=2048)
    assert result.result.regression_value == pytest.approx(true, rel=0.03)


def test_a_payoff_that_ends_at_a_barrier_has_states_beside_it():
    put = one_asset("max(105 - S, 0)", (0.1, 0.2), knock_out={"below": 70})
    solution = tiny(put, n_steps=32)
    t, near = solution.times[-2], Index(70.3, 0, np.ones(1), np.zeros(1), np.array([[0.1, 0.2]]))
    true = price(near, Trade(1 - t, lambda s: (105 - s).clip(0), [105, 70], barrier=70), "upper")
    assert float(solution.value(t, [[70.3]])) == pytest.approx(true.value, rel=0.1)


def test_a_reward_that_needs_a_move_after_the_last_event_is_found():
    terms = {"knock_out": {"above": 103, "watch": [0.9]}}
    solution = tiny(one_asset("1e6 * (S > 125)", 0.2, **terms), n_steps=16, n_eval_paths=2048)
    late, early = NormalDist(-0.002, 0.2 * 0.1**0.5), NormalDist(-0.018, 0.2 * 0.9**0.5)
    reach = math.log(1.25)
    true = 1e6 * quad(lambda y: early.pdf(y) * (1 - late.cdf(reach - y)), -1, math.log(1.03))[0]
    result = solution.result
    assert result.policy_value == pytest.approx(true, abs=4 * result.policy_stderr)
    assert 0 < result.policy_stderr < 0.5 * true  # plain paths would not meet it at all


def test_a_reward_that_even_the_survey_misses_is_a_warning():
    result = tiny(one_asset("1e30 * (S > 1500)"), bracket=True).result
    assert result.value == 0
    assert "None of the paths" in result.warnings[-1]


def test_a_sample_that_met_no_reward_is_not_taken_for_certain():
    means = Means()
    means.add(torch.tensor([[0.0, 0.0, 0.0], [-1.0, 0.5, 1.0]]))
    assert means.surest(Workers()).stderr > 0


def test_a_spike_on_an_exercise_date_gets_dates_of_its_own():
    butterfly = one_asset("max(0.2 - abs(S - 100), 0)", exercise=[0.5])
    times = tiny(butterfly, n_steps=16, first_iterations=2).times
    assert 0.5 - max(t for t in times if t < 0.5) < 2e-4


def test_an_american_holder_touches_a_range_far_narrower_than_a_step():
    touch = one_asset("1 * (110 < S < 110.2)", 0.2, exercise="american")
    # With no rate the spot is a martingale, and this is the chance that it touches 110.
    true = NormalDist().cdf(-0.5766) + NormalDist().cdf(-0.3766) / 1.1
    result = tiny(touch, n_steps=16, n_eval_paths=2048).result
    assert result.policy_value == pytest.approx(true, abs=0.03)


def test_a_principal_that_is_all_but_certain_is_no_warning():
    assert not quick(one_asset("100 * (S > 35)")).warnings


@pytest.mark.study
def test_dynamics_that_overflow_under_any_constant_control():
    problem = Regulator([1.0], 48.0, [[1.0]], [[1.0]], [[0.3]], [[0.1]], [[1.0]], [[0.0]])
    result = tiny(problem, n_substeps=4).result
    assert result.value == pytest.approx(problem.truth().value, rel=0.07)
    assert result.constant_control_value is None
    assert "constant" not in str(detail_table([result], {}, quoted=False))


def test_the_value_allows_for_the_error_of_the_forward_steps():
    problem = Regulator([1.0], 3.0, [[-1.0]], [[1.0]], [[1.0]], [[4.0]], [[1.0]], [[0.0]])
    result, true = quick(problem, n_substeps=4), problem.truth().value
    assert abs(result.value - true) < abs(result.policy_value - true) / 2


def test_the_drift_has_no_first_order_error():
    """With no noise and no control, x = exp(-t). Euler's steps would be 6% short of its square."""
    decay = Regulator([1.0], 1.0, [[-1.0]], [[0.0]], [[0.0]], [[0.0]], [[1.0]], [[1.0]])
    found = nnbsde.evaluate(decay, lambda t, x: 0 * x, n_paths=16, n_steps=16)
    assert found.value == pytest.approx(math.exp(-2), rel=0.004)


class EulerRegulator(Regulator):
    def transition(self, t, x, a, dt, dw):
        return super().transition(t, x, a, dt, dw)


@pytest.mark.slow
def test_the_cost_of_holding_a_control_does_not_mask_the_error_of_eulers_steps():
    problem = EulerRegulator(**drawn("linear_quadratic", 9103, 20).arguments)
    result = fast(problem, bracket=True)
    assert result.policy_value < problem.truth().value < result.bracket[1]


@pytest.mark.study
def test_a_full_solve_is_tried_in_steps_as_short_as_its_pilots(monkeypatch):
    longest = []

    def traced(forward, *others):
        longest.append(np.diff(forward.times).max())
        return trace(forward, *others)

    monkeypatch.setattr("nnbsde.exploration.pilot.trace", traced)
    problem = Regulator([1.0], 32.0, [[0.0]], [[1.0]], [[0.3]], [[1.0]], [[1.0]], [[0.0]])
    tiny(problem, n_steps=96, n_substeps=4)
    assert longest[-1] == pytest.approx(longest[0], rel=0.1)  # 2.5% apart, as steps are cut evenly


def test_a_principal_does_not_excuse_a_noisy_price():
    sizes = {"relative_stderr": 2e-4, "max_eval_paths": 2048, "bracket": False}
    for payoff in "max(S - 100, 0)", "1e4 + max(S - 100, 0)":
        assert quick(one_asset(payoff), **sizes).n_eval_paths == 2048
