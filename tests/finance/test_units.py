"""No unit is dropped, what has two readings is refused, and what looks like a mistake warns."""

import json
import warnings

import pytest
import torch
from helpers import TINY_ARGUMENTS, one_asset, run_in_process

import nnbsde
from nnbsde import InputError, InputWarning
from nnbsde.finance.terms.contract import read_terms
from nnbsde.finance.terms.contract_file import read_contract_file

pytestmark = pytest.mark.filterwarnings("error::nnbsde.InputWarning")


def terms(asset=(), **changes):
    assets = {
        "S": {"spot": 200, "volatility": 0.2, **dict(asset)},
        "B": {"spot": 50, "volatility": 0},
    }
    stated = {"assets": assets, "maturity": 1, "payoff": "S", "valuation_date": "2026-12-18"}
    return read_terms(**stated | changes)


def option(**changes):
    return {"asset": "S", "type": "call", "strike": 200, "maturity": 1, "quantity": 1} | changes


def test_a_level_in_percent_is_of_its_own_assets_spot():
    barriers = [{"asset": "S", "below": "70%", "above": "110 %"}, {"asset": "B", "below": "$30"}]
    found = terms(knock_out=barriers, book=[option(asset="B", strike="110%")], payoff=None)
    assert [barrier.level for barrier in found.knock_outs] == [220, 140, 30]
    assert found.positions[0].strike == 55
    spread = nnbsde.experiment("geo_call_spread", strikes=["90%", "110%"])
    assert spread.terminal_reward(torch.full((1, 5), 100.0)).item() == pytest.approx(10)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"asset": {"dividend": "$0.26"}}, "dividend.*takes a yield"),
        ({"asset": {"dividend": "0,02 €"}}, "dividend.*takes a yield"),
        ({"asset": {"dividend": "USD 0.02"}}, "dividend must be a finite number"),
        ({"asset": {"volatility": [0.1, "£0.2"]}}, "volatility.*amount of money"),
        ({"asset": {"spot": "100%"}}, "spot.*is a percentage"),
        ({"asset": {"spot": "1$5"}}, "spot must be a finite number"),
        ({"rate": "$0.05"}, "rate.*amount of money"),
        ({"rate": "$5%"}, "rate must be a finite number"),
        ({"correlation": "$0.5"}, "correlation.*amount of money"),
        ({"maturity": "50%"}, "maturity.*is a percentage"),
        ({"maturity": "$1"}, "maturity.*amount of money"),
        ({"maturity": 365}, "over 100 years away.*90d"),
        ({"maturity": "6/18"}, "maturity"),
        ({"maturity": "1/0"}, "maturity"),
        ({"maturity": "10bd"}, "maturity"),
        ({"maturity": "1,000d"}, "ambiguous"),
        ({"maturity": "Jun 2027"}, "maturity"),
        ({"maturity": "27-06-28"}, "ambiguous; write 2027-06-28 or 2028-06-27"),
        ({"maturity": "2027-06-17T22:00:00Z"}, "maturity"),
        ({"maturity": 20270230}, "not in the calendar"),
        ({"book": [option(strike="+25%")]}, "ambiguous; write 125% for a rise"),
        ({"exercise": "6M"}, r"write \[6M\] for that one date, or every 6M"),
        ({"payoff": "max(S - 100%, 0)"}, "ambiguous; write 200 for that share.*or 1 for"),
        ({"payoff": "100 * (min(S, B) < 70%)"}, "70% next to a price"),
        ({"payoff": "max(S, 90%)"}, "90% next to a price"),
        ({"payoff": "max((S + B) / 2 - 100%, 0)"}, "next to a price"),
        ({"payoff": "max(90% - running_min(S), 0)", "fixings": 4}, "next to a price"),
        ({"payoff": "max(S - $100, 0)"}, "without a currency sign"),
    ],
)
def test_a_unit_that_does_not_belong_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        terms(**changes)


