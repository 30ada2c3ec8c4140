"""Calls, windows, levels, statistics, quantos and notionals: their meaning, and the refusals."""

import pytest
import torch
from helpers import EXAMPLES, one_asset, run_in_process

from nnbsde import Contract, InputError, InputWarning
from nnbsde.finance.model.contract import terms_of
from nnbsde.problem.structure import structure_of

PUT = """\
valuation_date: 2027-01-29
maturity: 2028-01-31
payoff: max(100 - S, 0)
assets:
  S:
    spot: 100
    volatility: [10%, 20%]
"""
FIXED = "events: [{dates: 1, pay: %s(S)}]\nfixings: continuous"


def at(*spots):
    return torch.tensor(spots, dtype=torch.float64)[:, None]


@pytest.mark.parametrize(
    ("added", "message"),
    [
        ("exercise: american from 2027-09-01 to 2027-03-01", "is empty"),
        ("exercise: american from 2028-01-31", "is empty"),
        ("exercise: american from 2028-03-01", "after the maturity"),
        ("exercise: american since 6M", "write from DATE"),
        ("knock_out: {below: 80, watch: continuous from 6M to 6M}", "is empty"),
        ("events: [{dates: 2, pay: touched(S < 80 from 9M to 3M)}]", "is empty"),
        ("knock_out: {below: [80, 70]}", "give its periods"),
        ("knock_out: {below: [80, 70], watch: 4}", "each of the 4 dates"),
        ("knock_out: {below: [{until: 6M, below: 80}]}", "end while it is watched"),
        ("knock_out: {below: [{until: 6M, below: 80}, {below: 125}], above: 120}", "less than"),
        ("callable: {dates: 4}", "pay is missing"),
        ("callable: true", "a list or a mapping"),
        ("callable: [{dates: 4, pay: 5}, {dates: 2, pay: 6}]", "has a call on 2027-07-31 too"),
        ("callable: {dates: [2029-01-01], pay: 5}", "after the maturity"),
        ("callable: {dates: [6M], pay: log(S - 100)}", "not finite"),
        ("events: [{dates: 4, pay: level, levels: [1, 2, 3]}]", "each of the 4 dates"),
        ("events: [{dates: 2, pay: 1, levels: [1, 2]}]", "uses the name level"),
        ("events: [{dates: 2, pay: level, levels: [1, 2%]}]", "mixes percentages"),
        ("events: [{dates: [9M, 3M], pay: level, levels: [1, 2]}]", "not in order"),
        ("events: [{dates: 2, pay: S, levels: {S: [1, 2]}}]", "name is taken"),
        ("events: [{dates: 2, end: true, when: S > 110, payment_lag: 2}]", "needs a payment"),
        (FIXED % "realised_variance", "needs dates"),
        (FIXED % "running_average" + " from 2026-12-01", "needs the whole past"),
        (FIXED % "running_max" + " from 2026-12-01", "extremes under past_fixings"),
        ("calendar: XNSY", "unknown exchange"),
        ("calendar: [XNYS, 03/04/2027]", "ambiguous"),
        ("payment_lag: 2W", "a count of business days"),
        ("notional: 0", "must be positive"),
        ("notional: 5%", "give the amount itself"),
        ("currency: [EUR]", "a code such as EUR"),
        ("    cash_dividends: [{date: 6M, amount: 100%}]", "from 0% to 99%"),
        ("    quanto: {rate: 1%, volatility: 10%}", "correlation is missing"),
        ("    quanto: {rate: 1%, volatility: [5%, 10%], correlation: 0}", "one number"),
        ("    quanto: {rate: 1%, volatility: 10%, correlation: [0, 2]}", "from -1 to 1"),
    ],
)
def test_mistakes_are_named_by_line(added, message, tmp_path):
    (tmp_path / "t.yaml").write_text(PUT + added)
    with pytest.raises(InputError, match=f"line {len((PUT + added).splitlines())}: .*{message}"):
        Contract.from_file(tmp_path / "t.yaml")


