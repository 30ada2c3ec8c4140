"""Brackets hold values that are known by other means, and say what they rest on."""

import pytest
import torch
from helpers import (
    EXAMPLES,
    FIXTURES,
    Steering,
    call_spread,
    one_asset,
    tiny,
    tiny_q,
    variant,
)

import nnbsde
from nnbsde.evaluation.remedy import Diagnosis
from nnbsde.report.tables import headline_table
from nnbsde.solution import record_of

STARVED = {"n_steps": 6, "n_paths": 256, "width": 3, "max_eval_paths": 4096, "n_dual_paths": 64}


def holds(result, true):
    low, high = result.bracket
    assert low <= result.value <= high
    assert sum(result.bracket_parts.values()) == pytest.approx(high - low)
    return low <= true <= high


def example(name):
    return nnbsde.Contract.from_file(EXAMPLES / f"{name}.yaml")


@pytest.mark.parametrize(("side", "true"), [("upper", 11.2046), ("lower", 7.8159)])
def test_a_good_fit_has_a_narrow_bracket_and_no_warning(spread, side, true):
    result = spread[side].result
    assert holds(result, true)
    assert result.bracket[1] - result.bracket[0] < 0.015 * true
    assert result.warnings == []
    assert f"The {'low' if side == 'upper' else 'high'} end is proved" in result.bracket_note


@pytest.mark.parametrize(
    ("problem", "side", "true"),
    [
        (nnbsde.experiment("digital"), "upper", 64.008),
        (nnbsde.experiment("outperformer_spread_uncertain_rho"), "lower", 5.6129),
        (nnbsde.experiment("linear_quadratic"), "upper", -5.699),
        (nnbsde.experiment("long_short_spread", n_assets=10), "upper", 12.135),
        (example("calendar_book"), "upper", 12.77),
        (example("up_and_out_call"), "lower", 0.6096),
    ],
)
def test_a_starved_solver_gives_a_bracket_that_holds_and_warns(problem, side, true):
    result = nnbsde.solve(problem, side=side, **STARVED).result
    assert holds(result, true)
    assert "bracket" in result.warnings[0]


@pytest.mark.slow
def test_a_policy_far_worse_than_a_constant_control_is_still_bracketed():
    sizes = STARVED | {"n_eval_paths": 512, "max_eval_paths": 512, "n_substeps": 2}
    result = nnbsde.solve(nnbsde.experiment("lqg"), **sizes).result
    assert result.policy_value > result.constant_control_value + 0.1
    assert holds(result, 4.4929)


def test_a_wild_fit_is_bracketed_if_one_end_is_proved_and_otherwise_refused():
    problem, starved = nnbsde.experiment("max_call"), {"n_paths": 256, "seed": 2}
    result = tiny(problem, bracket=True, n_dual_paths=32, **starved).result
    assert result.regression_value > 3 * result.policy_value
    assert holds(result, 43.976)
    with pytest.raises(nnbsde.NumericalError, match="the fit diverged"):
        tiny(problem, **starved)


def test_two_well_fitted_steps_do_not_hide_the_time_steps_error():
    result = tiny(nnbsde.experiment("digital"), n_steps=2, n_paths=2048, bracket=True).result
    assert result.policy_value < 60
    assert holds(result, 64.008)


@pytest.mark.parametrize(
    ("side", "band"), [("upper", (0.15, 0.25)), ("upper", 0.25), ("lower", (0.25, 0.35))]
)
def test_stopping_only_on_dates_is_counted_in_the_time_steps_error(side, band):
    """A policy trained for few dates stops too soon on finer ones, so its trend falls short."""
    put = one_asset("max(100 - S, 0)", band, rate=0.05, exercise="american")
    result = nnbsde.solve(put, side=side, solver="fast", seed=3).result
    assert holds(result, 7.974)
    assert result.bracket_parts["time_step"] > 7.974 - result.policy_value


@pytest.mark.parametrize(("side", "band"), [("upper", (0.1, 0.15)), ("lower", (0.15, 0.2))])
def test_stopping_at_once_for_want_of_dates_is_bracketed_and_warned_of(side, band):
    put = one_asset("max(100 - S, 0)", band, spot=92, maturity=5, rate=0.1, exercise="american")
    result = nnbsde.solve(put, side=side, solver="fast").result
    assert result.policy_value == pytest.approx(8)
    assert holds(result, nnbsde.finite_difference(put, side).value(92))
    assert "The bracket is wide" in result.warnings[0]


def test_exercise_on_set_dates_costs_no_delay():
    put = one_asset("max(100 - S, 0)", 0.25, rate=0.05, exercise=[0.25, 0.5, 0.75])
    result = nnbsde.solve(put, solver="fast").result
    assert holds(result, nnbsde.finite_difference(put).value(100))
    assert result.bracket_parts["time_step"] < 0.005


def test_the_dual_finds_what_a_poor_policy_leaves_among_many_assets():
    assets = {f"S{i}": {"spot": 100, "volatility": [0.1, 0.2]} for i in range(14)}

    def payoff(x):  # a formula would be split by its terms
        return (x - 90).clamp(0, 20).sum(1)

    contract = nnbsde.Contract(assets=assets, payoff=payoff, maturity=1)
    result = nnbsde.solve(contract, **STARVED).result
    assert result.interval[1] < 14 * 11.2046
    assert holds(result, 14 * 11.2046)


@pytest.mark.parametrize("seed", [0, 1, 12, 13])
def test_with_no_noise_the_search_itself_finds_what_a_poor_policy_leaves(seed):
    """The best control is a small change within a wide box, which random trials seldom hit."""
    problem = variant(diffusion=lambda s, t, x, a: 0 * x, controls=nnbsde.Box(-40, 40))
    sizes = {"n_steps": 32, "grading": 1, "pilot_rounds": 0, "n_dual_paths": 32}
    result = tiny(problem, seed=seed, bracket=True, **sizes).result
    assert holds(result, 0.5)


