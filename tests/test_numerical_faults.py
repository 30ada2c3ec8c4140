import math
import warnings

import pytest
import torch
from helpers import Steering, agrees, black_scholes, call_spread, fast, one_asset, tiny, variant

import nnbsde
from nnbsde import Estimate
from nnbsde.diagnostics import Doubt
from nnbsde.evaluation.verdict import headline, mid_estimate
from nnbsde.evaluation.verdict import unbracketed_doubts as doubts
from nnbsde.regression.network import training


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (
            {"terminal_reward": lambda s, x: x[:, 0].log()},
            "backward step 5 of 6: terminal_reward gave NaN",
        ),
        ({"drift": lambda s, t, x, a: a / (t < 0.5)}, "drift or diffusion gave"),
        (
            {"running_reward": lambda s, t, x, a: x[:, 0].exp() / (t < 0.5)},
            "running_reward gave infinity at t",
        ),
        (
            {"driver": lambda s, t, x, a, y, z: (0.5 - t + 0 * y).sqrt()},
            "backward step . of 6: driver gave NaN",
        ),
    ],
)
def test_nan_or_infinity_stops_the_run_with_the_step_and_the_cause(members, message):
    with pytest.raises(nnbsde.NumericalError, match=message):
        tiny(variant(**members))


@pytest.mark.parametrize(
    "payoff", ["log(S - 100)", "log(S - 100) > 0", "max(sqrt(S - 100), 0)", "S / 0"]
)
def test_a_formula_cannot_hide_nan(payoff):
    with pytest.raises(nnbsde.NumericalError, match="terminal_reward"):
        tiny(one_asset(payoff))


@pytest.mark.parametrize("damage", [math.nan, 1e6])
def test_a_diverging_fit_never_becomes_a_price(monkeypatch, damage):
    calibrate = training.calibrate
    monkeypatch.setattr(
        training, "calibrate", lambda model, x, y, *rest: calibrate(model, x, y.add_(damage), *rest)
    )
    with pytest.raises(nnbsde.NumericalError, match=r"step [1-6] of 6.*diverged.*n_steps=24"):
        tiny(call_spread())


@pytest.mark.slow
def test_steps_that_are_too_long_warn_and_more_cure_it(monkeypatch):
    stiff = variant(drift=lambda s, t, x, a: a - 20 * x)
    monkeypatch.setattr("nnbsde.exploration.time_scales.approximation", lambda plan: None)
    assert any("more solver.n_steps" in each for each in tiny(stiff).result.warnings)
    assert tiny(stiff, n_steps=24).result.value == pytest.approx(0.25 / 40, rel=0.1)


def test_zero_volatility():
    result = fast(one_asset("max(S - 90, 0)", 0, rate=0.05))
    assert result.value == pytest.approx(100 - 90 * math.exp(-0.05), abs=2e-3)


@pytest.mark.filterwarnings("ignore:maturity. 30 is read")
@pytest.mark.parametrize(("maturity", "sigma"), [(1 / 365, 0.2), (30, 0.3), (1, 1.5)])
def test_extreme_maturities_and_volatilities(maturity, sigma):
    contract = one_asset("max(S - 100, 0)", [sigma / 2, sigma], maturity=maturity, rate=0.02)
    result, true = fast(contract), black_scholes(100, 100, sigma, maturity, 0.02)
    assert agrees(result, true, slack=0.004 * true)
    assert result.value == pytest.approx(true, rel=0.01)


@pytest.mark.parametrize("solver", ["fast", "paper"])
@pytest.mark.parametrize(("payoff", "amount"), [("0", 0), ("7", 7), ("max(S - 1e6, 0)", 0)])
@pytest.mark.filterwarnings("ignore:payoff.*times the spot")
def test_a_constant_payoff(payoff, amount, solver):
    # The paper's basis has seen too few states for a dual.
    sizes = {"n_paths": 512, "n_steps": 8, "bracket": solver != "paper"}
    result = nnbsde.solve(one_asset(payoff, rate=0.1), solver=solver, **sizes).result
    assert result.value == pytest.approx(amount * math.exp(-0.1), abs=1e-3)
    doubts = [text[:17] for text in result.warnings if not text.startswith("payoff: ")]
    assert doubts == ["None of the paths"] * (amount == 0 and solver != "paper")


def test_a_single_time_step():
    result = fast(one_asset("max(S - 100, 0)"), n_steps=1, n_substeps=1)
    assert agrees(result, black_scholes(100, 100, 0.2, 1))