@pytest.mark.parametrize(
    ("text", "time"),
    [
        *[("90d", 90 / 365), ("90 Days", 90 / 365), ("2W", 14 / 365), ("29/365", 29 / 365)],
        *[("6M", 0.5), ("6 months", 0.5), ("1/2", 0.5), ("126 / 252", 0.5), ("0,5y", 0.5)],
        *[("2Y", 2), ("1Y6M", 1.5), ("1 year 6 months", 1.5), ("1.5 yrs", 1.5)],
        *[(day, 182 / 365) for day in (20270618, "20270618.0", "18-Jun-27", "18JUN27", "6/18/27")],
        *[("Jun 18 '27", 182 / 365), ("2027-06-18 16:00:00", 182 / 365)],
    ],
)
def test_a_time_is_read_alike_wherever_it_stands(text, time):
    found = terms(
        asset={"volatility": [{"until": text, "volatility": 0.1}, {"volatility": 0.2}]},
        maturity=3,
        payoff="running_max(S)",
        fixings=[text],
        exercise=[text],
        knock_out={"asset": "S", "above": 300, "watch": [text]},
    )
    assert found.event_dates == [pytest.approx(time)]
    assert terms(maturity=text).maturity == found.event_dates[0]
    assert terms(book=[option(maturity=text)], maturity=3).event_dates == found.event_dates


def test_queries_take_the_same_times_and_levels(spread):
    ask = spread["upper"]
    assert nnbsde.hedge(ask, "6M", {"S": "95%"}) == nnbsde.hedge(ask, 0.5, {"S": 95})
    early, late = (nnbsde.finite_difference(ask.problem, t=t, n_nodes=51) for t in ("6M", 0.5))
    assert early.value(100) == late.value(100)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"maturity": 90}, "maturity: 90 is read as 90 years. Write 90d"),
        ({"maturity": "18"}, "18M for months"),
        ({"maturity": "2072-06-18"}, "46 years away"),
        ({"payoff": None, "maturity": None, "book": [option(maturity=30)]}, "position 1.*30d"),
        ({"asset": {"volatility": [{"until": 30, "volatility": 0.1}]}}, "until: 30 is read"),
        ({"rate": 0.25}, "rate of 25% a year.*for 0.25%, write"),
        ({"rate": "500%"}, "rate of 500% a year"),
        ({"rate": -0.1}, "rate of -10% a year"),
        ({"asset": {"dividend": 0.26}}, "yield of 26% a year"),
        ({"asset": {"volatility": "0.2%"}}, "at most 0.2% a year"),
        ({"asset": {"volatility": [0, 2]}}, "at most 200% a year"),
        ({"book": [option(strike=0.9)]}, "strike: 0.9 is 0.0045 times the spot"),
        ({"book": [option(strike=20000)]}, "100 times the spot"),
        ({"book": [option(strike="€200")], "asset": {"spot": "$200"}}, "No currency is converted"),
        ({"knock_out": {"asset": "S", "below": 0.7}}, "knock_out.below: 0.7 is"),
        ({"knock_out": {"asset": "S", "below": "0.7%"}}, "knock_out.below: 1.4 is"),
        ({"payoff": "max(S - 1.05, 0)"}, "payoff: 1.05 is"),
        ({"payoff": "max(5000 - min(S, B), 0)"}, "payoff: 5000 is"),
        ({"payoff": "10 * (running_max(S) > 1.2)", "fixings": 2}, "payoff: 1.2 is"),
        ({"knock_out": {"asset": "S", "above": "25%", "watch": 4}}, "already past 50"),
        ({"payoff": "S - 20000"}, "payoff: 20000 is"),
    ],
)
def test_an_implausible_term_warns(changes, message):
    with pytest.warns(InputWarning, match=message) as caught:
        assert terms(**changes).doubts == [str(caught[0].message)]


@pytest.mark.parametrize(
    "changes",
    [
        {"maturity": 10, "rate": "-0.75%"},
        {"maturity": "30Y", "rate": "25bp"},
        {"asset": {"spot": "$200", "dividend": "12%", "volatility": [0, "250%"]}},
        {"book": [option(strike=0, type="forward"), option(strike="$60", quantity=1e6)]},
        {"book": [option(type="digital", quantity="$1000")]},
        {"payoff": "max(S - B - 5, 0) + max(S - 5 - B, 0) + max(S, 0) + (S > 0)"},
        {"payoff": "50% * max(S / 200 - 100%, 0) + max(S - 90% * 200, 0)"},
        {"payoff": "realised_variance(S) - 4%", "fixings": 4},
        {"payoff": "max(S - 90%, 0)", "asset": {"spot": 1}},
    ],
)
def test_usual_terms_do_not_warn(changes):
    assert terms(**changes).doubts == []


