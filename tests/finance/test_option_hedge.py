"""Prices that are hedged with quoted options: true values, laws, and what uses the result."""

import json
import math
import shutil
from itertools import count, pairwise

import pytest
import torch
from helpers import (
    EXAMPLES,
    TINY_ARGUMENTS,
    Terminal,
    black_scholes,
    figures,
    one_asset,
    run_in_process,
    tiny,
)

import nnbsde
from nnbsde.finance.model.options.hedged_contract import holding
from nnbsde.regression.network.regressor import NetworkRegressor
from nnbsde.runtime.display import Display

SIDES = ("upper", "lower")
DIGITAL = "10 * (S >= 100)"


def quoted(strike, maturity=1, half_spread=0.05, sigma=0.15, rate=0.0, **terms):
    mid = black_scholes(100, strike, sigma, maturity, rate)
    prices = {"bid": max(mid - half_spread, 0), "ask": mid + half_spread}
    return {"type": "call", "strike": strike, "maturity": maturity} | prices | terms


def fast(contract, side="upper", **options):
    return nnbsde.solve(contract, side=side, solver="fast", **{"bracket": False} | options)


def quantities(solution):
    return [quote["quantity"] for quote in solution.result.quotes]


@pytest.fixture(scope="module")
def barrier():
    return fast(nnbsde.Contract.from_file(EXAMPLES / "hedged_barrier.yaml"), bracket=True)


@pytest.mark.slow
@pytest.mark.parametrize(("side", "true", "unhedged"), [("upper", 5.7, 6.4), ("lower", 3.74, 3.07)])
def test_a_digital_hedged_with_three_calls(side, true, unhedged):
    solution = fast(nnbsde.Contract.from_file(EXAMPLES / "hedged_digital.yaml"), side, bracket=True)
    result = solution.result
    assert result.value == pytest.approx(true, abs=0.02 * (5.7 - 3.74))
    assert result.bracket[0] < true < result.bracket[1]
    assert sum(result.bracket_parts.values()) == pytest.approx(
        result.bracket[1] - result.bracket[0]
    )
    assert result.unhedged_value == pytest.approx(unhedged, abs=0.1)
    if side == "upper":
        assert quantities(solution) == pytest.approx([0.88, -0.52, -0.34], abs=0.04)


def test_a_barrier_does_not_cancel_the_options(barrier):
    assert barrier.result.value == pytest.approx(1.85, abs=0.02 * (1.85 - 0.663))
    assert barrier.result.bracket[0] < 1.85 < barrier.result.bracket[1]
    legs = [quote | {"quantity": -quote["quantity"]} for quote in barrier.result.quotes]
    keys = ("asset", "type", "strike", "quantity")
    book = [{key: leg[key] for key in keys} | {"maturity": 0.5} for leg in legs]
    market = {"ACME": {"spot": 122, "volatility": [0.17, 0.23]}}
    alone = nnbsde.finite_difference(
        nnbsde.Contract(assets=market, rate=0.05, book=book), n_nodes=401
    )
    loan = barrier.result.hedge_cost * math.exp(0.025)
    for spots in ({"ACME": 122}, {"ACME": 122, "ended": 1}):
        hedge = nnbsde.hedge(barrier, 0.5, spots)
        assert hedge.price == pytest.approx(alone.value(122) + loan, abs=0.003)
        assert hedge.delta["ACME"] == pytest.approx(alone.delta(122), abs=0.002)
    assert len(hedge.options) == sum(map(bool, quantities(barrier)))


def test_the_backtest_holds_the_options_and_breaks_even_in_the_worst_case(barrier):
    rows = {r["scenario"]: r for r in nnbsde.backtest(barrier).summary() if r["hedge"] == "band"}
    assert abs(rows["worst_case"]["mean"]) < 4 * rows["worst_case"]["stderr"] + 0.04
    assert all(row["mean"] > -3 * row["stderr"] for row in rows.values())
    (band,), left = nnbsde.risk(barrier).bands, barrier.result.exposure["hedged"]["ACME"]
    assert band.high.value - band.low.value == pytest.approx(left["wider_band"], rel=0.15)


