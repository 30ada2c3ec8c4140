"""Prices that are small beside their payoffs, and dates that are crowded with events."""

import statistics

import pytest
import torch
from helpers import black_scholes, one_asset, tiny

import nnbsde
from nnbsde.regression.network import training
from nnbsde.solution import record_of

SPOTS = torch.linspace(70, 130, 61)[:, None]


@pytest.mark.slow
def test_a_far_calls_bid_is_right_and_never_negative():
    contract = one_asset("max(S - 130, 0)", (0.1, 0.4), rate=0.05)
    solution = nnbsde.solve(contract, side="lower", bracket=False, max_eval_paths=8192)
    true = black_scholes(100, 130, 0.1, 1, 0.05)
    assert solution.result.value == pytest.approx(true, rel=0.03)
    assert solution.result.regression_value == pytest.approx(true, rel=0.15)
    assert all(solution.value(t, SPOTS).min() >= 0 for t in (0, 0.5, 0.9))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_payoff_of_one_sign_keeps_it_in_queries_and_after_loading(sign, tmp_path):
    payoff = f"{sign} * (max(S - 100, 0) - 2 * max(S - 105, 0) + max(S - 110, 0))"
    tiny(one_asset(payoff), width=3).save(tmp_path / "s.pt")
    solution = nnbsde.load(tmp_path / "s.pt")
    fit = record_of(solution).policy.fit_at(0.9)
    assert (sign * fit.value(SPOTS)).min() < 0
    assert (sign * solution.value(0.9, SPOTS)).min() == 0
    assert (sign * solution.q_value(0.9, SPOTS, [0.1])).min() == 0


def test_a_payoff_of_both_signs_keeps_both():
    values = tiny(one_asset("max(S - 110, 0) - max(80 - S, 0)")).value(0.9, SPOTS)
    assert values.min() < -5 < 5 < values.max()


def test_substeps_that_are_asked_for_are_kept_on_crowded_dates(monkeypatch):
    monkeypatch.setattr("nnbsde.evaluation.pricing._MANY_DATES", 8)
    solution = tiny(one_asset("running_average(S)", fixings=12), n_steps=2, first_iterations=2)
    steps = []
    monkeypatch.setattr(
        "nnbsde.evaluation.forward.ForwardPass.estimate",
        lambda forward, *_: steps.append(len(forward.times) - 1),
    )
    solution.evaluate(16)
    solution.evaluate(16, n_substeps=2)
    assert steps == [12, 24]


@pytest.mark.study
def test_a_variance_swap_with_many_fixings_is_right_with_no_warning():
    contract = one_asset("10000 * (realised_variance(S) - 0.04)", (0.15, 0.25), fixings=70)
    result = nnbsde.solve(contract, n_steps=64, max_eval_paths=4096).result
    true = 10000 * (0.0625 + 0.03125**2 / 70 - 0.04)
    assert result.value == pytest.approx(true, rel=0.005)
    assert result.bracket[0] < true < result.bracket[1]
    assert result.warnings == []


@pytest.mark.parametrize(
    ("payoff", "is_nearly_linear"),
    [("10000 * realised_variance(S)", True), ("max(running_average(S) - 120, 0)", False)],
)
def test_many_fixings_extrapolate_only_a_tail_that_no_trend_carries(
    payoff, is_nearly_linear, monkeypatch
):
    """Left in, a variance swap's extrapolation compounds. Cut off, an Asian's tail is lost."""
    margins, train = [], training.train

    def watched(model, x, wanted, *rest):
        margins.append(float(model.transform.limits.max() - wanted.abs().max()))
        return train(model, x, wanted, *rest)

    monkeypatch.setattr(training, "train", watched)
    result = tiny(one_asset(payoff, (0.15, 0.25), fixings=65), n_substeps=1).result
    assert (statistics.median(margins) <= 0) == is_nearly_linear
    if is_nearly_linear:
        assert not any("misses its targets" in warning for warning in result.warnings)
