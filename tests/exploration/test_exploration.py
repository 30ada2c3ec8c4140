"""Control problems as they are written in the literature, against their closed forms."""

import math
import shutil
from dataclasses import replace
from itertools import pairwise

import pytest
import torch
from helpers import FIXTURES, Steering, simulator, tiny, tiny_q, variant

import nnbsde
from nnbsde.exploration import rounds
from nnbsde.exploration.pilot import FAILED
from nnbsde.problem.transition_checks import disagreement
from nnbsde.regression.network import training
from nnbsde.runtime.monitor import LoggingMonitor
from nnbsde.runtime.workers import Workers

INF = math.inf
SMALL = {"n_paths": 512, "n_steps": 16, "n_substeps": 4, "relative_step_error": 0}


def small(problem, **options):
    return tiny(problem, **SMALL | options)


def saving(box=INF, money=1.0, holding=1.0, years=1.0, reward=1.0):
    """Mean-variance saving, with each kind of quantity counted in so many units. Also its value."""
    rate, premium, sigma = 0.03 / years, 0.05 / years, 0.15 / years**0.5
    problem = variant(
        initial_state=(money,),
        horizon=4 * years,
        controls=nnbsde.Box(-box * holding, box * holding),
        drift=lambda s, t, x, a: rate * x + premium * a * money / holding,
        diffusion=lambda s, t, x, a: sigma * a * money / holding,
        running_reward=nnbsde.ControlProblem.running_reward,
        terminal_reward=lambda s, x: reward * (x[:, 0] / money - 2) ** 2,
    )
    gap = 2 * math.exp(-0.12) - 1
    return problem, reward * gap**2 * math.exp(4 * (0.06 - 1 / 9)), holding * gap * 0.05 / 0.15**2


def is_solved(solution, value, control, share=0.01):
    first = solution.control(0, solution.problem.initial_state).tolist()
    figures = [solution.result.value, solution.result.policy_value]
    return figures == pytest.approx([value] * 2, rel=share) and first == pytest.approx(
        control, rel=0.05
    )


@pytest.mark.parametrize(("box", "seed"), [(30, 0), (3e4, 1), (INF, 2)])
def test_the_answer_does_not_depend_on_the_box(box, seed):
    problem, value, control = saving(box)
    solution = small(problem, seed=seed)
    assert is_solved(solution, value, [control])
    assert solution.result.notes == []


@pytest.mark.parametrize("seed", range(3))
def test_the_answer_does_not_depend_on_the_units(seed):
    powers = 10 * torch.rand(4, generator=torch.Generator().manual_seed(seed)) - 5
    problem, value, control = saving(1000, *(10**powers).tolist())
    assert is_solved(small(problem, seed=seed), value, [control])


@pytest.mark.slow
@pytest.mark.parametrize(("penalty", "n_steps"), [(2.5e-5, 16), (2.5e-4, 64)])
def test_liquidation_and_its_bracket(penalty, n_steps, tmp_path):
    problem = nnbsde.experiment("liquidation", penalty=penalty)
    solution = small(problem, n_steps=n_steps, n_eval_paths=16, bracket=True, n_dual_paths=32)
    (rate,) = problem.best_control(0)
    value = problem.impact * problem.shares * rate
    assert is_solved(solution, value, [rate])
    assert solution.result.bracket[0] <= value <= solution.result.bracket[1]
    solution.save(tmp_path / "s.pt")
    loaded = nnbsde.load(tmp_path / "s.pt")
    assert loaded.evaluate(16) == solution.evaluate(16)
    assert loaded.q_value(1, [5e5], [2e5]) > loaded.value(1, [5e5])


@pytest.mark.slow
@pytest.mark.parametrize(("aversion", "value"), [(3, -390.29), (1, -18.987)])
def test_utilities_that_blow_up_at_zero(aversion, value):
    problem = nnbsde.experiment("consumption", risk_aversion=aversion)
    assert is_solved(small(problem, n_steps=24), value, problem.best_control(0))