def test_terms_that_clash_are_refused():
    quanto = {"rate": 0, "volatility": 0.1, "correlation": 0}
    terms = {"maturity": 1, "assets": {"S": {"spot": 100, "volatility": 0.2, "quanto": quanto}}}
    stock = [{"asset": "S", "type": "stock", "quantity": 1}]
    quote = {"asset": "S", "type": "call", "strike": 100, "maturity": 1, "bid": 7, "ask": 9}
    with pytest.raises(InputError, match="in its own currency"):
        Contract(book=stock, **terms)
    with pytest.raises(InputError, match="quanto"):
        Contract(payoff="S", quotes=[quote], **terms)
    with pytest.raises(InputError, match="callable would cancel the book's stock"):
        one_asset(None, book=stock, callable={"dates": ["6M"], "pay": 1})
    with pytest.raises(InputError, match="notional cannot change what a Python payoff gives"):
        one_asset(lambda x: x[:, 0], notional=1000)
    with pytest.raises(InputError, match="needs a valuation_date"):
        one_asset("S", payment_lag=2)


def test_a_list_of_levels_is_one_event_for_each_date():
    step_down = {"dates": 3, "when": "S >= trigger * start(S)", "pay": "100 + bonus", "end": True}
    levels = {"trigger": ["100%", "90%", "80%"], "bonus": [2, 4, 6]}
    contract = one_asset("S", maturity=3, events=[step_down | {"levels": levels}])
    paid = [contract.event(t, at(85, 95, 105))[1].tolist() for t in (1, 2, 3)]
    assert paid == [[0, 0, 102], [0, 104, 104], [106, 106, 106]]


def test_levels_keep_their_dates_once_some_are_past():
    event = {"dates": ["2026-12-01", "2027-03-01"], "pay": "level", "levels": [1, 2]}
    contract = one_asset("S", valuation_date="2027-01-04", events=[event])
    assert float(contract.event(contract.event_times[0], at(100))[1]) == 2


def test_a_call_may_have_a_condition_and_levels():
    call = {"dates": ["3M", "6M"], "when": "S > 120", "pay": "level", "levels": [105, 103]}
    structure = structure_of(one_asset("S", callable=call))
    prices = [structure.call_price(t, at(110, 130)).tolist() for t in (0.25, 0.5)]
    assert prices == [[torch.inf, 105], [torch.inf, 103]]


def test_a_call_at_maturity_warns_only_if_it_caps_the_payoff():
    with pytest.warns(InputWarning, match="includes the maturity"):
        contract = one_asset("S", callable={"dates": 4, "pay": 100})
    assert contract.event(1, at(90, 120))[1].tolist() == [0, 100]
    assert not terms_of(one_asset("min(S, 100)", callable={"dates": 4, "pay": 100})).doubts


def test_a_barrier_may_lie_past_the_spot_until_its_window_opens():
    with pytest.raises(InputError, match="already past"):
        one_asset("S", knock_out={"below": 110, "watch": "continuous to 6M"})
    contract = one_asset("S", knock_out={"below": 110, "watch": "continuous from 6M"})
    assert contract.event(0.5, at(105, 115))[2].tolist() == [0, 1]


def test_the_past_of_a_continuous_statistic_is_run_on_its_history():
    days = {"trade_date": "2027-01-04", "valuation_date": "2027-01-08", "start": 90}
    history = {"2027-01-06": {"S": {"close": 110, "high": 117, "low": 88}}}
    history["2027-01-08"] = {"S": {"close": 100, "high": 112, "low": 99}}
    payoff = "running_max(S) - running_min(S) + running_average(S)"
    contract = one_asset(payoff, fixings="continuous", history=history, **days)
    assert contract.initial_state == pytest.approx([100, 117, 88, (90 + 2 * 110 + 100) / 4])
    begun = {"fixings": "continuous from 2026-12-01", "past_fixings": [80, 130]}
    contract = one_asset("running_max(S)", valuation_date="2027-01-08", **begun)
    assert contract.initial_state == [100, 130]


def test_a_notional_makes_money_of_every_amount_that_is_in_percent():
    terms = {"events": [{"dates": 2, "pay": 3}], "callable": {"dates": ["6M"], "pay": 101}}
    terms["knock_out"] = {"below": 50, "watch": ["3M"], "rebate": 40}
    contract = one_asset("S", notional=5000, **terms)
    assert float(contract.terminal_reward(at(90))) == 4500
    assert [float(contract.event(t, at(45))[1]) for t in (0.25, 0.5)] == [2000, 150]
    assert float(structure_of(contract).call_price(0.5, at(90))) == 5050


def test_check_shows_the_retail_notes_terms(capsys):
    assert run_in_process("check", EXAMPLES / "retail_note.yaml") == 0
    printed = capsys.readouterr()
    assert not printed.err
    for words in (
        "quanto",
        "may call for 100 (paid on 2027-04-22)",
        "2027-05-17",
        "EUR",
    ):
        assert words in printed.out
