"""The prices of calls, windows, continuous statistics and quantos, and a desk's work on them."""

import json
import math
from functools import cache
from statistics import NormalDist

import plain_monte_carlo
import pytest
import QuantLib
import yaml
from helpers import (
    EXAMPLES,
    QUICK,
    TINY_ARGUMENTS,
    black_scholes,
    earns,
    one_asset,
    run_in_process,
    tiny,
)
from term_sheets import TRADES

import nnbsde
from nnbsde import Contract
from nnbsde.finance.desk.reference import centre_contract

QUANTO = {"rate": 0.005, "volatility": 0.1, "correlation": [-0.4, 0]}
CALLABLE = TRADES["a callable note"]
# Every new term that one asset can have together.
SHEET = {
    "maturity": "2027-10-04",
    "start": 100,
    "notional": 2000,
    "currency": "EUR",
    "calendar": "XNYS",
    "payment_lag": 3,
    "parameters": {"coupon": 3},
    "events": [
        {"dates": "quarterly", "when": "S >= level", "pay": "coupon", "levels": [90, 85, 80]}
    ],
    "callable": {"dates": "quarterly to 2027-07-04", "pay": 100},
    "knock_out": {"above": 135, "watch": "continuous from 2027-05-03", "rebate": 100},
    "payoff": "if(touched(S <= 80 to 2027-08-02), min(S, 100), 100)",
}


def market(day="2027-01-04", spot=100, history=None, **quanto):
    asset = {"spot": spot, "volatility": [0.2, 0.3], "quanto": QUANTO | quanto}
    asset["cash_dividends"] = [{"date": "2027-06-01", "amount": "2%"}]
    return {"valuation_date": day, "rate": 0.03, "assets": {"S": asset}, "history": history}


def on_grid(contract, side="upper", n_nodes=401):
    return nnbsde.finite_difference(contract, side, n_nodes=n_nodes).value(contract.assets[0].spot)


@cache
def solved_sheet():
    return nnbsde.solve(Contract(market=market(), **SHEET), side="lower", solver="fast")


@pytest.mark.parametrize("name", [n for n, each in TRADES.items() if "S" in each.terms["assets"]])
def test_the_grid_gives_the_true_values(name):
    terms, ask, bid, _ = TRADES[name]
    for true, side in {ask: "upper", bid: "lower"}.items():
        assert on_grid(Contract(**terms), side, 601) == pytest.approx(true, rel=0.001)


@pytest.mark.parametrize(
    "name", ["a barrier that is watched from the sixth month", "a continuous lookback"]
)
def test_a_few_long_steps_are_exact(name):
    assert earns(Contract(**TRADES[name].terms), TRADES[name].ask, n_steps=3)


def test_an_extreme_is_taken_only_within_its_window():
    """The spot at its start is a factor, and the rest is a lookback of half a year."""
    late = one_asset("S - running_min(S)", 0.3, fixings="continuous from 6M")
    deviation = 0.3 * 0.5**0.5
    below = NormalDist().cdf(-deviation / 2)
    true = 1 - 2 * below + deviation * (NormalDist().pdf(deviation / 2) - deviation / 2 * below)
    assert earns(late, 100 * true)
    assert on_grid(late, n_nodes=601) == pytest.approx(100 * true, 0.005)


def test_a_continuous_average_gives_linetskys_price():
    asian = one_asset("max(running_average(S) - 2, 0)", 0.5, 2, rate=0.05, fixings="continuous")
    assert earns(asian, 0.246416, n_substeps=4)
    assert on_grid(asian, n_nodes=601) == pytest.approx(0.246416, 0.005)


def test_a_dividend_in_proportion_is_a_lower_spot():
    dividends = [{"date": "3M", "amount": "4%"}, {"date": "9M", "amount": "6%"}]
    asset = {"spot": 100, "volatility": 0.2, "cash_dividends": dividends}
    call = Contract(maturity=1, assets={"S": asset}, payoff="max(S - 90, 0)")
    true = black_scholes(100 * 0.96 * 0.94, 90, 0.2, 1)
    assert earns(call, true)
    assert on_grid(call) == pytest.approx(true, 0.001)