@pytest.mark.study
def test_utility_of_amounts_in_large_units():
    """The controls are sums of money, the rewards are tiny, and the Euler step may overdraw."""
    shares = nnbsde.experiment("consumption")
    problem = variant(
        initial_state=(1e5,),
        horizon=10.0,
        side="upper",
        positive_states=True,
        discount_rate=0.04,
        controls=shares.controls,
        drift=lambda s, t, x, a: shares.drift(t, x, a / x),
        diffusion=lambda s, t, x, a: 0.2 * a[:, :1],
        running_reward=lambda s, t, x, a: -0.5 / a[:, 1] ** 2,
        terminal_reward=lambda s, x: -0.5 / x[:, 0] ** 2,
    )
    solution = small(problem, n_paths=256, n_substeps=2, n_eval_paths=256, pilot_rounds=1)
    amounts = [1e5 * share for share in shares.best_control(0)]
    assert is_solved(solution, -390.29e-10, amounts, share=0.02)


@pytest.mark.slow
def test_a_constant_control_that_would_overdraw_does_not_end_the_solve():
    """Eating a cake over one year, with a little utility from what is left."""
    problem = variant(
        side="upper",
        positive_states=True,
        controls=nnbsde.Box(0, 1e4),
        drift=lambda s, t, x, a: -a,
        diffusion=0.0,
        running_reward=lambda s, t, x, a: 20 * a[:, 0].log(),
        terminal_reward=lambda s, x: x[:, 0].log(),
    )
    result = tiny(problem, n_steps=16, n_paths=256, n_eval_paths=16, bracket=True).result
    true = 20 * math.log(20 / 21) - math.log(21)
    assert result.bracket[0] <= true <= result.bracket[1]
    assert result.constant_control == pytest.approx([20 / 21], rel=0.1)


def test_a_generous_box_is_explored_even_if_the_control_moves_only_the_noise():
    """Hedging the second coordinate with a stock that has no drift leaves what is uncorrelated."""
    problem = variant(
        initial_state=(0.0, 0.0),
        controls=nnbsde.Box(-1e4, 1e4),
        drift=0.0,
        diffusion=lambda s, t, x, a: torch.stack(
            [torch.cat([a, 0 * a], 1), x.new_tensor([0.8, 0.6]).expand_as(x)], 1
        ),
        running_reward=nnbsde.ControlProblem.running_reward,
        terminal_reward=lambda s, x: (x[:, 0] - x[:, 1]) ** 2,
    )
    assert is_solved(small(problem, n_steps=6), 0.36, [0.8])


def test_an_exact_step_under_a_wild_control_is_no_jump():
    problem = type("Own", (type(nnbsde.experiment("consumption")),), {})()
    problem.transition = problem.transition  # now the user's own, so it is checked
    problem.controls = nnbsde.Box([-20, 0.01], [20, 20])
    assert disagreement(problem, 1, Workers()) is None


@pytest.mark.parametrize(
    "members",
    [
        {"side": "upper"},
        {"running_reward": lambda s, t, x, a: -a[:, 0], "drift": 0.0},
        {"drift": 0.0, "diffusion": lambda s, t, x, a: a, "side": "upper"},
    ],
)
def test_a_problem_with_no_finite_optimum_is_named(members):
    with pytest.raises(nnbsde.InputError, match=r"no finite optimum.*a\[0\]"):
        tiny(variant(controls=nnbsde.Box(0, INF), **members))


def test_only_the_default_network_takes_an_infinite_box():
    with pytest.raises(nnbsde.InputError, match="give it finite ends"):
        tiny_q(simulator(controls=nnbsde.Box(-INF, INF)))
    for ends in ((INF, INF), (0, -INF), (math.nan, 1)):
        with pytest.raises(nnbsde.InputError, match="Box"):
            nnbsde.Box(*ends)


def test_an_optimum_on_a_bound_is_information():
    result = tiny(variant(controls=nnbsde.Box(-0.05, 3), control_names=["thrust"])).result
    assert any("thrust on a bound" in note for note in result.notes)
    assert not any("bound" in warning for warning in result.warnings)