def test_a_mistake_in_every_row_gives_a_few_warnings():
    with pytest.warns(InputWarning) as caught:
        terms(book=[option(strike=1)] * 200)
    assert len(caught) == 3
    assert "197 more" in str(caught[-1].message)


@pytest.mark.slow
def test_a_warning_reaches_the_table_the_result_and_the_report(tmp_path, capsys):
    (tmp_path / "book.csv").write_text("Account,Symbol,Type,Strike,Expiry,Qty\n<b>,S,C,100,12,1\n")
    (tmp_path / "t.yaml").write_text("assets: {S: {spot: 100, volatility: 5%}}\nbook: book.csv")
    run, words = tmp_path / "run", ("Write 12d for days", "ignored columns: Account")
    job = f"contract={tmp_path / 't.yaml'}", *TINY_ARGUMENTS, "report=true", f"hydra.run.dir={run}"
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert run_in_process(*job) == 0
    printed = capsys.readouterr()
    assert printed.err.count(words[0]) == 1
    assert words[0] in json.loads((run / "result.json").read_text())["lower"]["warnings"][0]
    assert run_in_process("report", run, "--output", tmp_path / "again.html") == 0
    for text in (
        printed.out,
        (run / "report.html").read_text(),
        (tmp_path / "again.html").read_text(),
    ):
        assert [text.count(part) for part in words] == [1, 1]


def test_check_shows_prices_dates_and_every_position(tmp_path, capsys):
    rows = "".join(f"S,put,{50 + i}%,6/18/2027,1234567\n" for i in range(60))
    (tmp_path / "book.csv").write_text(f"Symbol,Right,Strike,Expiry,Qty\n{rows}")
    (tmp_path / "t.yaml").write_text(
        "valuation_date: 18-Dec-26\nassets: {S: {spot: 5432.1, volatility: 20%}}\n"
        "book: book.csv\nknock_out: {below: 70%, watch: [30d, 90d]}"
    )
    assert run_in_process("check", tmp_path / "t.yaml") == 0
    lines = capsys.readouterr().out.splitlines()
    assert "book: 60 positions (60 put)" in lines
    assert "position: 1234567 put on S, strike 5920.989, at 0.49863 years (2027-06-18)" in lines
    dates = "0.0821918 years (2027-01-17), 0.246575 years (2027-03-18)"
    assert f"knock-out: S below 3802.47, watched at {dates}" in lines


def test_a_formula_may_start_with_a_backtick(tmp_path):
    def read(payoff):
        text = "maturity: 1\nassets:\n  `BRK B`: {spot: 100, volatility: 0.2}\n"
        (tmp_path / "t.yaml").write_text(
            f"{text}knock_out: {{asset: `BRK B`, above: 200}}\n{payoff}"
        )
        return read_contract_file(tmp_path / "t.yaml", read_terms)

    plain, quoted = read("payoff: `BRK B` - 100"), read("payoff: '`brk b` - 100'")
    assert plain.script.payoff.program == quoted.script.payoff.program
    for payoff in ('"BRK B" - 100', "- max(`BRK B`, 1)", "`BRK B` > 1 ? 1 : 0"):
        with pytest.raises(InputError, match=r"line 5.*whole formula in single quotes"):
            read(f"payoff: {payoff}")


def test_a_subclass_cannot_change_the_dynamics_in_silence():
    class Local(nnbsde.Contract):
        def diffusion(self, t, x, a):
            return super().diffusion(t, x, a) * (100 / x[..., None]).sqrt()

    local = Local(assets={"S": {"spot": 100, "volatility": 0.2}}, payoff="S", maturity=1)
    drifting = one_asset("S")
    drifting.drift = 0.1
    for contract in (local, drifting):
        with pytest.raises(InputError, match="always stepped as its terms say"):
            nnbsde.solve(contract)
    contract = one_asset("S")
    contract.controls = nnbsde.Box(0.1, 0.5)
    with pytest.raises(InputError, match="its bands"):
        nnbsde.solve(contract)
