"""A solve's doubts reach whoever uses it, and a simulation checks its Greeks."""

import json
from dataclasses import replace

import pytest
import torch
from helpers import SPREAD, black_scholes, one_asset, run_in_process, tiny

import nnbsde
from nnbsde.diagnostics import Doubt, Note
from nnbsde.solution import record_of
from nnbsde.wrappers import hedge_search
from nnbsde.wrappers.hedged_result import with_known_price

CALL = {"type": "call", "strike": 100, "maturity": 1, "bid": 5.9, "ask": 6.0}
TERMS = {"assets": {"S": {"spot": 100, "volatility": [0.1, 0.2]}}, "maturity": 1, "payoff": SPREAD}


@pytest.fixture(scope="module")
def starved():
    solution = tiny(one_asset("S > 100"), bracket=True, n_dual_paths=32)
    assert solution.result.warnings
    return solution


@pytest.fixture(scope="module")
def starved_file(starved, tmp_path_factory):
    starved.save(path := tmp_path_factory.mktemp("run") / "solution_upper.pt")
    return path


def test_python_repeats_the_solves_warning(starved):
    for use, options in (
        (nnbsde.hedge, {}),
        (nnbsde.risk, {"n_paths": 16}),
        (nnbsde.backtest, {"n_paths": 16, "mid": starved}),
    ):
        with pytest.warns(nnbsde.SolveWarning) as seen:
            use(starved, **options)
        assert starved.result.warnings[0] in str(seen[0].message)
        assert seen[0].filename == __file__


@pytest.mark.parametrize("action", ["query", "risk", "evaluate"])
def test_the_command_repeats_it_once(starved, starved_file, action, capsys):
    assert run_in_process(action, starved_file, "--paths", 16, "--json") == 0
    printed = capsys.readouterr()
    assert printed.err.count(starved.result.warnings[0]) == 1
    assert json.loads(printed.out)


def test_a_check_is_right_even_if_the_fit_is_not():
    call = one_asset("max(S - 100, 0)", 0.2)
    found = tiny(call, first_iterations=2).check(0.6, [108.0], n_paths=8192)
    up, middle, down = (black_scholes(spot, 100, 0.2, 0.4) for spot in (108.1, 108, 107.9))
    for figure, true in ((found.value, middle), (found.gradient[0], (up - down) / 0.2)):
        assert 0 < figure.stderr < 0.01 * true
        assert figure.value == pytest.approx(true, abs=3.5 * figure.stderr + 0.002 * true)


def test_a_check_gives_no_slope_in_a_variable():
    memory = {"variables": {"n": 0}, "events": [{"dates": [0.5], "set": {"n": "S > 100"}}]}
    solution = tiny(one_asset("n * S", **memory))
    slopes = solution.check(0.75, [100, 1], n_paths=64).gradient
    assert slopes[0].value == pytest.approx(1, abs=0.05)
    assert slopes[1] is None
    with pytest.raises(nnbsde.InputError, match="one state, at a time before"):
        solution.check(1, [100, 1])


def test_the_command_checks_one_state(starved, starved_file, capsys):
    arguments = "query", starved_file, "--time", 0.5, "--check", "--paths", 64
    assert run_in_process(*arguments, "S=95", "--json") == 0
    delta = json.loads(capsys.readouterr().out)["upper"]["delta S"]
    expected = starved.check(0.5, [95], n_paths=64).gradient[0]
    assert (delta["simulated"], delta["stderr"]) == (expected.value, expected.stderr)
    assert run_in_process(*arguments, "S=90:100:5") == 2
    assert "one state" in capsys.readouterr().err


def test_a_hedge_that_no_solve_confirms_is_cut_down(monkeypatch):
    solved = hedge_search._Search.solved

    def failing_in_full(search, quantities, settings, name, **changes):
        record = solved(search, quantities, settings, name, **changes)
        return record.with_result(value=99.0, bracket=[0, 200]) if name == "hedged" else record

    contract = nnbsde.Contract(**TERMS | {"payoff": "max(S - 100, 0)"}, quotes=[CALL])
    monkeypatch.setattr(hedge_search._Search, "solved", failing_in_full)
    result = tiny(contract, bracket=True, n_dual_paths=32).result
    assert result.quotes[0]["quantity"] == pytest.approx(0.5, abs=0.02)
    assert result.value == pytest.approx((6 + result.unhedged_value) / 2, abs=0.15)
    assert any("50% of them" in each for each in result.warnings)


def test_a_price_that_is_the_grids_says_so(starved):
    figures = {"value": 5.0, "policy_value": 4.9, "bracket": [4.8, 5.5]}
    record = replace(record_of(starved), diagnostics=[]).with_result(**figures)
    for known, value, kinds in (
        ((4.99, 5.03), 5.0, []),
        ((5.19, 5.21), 5.2, [Note.GRID_PRICE]),
        ((5.9, 6.0), 5.0, [Doubt.GRID_DISAGREES]),
    ):
        found = with_known_price(known, 7.0, record)
        assert found.result.value == pytest.approx(value)
        assert [each.kind for each in found.diagnostics] == kinds


def test_a_tolerance_counts_the_hedges_part(monkeypatch):
    monkeypatch.setattr(hedge_search, "_CAUTION", 1e6)
    monkeypatch.setattr("nnbsde.wrappers.hedged_result._UNSETTLED", 2)
    contract = nnbsde.Contract(**TERMS, quotes=[CALL])
    result = tiny(contract, bracket=True, n_dual_paths=32, tolerance=0.15).result
    assert result.bracket[1] - result.bracket[0] > 0.15 * result.value
    assert not any("was reached" in each for each in result.notes)
    assert any("not reached: the search for the hedge" in each for each in result.warnings)


def test_a_subclasss_own_members_are_never_dropped():
    class Calm(nnbsde.Contract):
        def controls_at(self, t):
            return nnbsde.Box(0.1, 0.12)

    class Coupon(nnbsde.Contract):
        def running_reward(self, t, x, a):
            return torch.ones_like(x[:, 0])

    with pytest.raises(nnbsde.InputError, match="own controls_at"):
        tiny(Calm(**TERMS, quotes=[CALL]))
    for kind, member in ((Calm, "controls_at"), (Coupon, "running_reward")):
        with pytest.raises(nnbsde.InputError, match=f"own {member}"):
            nnbsde.finite_difference(kind(**TERMS))