def test_a_policy_that_presses_on_its_trust_region_gets_no_bracket(monkeypatch):
    def cramped(plan, used, before):
        region = before.trust_region
        return replace(region, low=region.steady - 0.01, high=region.steady + 0.01)

    monkeypatch.setattr("nnbsde.exploration.pilot.region_around", cramped)
    result = tiny(Steering(), bracket=True).result
    assert result.bracket is None
    assert any("beyond the range that was searched" in warning for warning in result.warnings)


def test_a_round_that_earns_less_is_never_kept(monkeypatch):
    reports, real = [], rounds.pilot_round

    def second_fails(*arguments):
        return FAILED if arguments[-1] == 2 else real(*arguments)

    monkeypatch.setattr(rounds, "pilot_round", second_fails)
    monkeypatch.setattr(LoggingMonitor, "pilot_ended", lambda _, *report: reports.append(report))
    problem, value, control = saving()
    assert is_solved(small(problem, pilot_rounds=3), value, [control])
    assert reports[1][1] == INF
    for (_, _, before), (_, earned, best) in pairwise(reports):
        assert best in (before, min(before, earned))


def test_a_network_follows_a_trend_that_is_not_exact_and_is_kept_only_if_it_holds_up(
    monkeypatch, tmp_path
):
    monkeypatch.setattr("nnbsde.exploration.full_solve.EXACT_FIT", 0)
    train = training.train

    def misled(model, x, wanted, *rest):
        return train(model, x, wanted + x[:, 0].sin(), *rest)

    monkeypatch.setattr(training, "train", misled)
    first, resumed = (small(Steering(), n_steps=8, checkpoint=tmp_path).result for _ in range(2))
    assert (tmp_path / "second-try").is_dir()
    assert first.policy_value == resumed.policy_value == pytest.approx(Steering.exact, rel=0.02)


@pytest.mark.slow
def test_a_value_that_rare_paths_carry_is_not_priced_too_low_with_a_small_error(tmp_path):
    """The box binds only on rare paths, which add 2% to the unconstrained value of 0.774."""
    problem = variant(
        horizon=20.0,
        controls=nnbsde.Box(-50, 50),
        drift=lambda s, t, x, a: 0.03 * x + 0.05 * a + 0.1,
        diffusion=lambda s, t, x, a: 0.15 * a,
        running_reward=nnbsde.ControlProblem.running_reward,
        terminal_reward=lambda s, x: (x[:, 0] - 7.235) ** 2,
    )
    sizes = {"n_steps": 32, "n_substeps": 32, "n_paths": 1024, "n_eval_paths": 1024}
    result = small(problem, checkpoint=tmp_path, **sizes).result
    assert (tmp_path / "second-try").is_dir()  # the bound distorts the quadratic
    assert 0.7896 - 3 * result.policy_stderr < result.policy_value < 0.7896 * 1.03


@pytest.mark.slow
def test_pilots_take_steps_short_enough_for_a_quick_mean_reversion():
    problem = variant(drift=lambda s, t, x, a: a - 25 * x, controls=nnbsde.Box(-INF, INF))
    result = tiny(problem, n_steps=48, n_paths=256, relative_step_error=0).result
    assert result.regression_value == pytest.approx(0.25 / 50, rel=0.2)
    assert not any("beyond the range" in warning for warning in result.warnings)


def test_a_steered_checkpoint_of_format_1_resumes_and_says_what_it_cannot_check(tmp_path):
    folder = shutil.copytree(FIXTURES / "format_1" / "steered_checkpoint", tmp_path / "checkpoint")
    kept = (folder / "step-00005.pt").read_bytes()
    with pytest.warns(nnbsde.InputWarning, match="without that check"):
        result = tiny(Steering(), checkpoint=folder, width=6).result
    assert (folder / "step-00005.pt").read_bytes() == kept
    assert result.policy_value == pytest.approx(Steering.exact, rel=0.04)
    with pytest.warns(nnbsde.InputWarning), pytest.raises(nnbsde.InputError, match="has changed"):
        tiny(variant(horizon=2.0), checkpoint=folder, width=6)