def test_float64():
    solution = nnbsde.solve(call_spread(), solver="fast", precision=64)
    assert solution.gradient(0, [[100]]).dtype == torch.float64
    assert solution.result.value == pytest.approx(11.2046, rel=0.004)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize(
    "options", [{}, {"basis": "polynomial", "n_paths": 2**16}, {"head": "search"}]
)
def test_everything_works_without_gradients(mode, options, tmp_path):
    with mode():
        solution = tiny(Steering(), **options)
        solution.save(tmp_path / "s.pt")
        loaded, x = nnbsde.load(tmp_path / "s.pt"), torch.tensor([[0.5]])
        answers = [
            s.control(0.3, x) + s.gradient(0.3, x) + s.gradient(1, x) for s in (solution, loaded)
        ]
    expected = solution.control(0.3, [[0.5]]) + solution.gradient(0.3, [[0.5]]) + 1
    torch.testing.assert_close(answers, [expected, expected])


def test_a_far_query_warns_and_a_near_one_does_not(spread):
    with pytest.warns(nnbsde.ExtrapolationWarning, match="S lies far outside") as caught:
        spread["upper"].value(0, [[1000]])
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        spread["upper"].value(0, [[85], [115]])


@pytest.mark.parametrize(
    ("t", "x"), [(2, [100]), (-1, [100]), (0, [90, 100]), (0, [math.nan]), (0, [-5]), ("a", [1])]
)
def test_a_bad_query_is_refused(spread, t, x):
    with pytest.raises(nnbsde.InputError):
        spread["upper"].value(t, x)


def test_the_value_at_the_horizon_is_the_payoff(spread):
    assert spread["upper"].value(1, [[80], [97], [120]]).tolist() == [0, 7, 20]


def test_the_mid_estimate_and_the_warnings():
    assert [mid_estimate(1, 12, 10), mid_estimate(1, 8, 10)] == [11, 10]
    assert [mid_estimate(-1, 8, 10), mid_estimate(-1, 12, 10)] == [9, 10]
    policy, worse, better = (Estimate(value, 0.01, 100) for value in (10, 9, 11))
    assert doubts(1, 10.05, policy, worse, 10) == []
    assert doubts(1, 11, policy, worse, 1) == [Doubt.ESTIMATES_DISAGREE(gap=1)]
    assert doubts(1, 10, policy, better, 1) == [Doubt.LOSES_TO_CONSTANT(loss=1)]
    assert doubts(-1, 10, policy, worse, 1) == [Doubt.LOSES_TO_CONSTANT(loss=1)]


def test_a_wild_regression_estimate_hardly_moves_the_value():
    policy, better = Estimate(10, 0.0, 100), Estimate(11, 0.0, 100)
    assert headline(1, 10.02, policy, policy, 0.04) == pytest.approx(10.01)
    assert headline(1, 18, policy, policy, 0.04) == pytest.approx(10.02)
    assert headline(-1, 2, policy, policy, 0.04) == pytest.approx(9.98)
    assert headline(1, 9, policy, better, 10) == 11


def test_a_payoff_too_rich_for_the_network_is_flagged():
    assets = {f"S{i}": {"spot": 100, "volatility": [0.1, 0.2]} for i in range(30)}

    def payoff(x):  # a formula would be split by its terms
        return (5 - (x - 100).abs()).clamp_min(0).sum(1)

    result = tiny(nnbsde.Contract(assets=assets, payoff=payoff, maturity=1), first_iterations=5)
    assert any("misses its targets" in warning for warning in result.result.warnings)


@pytest.mark.study
def test_a_fits_overshoot_does_not_grow_where_volatility_may_change_fivefold():
    worst, bands = "min(each / start(each))", [(0.13, 0.676), (0.148, 0.554), (0.136, 0.309)]
    spots = {"A": 31.184, "B": 21.526, "C": 43.17}
    note = nnbsde.Contract(
        assets={n: {"spot": spots[n], "volatility": b} for n, b in zip(spots, bands, strict=True)},
        correlation={"A B": [0.114, 0.555], "A C": [-0.069, 0.517], "B C": [-0.037, 0.45]},
        rate=0.03,
        maturity=1,
        events=[
            {"dates": ["3M", "6M", "9M", "1Y"], "when": f"{worst} >= 75%", "pay": 2.5},
            {"dates": ["6M", "9M"], "when": f"{worst} >= 100%", "pay": 100, "end": True},
        ],
        payoff=f"100 * if(touched(each <= 60% * start(each)), min({worst}, 1), 1)",
    )
    ask = nnbsde.solve(note, bracket=False).result
    assert 103 < ask.policy_value < ask.regression_value < 115