def test_a_quantos_head_weighs_its_drift_against_its_gamma():
    """A forward has no gamma, so volatility counts only through the exchange rate."""
    asset = {"spot": 100, "volatility": [0.1, 0.4], "quanto": QUANTO | {"correlation": [-0.5, 0.8]}}
    assets = {"A": asset, "B": asset | {"spot": 50}}
    forwards = Contract(maturity=1, assets=assets, payoff="A - B", correlation=0.3)
    solution = tiny(forwards)
    true = 100 * math.exp(0.005 + 0.5 * 0.04) - 50 * math.exp(0.005 - 0.8 * 0.04)
    assert solution.result.policy_value == pytest.approx(true, 0.001)
    assert nnbsde.hedge(solution).quanto_correlation == pytest.approx({"A": -0.5, "B": 0.8})


def test_a_holder_who_is_called_may_still_convert():
    """With no dividend and a call at 0, the convertible is the share itself."""
    convertible = one_asset("S", exercise="american", callable={"dates": ["6M"], "pay": 0})
    assert on_grid(convertible) == pytest.approx(100, 1e-4)
    assert tiny(convertible).result.policy_value == pytest.approx(100, 1e-3)


@pytest.mark.parametrize(("side", "true"), [("upper", CALLABLE.ask), ("lower", CALLABLE.bid)])
def test_a_starved_fit_of_a_callable_note_is_bracketed(side, true):
    result = tiny(Contract(**CALLABLE.terms), side=side, bracket=True, **QUICK).result
    assert result.bracket[0] < true < result.bracket[1]
    assert result.policy_is_bound == (side == "lower")  # the issuer's own errors raise the price


@pytest.mark.slow
@pytest.mark.parametrize("side", ["upper", "lower"])
def test_an_issuer_against_a_holder_is_bracketed(side):
    call = {"dates": "quarterly to 9M", "pay": 108, "when": "S > 95"}
    terms = {"events": [{"dates": 4, "pay": 1.5}], "exercise": "american from 3M", "callable": call}
    convertible = one_asset("max(S, 90)", (0.2, 0.35), dividend=0.04, rate=0.03, **terms)
    result = nnbsde.solve(convertible, side=side, solver="fast").result
    true = on_grid(convertible, side)
    assert result.bracket[0] < true < result.bracket[1]
    assert result.value == pytest.approx(true, abs=0.04)


def test_a_whole_term_sheet_agrees_with_the_grid_and_is_stored(tmp_path):
    solution = solved_sheet()
    result, grid = solution.result, nnbsde.finite_difference(solution.problem, "lower", n_nodes=801)
    assert result.bracket[0] < grid.value(100) < result.bracket[1]
    assert result.value == pytest.approx(grid.value(100), abs=1)
    assert nnbsde.hedge(solution).delta["S"] == pytest.approx(grid.delta(100), 0.02)
    solution.save(tmp_path / "s.pt")
    assert nnbsde.load(tmp_path / "s.pt").evaluate(256) == solution.evaluate(256)


def test_risk_gives_the_chance_of_each_call_and_the_slopes_in_a_quanto():
    solution = solved_sheet()
    found = nnbsde.risk(solution, n_paths=1024)
    assert [round(365 * t) for t in found.calls] == [91, 183]  # the Fourth of July is rolled
    assert all(0.02 < chance.value <= found.endings[t].value for t, chance in found.calls.items())
    chances = [*found.endings.values(), found.ending_between_dates]
    assert sum(chance.value for chance in chances) == pytest.approx(1)
    slopes = {each.kind: each for each in nnbsde.sensitivities(solution, n_paths=2048)}
    moved = (Contract(market=market(rate=rate), **SHEET) for rate in (-0.005, 0.015))
    low, high = (on_grid(each, "lower") for each in moved)
    true = (high - low) / 2
    assert slopes["quanto rate"].value == pytest.approx(true, abs=4 * slopes["quanto rate"].stderr)