class Dice(nnbsde.ControlProblem):
    """Three throws. Each is kept, or swapped for a sure amount that depends on the total so far."""

    initial_state, horizon, decision_times = (0.0,), 3.0, (0, 1, 2)
    controls, n_noises = nnbsde.FiniteSet([0, 1]), 1

    def transition(self, t, x, a, dt, dw):
        throw = (torch.special.ndtr(dw / dt**0.5) * 6).floor().clamp_max(5) + 1
        return x + torch.where(a > 0, throw, 3.0)

    def terminal_reward(self, x):
        return (x[:, 0] >= 11).to(x)

    def exact(self, total=0, left=3):
        if left == 0:
            return float(total >= 11)
        thrown = sum(self.exact(total + face, left - 1) for face in range(1, 7)) / 6
        return max(thrown, self.exact(total + 3, left - 1))


def test_a_simulator_with_no_gradient_is_bracketed_with_no_time_step():
    result = tiny_q(Dice(), width=2, first_iterations=2, n_eval_paths=8192, bracket=True).result
    assert holds(result, Dice().exact())
    assert result.bracket_parts["time_step"] == 0
    assert result.policy_is_bound


def test_a_reward_that_the_grid_flatters_is_not_called_a_bound():
    """Taken in the middle of each step, a reward that is concave in time flatters every policy."""
    falling = {
        "running_reward": lambda s, t, x, a: 750 - 150 * t**2 - a[:, 0] ** 2,
        "side": "upper",
    }
    problem = variant(terminal_reward=lambda s, x: -(x[:, 0] ** 2), **falling)
    result, true = tiny(problem, bracket=True).result, 700 - Steering.exact
    assert result.interval[0] > true
    assert not result.policy_is_bound
    assert "proved" not in result.bracket_note
    assert holds(result, true)


@pytest.mark.parametrize(
    ("members", "is_exact"),
    [
        ({}, True),
        ({"drift": lambda s, t, x, a: a - x / 10}, False),
        ({"running_reward": lambda s, t, x, a: x[:, 0].abs()}, False),
        ({"discount_rate": lambda s, t, x, a: x[:, 0].abs()}, False),
        ({"diffusion": lambda s, t, x, a: 0 * x + 1 + t * (t > 0.5)}, False),
    ],
)
def test_a_policy_is_a_bound_only_if_its_steps_are_exact(members, is_exact):
    assert tiny(variant(**members), pilot_rounds=0).result.policy_is_bound == is_exact


def test_where_there_is_no_bracket_the_table_says_why():
    driven = tiny(nnbsde.experiment("different_rates"), bracket=True).result
    stored = nnbsde.load(next((FIXTURES / "format_1").rglob("solution_upper.pt"))).result
    for result, reason in (
        (driven, "none: the reward has a driver"),
        (tiny(call_spread()).result, "none: solver.bracket is false"),
        (stored, "none: it was solved by a release that had none"),
    ):
        assert result.bracket is None
        assert reason in str(headline_table([result], {"is_contract": False}))


def test_a_fault_on_the_duals_paths_costs_the_bracket_and_not_the_price(monkeypatch):
    def fail(*arguments):
        raise nnbsde.NumericalError("transition gave NaN")

    monkeypatch.setattr("nnbsde.evaluation.dual.search.InformationRelaxation.gains", fail)
    result = tiny(Steering(), bracket=True).result
    assert result.bracket is None
    assert result.value == pytest.approx(Steering.exact, abs=0.05)
    assert "There is no bracket" in result.warnings[0]


def test_a_fault_in_the_probe_for_exact_steps_costs_only_the_word_bound(monkeypatch):
    def fail(*arguments):
        raise nnbsde.NumericalError("transition gave NaN")

    monkeypatch.setattr("nnbsde.evaluation.time_step.advance", fail)
    assert not tiny(call_spread()).result.policy_is_bound


def test_switching_it_off_changes_no_other_figure_and_saving_keeps_it(tmp_path):
    on, off = (tiny(call_spread(), bracket=wanted) for wanted in (True, False))
    assert on.result.policy_value == off.result.policy_value
    on.save(tmp_path / "s.pt")
    assert nnbsde.load(tmp_path / "s.pt").result == on.result


def test_the_paper_keeps_its_mid_estimate():
    sizes = {"n_paths": 4096, "n_steps": 8, "n_dual_paths": 32}
    result = nnbsde.solve(call_spread(), solver="paper", **sizes).result
    mid = max(result.policy_value, (result.regression_value + result.policy_value) / 2)
    assert result.value == mid
    assert result.bracket[0] < 11.2046 < result.bracket[1]


@pytest.mark.parametrize(
    ("part", "settings"),
    [
        ("fit", STARVED),
        ("sampling", {"solver": "fast", "n_eval_paths": 32, "max_eval_paths": 32}),
    ],
)
def test_the_advice_narrows_the_part_that_it_names(part, settings):
    first = nnbsde.solve(call_spread(), **settings)
    record = record_of(first)
    remedy = Diagnosis(first.result, record.settings, record.policy.regressor, 1).for_largest_part()
    assert remedy.parts == [part]
    second = nnbsde.solve(call_spread(), **settings | remedy.changes).result
    assert second.bracket_parts[part] < 0.8 * first.result.bracket_parts[part]


def test_a_swap_worth_nothing_is_not_warned_of_for_its_relative_width():
    contract = one_asset("max(S - 90, 0) - max(S - 110, 0) - 11.2")
    result = nnbsde.solve(contract, solver="fast").result
    assert holds(result, 0.0046)
    assert result.warnings == []