@pytest.mark.parametrize(
    "terms",
    [
        {"knock_out": {"above": 110, "rebate": 1}},
        {"knock_in": {"below": 95}},
        {"events": [{"dates": 3, "when": "S > 100", "pay": 2, "end": True}]},
        {"exercise": "american"},
    ],
)
@pytest.mark.filterwarnings("ignore:.*is after maturity")
def test_options_keep_their_own_value_however_the_trade_ends(terms):
    """Under one known volatility prices add, so fairly priced options change nothing."""
    cash = [{"date": 0.4, "amount": 2}, {"date": 1.2, "amount": 3}]
    market = {
        "assets": {"S": {"spot": 100, "volatility": 0.2, "cash_dividends": cash}},
        "rate": 0.05,
    }
    terms = terms | market | {"maturity": 0.75, "payoff": "max(105 - S, 0)"}
    quotes = []
    for maturity in (0.5, 0.75, 1.5):
        call = nnbsde.Contract(**market, maturity=maturity, payoff="max(S - 100, 0)")
        price = nnbsde.finite_difference(call, n_nodes=401).value(100)
        quotes.append(quoted(100, maturity) | {"bid": price, "ask": price})
    trade = nnbsde.Contract(**terms, quotes=quotes)
    true = nnbsde.finite_difference(nnbsde.Contract(**terms), n_nodes=401).value(100)
    solution = holding_tiny(trade, [0.5, -1, 2])
    earned = solution.evaluate(16_384)
    assert earned.value == pytest.approx(true, abs=3.5 * earned.stderr + 0.05)
    row = nnbsde.backtest(solution, mid=solution).summary()[0]
    assert row["premium"] - row["mean"] == pytest.approx(true, abs=3.5 * row["stderr"] + 0.05)