def test_a_term_sheet_is_marked_after_a_call_date():
    closes = {"2027-04-05": {"S": {"close": 93, "low": 90}}}
    closes["2027-04-07"] = {"S": {"close": 94, "low": 92}}
    later = market("2027-04-07", 94, closes, correlation=[-0.3, 0.1])
    result = nnbsde.reprice(solved_sheet(), later).result
    true = on_grid(Contract(market=later, trade_date="2027-01-04", **SHEET), "lower", 801)
    assert result.bracket[0] < true < result.bracket[1]
    assert result.explain["cash paid"] == -60
    assert result.explain["quanto S"] < 0


@pytest.mark.parametrize("name", TRADES)
def test_each_trade_is_resumed_saved_and_backtested(name, tmp_path):
    contract, sizes = Contract(**TRADES[name].terms), QUICK | {"checkpoint": tmp_path / "steps"}
    whole = tiny(contract, **sizes)
    for early in sorted((tmp_path / "steps").glob("step-*.pt"))[:2]:
        early.unlink()
    tiny(contract, **sizes).save(tmp_path / "s.pt")
    loaded = nnbsde.load(tmp_path / "s.pt")
    assert loaded.evaluate(256) == whole.evaluate(256)
    # Whatever the hedge, its gains have mean zero. So the worst case gives back the policy's value.
    worst = nnbsde.backtest(loaded, n_paths=1024, mid=loaded).summary()[-2]
    error = math.hypot(worst["stderr"], whole.result.policy_stderr)
    assert worst["premium"] - worst["mean"] == pytest.approx(
        whole.result.policy_value, abs=4 * error + 0.1 * worst["deviation"]
    )


def test_a_notional_is_quoted_in_percent_and_stored_in_money(tmp_path, capsys):
    terms = CALLABLE.terms | {"notional": 250_000, "currency": "<b>CHF"}
    (tmp_path / "t.yaml").write_text(yaml.safe_dump(terms))
    sizes = [each for each in TINY_ARGUMENTS if each != "report=false"]
    run = f"contract={tmp_path / 't.yaml'}", "side=upper", f"hydra.run.dir={tmp_path}"
    assert run_in_process(*run, *sizes) == 0
    ask = json.loads((tmp_path / "result.json").read_text())["upper"]
    assert ask["value"] == pytest.approx(2500 * ask["percent"])
    assert ask["percent"] == pytest.approx(CALLABLE.ask, abs=2)
    assert "in <b>CHF" in capsys.readouterr().out
    page = (tmp_path / "report.html").read_text()
    assert "in &lt;b&gt;CHF" in page
    assert page.count("by the issuer&#39;s call") == 5


@pytest.mark.study
def test_the_retail_note_gives_plain_monte_carlo():
    exchanges = QuantLib.JointCalendar(
        QuantLib.UnitedStates(QuantLib.UnitedStates.NYSE),
        QuantLib.Switzerland(),
        QuantLib.Germany(QuantLib.Germany.Xetra),
    )
    paid = plain_monte_carlo.retail_note_without_its_call(
        lambda day: exchanges.isBusinessDay(QuantLib.Date.from_date(day))
    )
    terms = yaml.safe_load((EXAMPLES / "retail_note.yaml").read_text())
    note = centre_contract(Contract(**terms | {"callable": None, "notional": 100}))
    found = nnbsde.solve(note, solver="fast", bracket=False).evaluate(40_000)
    error = math.hypot(found.stderr, paid.std() / len(paid) ** 0.5)
    assert found.value == pytest.approx(paid.mean(), abs=3.5 * error)
