"""The language of variables and events: what it means, and what it refuses."""

from datetime import timedelta

import pytest
import torch
from helpers import EXAMPLES, one_asset, run_in_process

from nnbsde import Contract, InputError, InputWarning
from nnbsde.finance.model.contract import terms_of
from nnbsde.finance.terms.triggers import Trigger, triggers

TRADE = """\
valuation_date: 2027-01-29
maturity: 2028-01-31
assets:
  S: {spot: 100, volatility: [10%, 20%]}
variables:
  missed: 0
events:
  - dates: 4
    when: S >= 80
    pay: 2 * (missed + 1)
  - dates: 4
    set:
      missed: if(S >= 80, 0, missed + 1)
payoff: 100
"""


def happens(contract, t, *state):
    after, paid, alive = contract.event(t, torch.tensor([state], dtype=torch.float64))
    return after[0].tolist(), float(paid), float(alive)


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("(missed + 1)\n  -", "(mised + 1)\n  -", 10, "did you mean 'missed'"),
        ("      missed: if", "      mised: if", 13, "did you mean 'missed'"),
        ("      missed: if", "      S: if", 13, "no asset"),
        ("  missed: 0", "  missed: 0\n  spare: 1", 7, "spare is unused"),
        ("2 * (missed + 1)", "2", 6, "missed is unused"),
        ("  missed: 0", "  missed: 0\n  s: 1", 7, "name is taken"),
        ("  missed: 0", "  missed:", 6, "needs today's value"),
        ("dates: 4\n    when", "dates: [2028-02-01]\n    when", 8, "after the maturity"),
        ("dates: 4\n    set", "dates: [6M, 13]\n    set", 11, "write days as 90d"),
        ("dates: 4\n    set", "dates: 3M\n    set", 11, "or every 3M"),
        ("dates: 4\n    set", "dates: monthly from 2027-02-03\n    set", 11, "end on 2028-01-03"),
        ("2 * (missed + 1)", "2 / missed", 10, "not finite .* missed = 0"),
        ("2 * (missed + 1)", "missed + log(S - 90)", 10, "not finite"),
        ("payoff: 100", "payoff: sqrt(S - 80)", 14, "not finite"),
        ("    when: S >= 80", "    when:", 9, "is empty"),
        ("    when: S >= 80", "    wehn: S >= 80", 9, "did you mean 'when'"),
        ("    when: S >= 80", "    end: S >= 80", 9, "put a condition under when"),
        ("payoff: 100", "  - dates: 2\npayoff: 100", 14, "does nothing"),
        ("payoff: 100", "  - {dates: [0], end: true}\npayoff: 100", 14, "ends the contract today"),
        (
            "payoff: 100",
            "payoff: 100\nknock_out: {above: 120, rebate_at: hit}",
            15,
            "needs a rebate",
        ),
        ("%]}", "%], cash_dividends: [{date: 6M, amount: 300}]}", 4, "check its unit"),
        ("payoff: 100", "payoff: 100\nrate: [{until: 6M, rate: 1%}]", 15, "rate"),
    ],
)
def test_mistakes_are_named_by_line(old, new, line, message, tmp_path):
    assert old in TRADE
    (tmp_path / "t.yaml").write_text(TRADE.replace(old, new))
    with pytest.raises(InputError, match=f"line {line}: .*{message}"):
        Contract.from_file(tmp_path / "t.yaml")


def test_limits():
    with pytest.raises(InputError, match="over the limit of 20"):
        one_asset("v0", variables={f"v{i}": 0 for i in range(21)})
    with pytest.raises(InputError, match="over the limit of 200"):
        one_asset("S", events=[{"dates": 1, "pay": 1}] * 201)


def test_events_run_from_the_top_and_each_sees_the_state_before_it():
    events = [
        {"dates": 2, "pay": "a", "set": {"a": "b", "b": "a"}},
        {"dates": 2, "when": "S > 100", "pay": "10 * a", "end": True},
        {"dates": 2, "pay": 500},
    ]
    contract = one_asset("b", variables={"a": 1, "b": "S / 50"}, events=events)
    assert contract.initial_state == [100, 1, 2]
    assert happens(contract, 0.5, 90, 1, 2) == ([90, 2, 1], 501, 1)
    assert happens(contract, 0.5, 110, 1, 2) == ([110, 2, 1], 21, 0)