def holding_tiny(trade, held):
    """A solve of the trade with those holdings, and no search."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nnbsde.wrappers.hedge_search.instruments_of", lambda problem: None)
        return tiny(holding(trade, "upper", held), n_steps=16)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize(
    ("payoff", "quote"),
    [
        ("max(S - 100, 0)", quoted(100)),
        ("S >= 100", {"type": "digital", "strike": 100, "maturity": 1, "bid": 0.46, "ask": 0.48}),
    ],
)
def test_a_trade_that_is_itself_quoted_prices_inside_its_quote(payoff, quote, side):
    result = tiny(one_asset(payoff, quotes=[quote, quoted(110)]), side=side).result
    slack = 0.05 * (quote["ask"] - quote["bid"])
    assert quote["bid"] - slack <= result.value <= quote["ask"] + slack


@pytest.mark.parametrize("bracket", [True, False])
def test_the_rounding_that_a_perfect_hedge_leaves_is_no_cause_to_warn(bracket):
    quotes = [quoted(strike, rate=0.03) for strike in (90, 110)]
    spread = one_asset("max(S - 90, 0) - max(S - 110, 0)", rate=0.03, quotes=quotes)
    solution = tiny(spread, side="lower", bracket=bracket)
    assert quantities(solution) == [-1, 1] and solution.result.warnings == []


@pytest.mark.slow
def test_more_quotes_never_widen_the_band():
    chains = [], [quoted(90)], [quoted(90), quoted(110, 0.5)], [quoted(k) for k in (90, 100, 110)]
    chains[3].append(quoted(110, 0.5))
    asks = [tiny(one_asset(DIGITAL, quotes=chain), n_steps=16).result for chain in chains]
    for fewer, more in pairwise(asks):
        assert more.value <= fewer.value + 3 * math.hypot(fewer.policy_stderr, more.policy_stderr)
    assert asks[-1].value < asks[0].value - 0.4


@pytest.mark.parametrize("side", SIDES)
def test_quotes_too_wide_to_help_give_the_unhedged_price(side):
    solution = tiny(one_asset(DIGITAL, quotes=[quoted(100, half_spread=2.5)]), side=side)
    assert quantities(solution) == [0]
    assert solution.result.value == tiny(one_asset(DIGITAL), side=side).result.value


def test_a_band_from_zero_can_be_hedged():
    spread, quotes = "max(S - 90, 0) - max(S - 110, 0)", [quoted(90), quoted(110)]
    result = tiny(one_asset(spread, (0, 0.2), quotes=quotes)).result
    assert result.value == pytest.approx(quotes[0]["ask"] - quotes[1]["bid"], abs=0.02)


def test_a_size_limits_the_quantity():
    solution = tiny(one_asset("3 * max(S - 100, 0)", quotes=[quoted(100, size=1.5)]))
    assert quantities(solution) == [1.5]
    true = 1.5 * (quoted(100)["ask"] + black_scholes(100, 100, 0.2, 1))
    assert solution.result.value == pytest.approx(true, abs=0.05)


def two_assets(payoff, quotes):
    assets = {name: {"spot": 100, "volatility": [0.1, 0.2]} for name in "AB"}
    return nnbsde.Contract(assets=assets, maturity=1, correlation=0.3, payoff=payoff, quotes=quotes)


def test_a_sum_over_assets_is_hedged_name_by_name(tmp_path):
    quotes = [quoted(100, asset="B"), quoted(110, asset="A", maturity=1)]
    solution = tiny(two_assets("max(A - 110, 0) - 2 * max(B - 100, 0)", quotes))
    assert quantities(solution) == pytest.approx([-2, 1], abs=0.01)
    assert solution.result.value == pytest.approx(quotes[1]["ask"] - 2 * quotes[0]["bid"], abs=0.02)
    solution.save(tmp_path / "s.pt")
    assert nnbsde.hedge(nnbsde.load(tmp_path / "s.pt")) == nnbsde.hedge(solution)


@pytest.mark.study
def test_the_search_by_rough_solves_finds_a_known_hedge_and_resumes(tmp_path, monkeypatch):
    """The payoff is a function, so the solver cannot see that it is two quoted calls."""
    quotes = [quoted(100, asset="B"), quoted(110, asset="A"), quoted(90, asset="A")]
    contract = two_assets(lambda x: (x[:, 0] - 110).relu() + (x[:, 1] - 100).relu() / 2, quotes)
    sizes = {"n_steps": 8, "checkpoint": tmp_path / "steps"}
    whole = tiny(contract, **sizes)
    assert quantities(whole) == pytest.approx([0.5, 1, 0], abs=0.08)
    assert whole.result.value == pytest.approx(quotes[1]["ask"] + quotes[0]["ask"] / 2, abs=0.15)

    shutil.rmtree(tmp_path / "steps" / "hedged")
    (tmp_path / "steps" / "round-2" / "step-00000.pt").unlink()
    fitted, fit = [], NetworkRegressor.fit
    monkeypatch.setattr(NetworkRegressor, "fit", lambda *both: fitted.append(1) or fit(*both))
    resumed = tiny(contract, **sizes)
    assert (resumed.result.value, quantities(resumed)) == (whole.result.value, quantities(whole))
    assert len(fitted) == len(whole.times)

    whole.save(tmp_path / "s.pt")
    for problem in (None, contract):
        loaded = nnbsde.load(tmp_path / "s.pt", problem=problem)
        assert loaded.evaluate(256) == whole.evaluate(256)
    with pytest.raises(nnbsde.InputError, match="other quotes"):
        nnbsde.load(tmp_path / "s.pt", problem=two_assets("A", quotes[:1]))


def test_what_cannot_be_hedged_is_refused():
    class Paying(nnbsde.Contract):
        def running_reward(self, t, x, a):
            return torch.ones(len(x))

    terms = {"assets": {"S": {"spot": 100, "volatility": [0.1, 0.2]}}, "maturity": 1, "payoff": "S"}
    with pytest.raises(nnbsde.InputError, match="own running_reward"):
        tiny(Paying(**terms, quotes=[quoted(100)]))
    with pytest.raises(nnbsde.InputError, match="network's gammas"):
        tiny(nnbsde.Contract(**terms, quotes=[quoted(100)]), dispersion=0)
    with pytest.warns(UserWarning, match="unhedged"):
        nnbsde.finite_difference(nnbsde.Contract(**terms, quotes=[quoted(100)]), n_nodes=51)


@pytest.mark.slow
def test_the_command_shows_the_hedge(tmp_path, capsys):
    text = (
        (EXAMPLES / "hedged_digital.yaml").read_text().replace("maturity: 1\n", "maturity: 360d\n")
    )
    (tmp_path / "t.yaml").write_text(text)
    sizes = [a for a in TINY_ARGUMENTS if a != "report=false"]
    assert run_in_process(f"contract={tmp_path}/t.yaml", *sizes, f"hydra.run.dir={tmp_path}/r") == 0
    printed, page = capsys.readouterr().out, (tmp_path / "r" / "report.html").read_text()
    words = "narrow the quote", "ACME 90 call, 1 year", "cost of the options", "exposure left"
    assert all(each in printed and each in page for each in words)
    ask = figures(tmp_path / "r")
    assert ask["value"] < ask["unhedged_value"]
    assert ask["hedge_cost"] == pytest.approx(sum(quote["cost"] for quote in ask["quotes"]))
    for time, n_held in (("362d", 3), ("1Y", 0)):  # the trade is over by then
        assert run_in_process("query", tmp_path / "r", "--time", time, "--json") == 0
        assert len(json.loads(capsys.readouterr().out)["upper"]["options"]) == n_held
    assert run_in_process("query", tmp_path / "r", "--time", "2Y") == 2


def test_the_search_has_a_progress_bar(tmp_path, monkeypatch):
    terminal, clock = Terminal(), count()
    monkeypatch.setattr("sys.stderr", terminal)
    monkeypatch.setattr("tqdm.std.time", lambda: float(next(clock)))
    monitor = Display("upper", tmp_path, 0)
    for share in (0, 0.25, 1):
        monitor.hedge_searched(share)
    monitor.close()
    assert "upper: choosing options:  25%" in terminal.getvalue()