@pytest.mark.parametrize(
    ("words", "days"),
    [
        ("quarterly", "2027-01-31 2027-04-30 2027-07-31 2027-10-31 2028-01-31"),
        ("half-yearly from 2027-07-31, following", "2027-08-02 2028-01-31"),
        ("half-yearly from 2027-07-31, modified following", "2027-07-30 2028-01-31"),
        ("Monthly from 2027-01-30 to 2027-03-30", "2027-01-30 2027-02-28 2027-03-30"),
        ("weekdays from 2027-02-05 to 2027-02-09", "2027-02-05 2027-02-08 2027-02-09"),
        ("every 2W from 2027-01-07 to 2027-02-18", "2027-02-04 2027-02-18"),
        ("2027-05-05", "2027-05-05"),
    ],
)
def test_schedules_in_words(words, days):
    dates = {"valuation_date": "2027-01-29", "maturity": "2028-01-31"}
    contract = one_asset("S", events=[{"dates": words, "pay": 1}], **dates)
    again = Contract(**terms_of(contract).stated)  # as a saved run makes it
    found = [contract.valuation_date + timedelta(round(365 * t)) for t in contract.event_times]
    assert " ".join(map(str, found)) == days
    assert again.event_times == contract.event_times


def test_a_worst_of_on_thirty_names_is_one_line():
    assets = {f"N{i}": {"spot": 10 + i, "volatility": 0.2, "start": 20 + i} for i in range(30)}
    contract = Contract(assets=assets, maturity=1, payoff="min(each / start(each)) + mean(each)")
    x = torch.tensor([contract.initial_state])
    assert contract.terminal_reward(x).item() == pytest.approx(0.5 + 24.5)


def test_past_fixings_count_as_the_later_ones_do():
    terms = {"valuation_date": "2027-03-01", "maturity": "2027-04-15"}
    terms["fixings"] = "monthly from 2027-01-15 to 2027-04-15"
    past = {"2027-01-15": 80, "2027-02-15": 90}
    contract = one_asset("running_average(S) + running_min(S)", past_fixings=past, **terms)
    first, second = contract.event_times
    state = happens(contract, first, 130, *contract.initial_state[1:])[0]
    assert happens(contract, second, 60, *state[1:])[0] == pytest.approx([60, 90, 60])
    with pytest.raises(InputError, match="2027-02-15 lies in the past; give its spots"):
        one_asset("running_average(S)", past_fixings={"2027-01-15": 80}, **terms)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"events": [{"dates": [0, 1], "pay": 2}]}, "pays 2 today"),
        ({"events": [{"dates": [0.333], "pay": 1}, {"dates": ["4M"], "pay": 1}]}, "hours before"),
        ({"events": [{"dates": 2, "pay": 1}], "knock_in": {"below": 70}}, "holds back"),
        ({"events": [{"dates": 2, "when": "S > 0.8", "pay": 1}]}, "0.8"),
        ({"events": [{"dates": 2, "pay": "touched(S < 120)"}]}, "always 1"),
    ],
)
def test_what_looks_like_a_mistake_warns(terms, message):
    with pytest.warns(InputWarning, match=message):
        one_asset("S", **terms)


def test_a_rate_cannot_be_changed_in_silence():
    with pytest.raises(InputError, match="make a new contract"):
        one_asset("S").rate = 0.05


def test_check_prints_what_happens_on_each_date(capsys):
    assert run_in_process("check", EXAMPLES / "worst_of_autocallable.yaml") == 0
    assert (
        "(2027-07-05)\n    if min(each / start(each)) >= 75%: pay 2.5\n"
        "    if min(each / start(each)) >= 100%: pay 100, and end\n"
    ) in capsys.readouterr().out


def test_the_levels_to_draw_are_found_in_the_formulas():
    found = triggers(terms_of(Contract.from_file(EXAMPLES / "phoenix.yaml")))
    quarters = tuple(i / 4 for i in range(1, 9))
    assert found == [
        Trigger(0, 70, "at maturity", (2,)),
        Trigger(0, 80, "payment", quarters),
        Trigger(0, 100, "early end", quarters[:-1]),
    ]
