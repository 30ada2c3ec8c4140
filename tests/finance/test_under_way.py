"""Trades that have begun, dates at the edge of a schedule, and the limits of a contract."""

import pytest
from helpers import one_asset, tiny

import nnbsde
from nnbsde import InputError, InputWarning
from nnbsde.errors import already_warned
from nnbsde.finance.desk.reference import centre_contract
from nnbsde.finance.terms.contract import read_terms
from nnbsde.finance.terms.contract_file import read_contract_file

pytestmark = pytest.mark.filterwarnings("error::nnbsde.InputWarning")

COUPONS = [{"dates": ["2027-04-05", "2027-10-04"], "pay": 1}]


def terms(asset=(), **changes):
    assets = {"S": {"spot": 80, "volatility": [0.2, 0.3], **dict(asset)}}
    stated = {"assets": assets, "valuation_date": "2027-05-04", "maturity": "2028-01-01"}
    return read_terms(**stated | {"payoff": "S"} | changes)


@pytest.mark.parametrize("use", [{"payoff": "S / start(S)"}, {"knock_out": {"below": "70%"}}])
def test_a_trade_under_way_asks_for_its_start(use):
    with pytest.warns(InputWarning, match="assets.S has no start, .* events.1..dates has past"):
        terms(events=COUPONS, **use)
    assert not terms({"start": 80}, events=COUPONS, **use).doubts
    assert not terms(**use).doubts + terms(events=COUPONS).doubts


def test_periods_that_are_past_are_left_out():
    def periods(key, *values):
        ends = [{"until": "2027-01-04"}, {"until": "2027-05-04"}, {"until": "6M"}, {}]
        return [end | {key: value} for end, value in zip(ends, values, strict=True)]

    asset = {key: periods(key, 0.01, 0.02, 0.1, 0.12) for key in ("volatility", "dividend")}
    found = terms(asset, rate=periods("rate", 0.01, 0.02, 0.03, 0.04))
    assert [rate for _, rate in found.rates.periods] == [0.03, 0.04]
    assert found.assets[0].band(0) == (0.1, 0.1) and found.assets[0].yields.at(0.5) == 0.12
    assert "rate has past periods, left out, until: 2027-01-04, 2027-05-04" in found.notes


def test_an_early_end_that_cancels_a_book_warns():
    put = {"asset": "S", "type": "put", "strike": 80, "maturity": "6M", "quantity": 1}
    call = {"when": "S > 90", "end": True}
    with pytest.warns(InputWarning, match=r"events\[1\] ends .* cancels the book's options"):
        terms(book=[put], events=[call | {"dates": ["3M"]}])
    assert not terms(book=[put], events=[call | {"dates": ["6M"]}]).doubts
    assert not terms(book=[put], payoff=None, knock_out={"above": 90}).doubts


def test_a_quotes_strike_in_percent_warns_once_the_spot_has_moved():
    quote = {"type": "put", "strike": "100%", "maturity": 0.5, "bid": "24%", "ask": "25%"}
    with pytest.warns(InputWarning, match="a share of the start, 100"):
        assert terms({"start": 100}, quotes=[quote]).quotes[0].strike == 100
    assert not terms(quotes=[quote]).doubts


@pytest.mark.parametrize(
    ("schedule", "days"),
    [
        ("quarterly, following", ["2027-07-01", "2027-10-01", "2028-01-01"]),
        ("every 5M from 2027-08-01, modified preceding", ["2027-08-02", "2028-01-01"]),
        ("monthly from 2027-07-03 to 2027-08-03, modified preceding", ["2027-07-02", "2027-08-03"]),
        ("monthly from 2027-06-30 to 2027-08-31", ["2027-06-30", "2027-07-31", "2027-08-31"]),
        ("monthly from 2027-06-30 to 2027-08-30", ["2027-06-30", "2027-07-30", "2027-08-30"]),
    ],
)
def test_rolls_and_the_ends_of_months(schedule, days):
    found, listed = (terms(events=[{"dates": each, "pay": 1}]) for each in (schedule, days))
    assert found.event_dates == listed.event_dates


def test_touches_and_statistics_count_as_variables_but_a_stored_contract_opens(tmp_path):
    touches = " + ".join(f"touched(S < {50 + i})" for i in range(20))
    assert len(terms(payoff=touches).script.variables) == 20
    with pytest.raises(InputError, match="limit of 20"):
        terms(payoff=f"{touches} + running_max(S)", fixings=2)
    with already_warned():
        tiny(one_asset(f"{touches} + touched(S > 120)"), n_steps=2).save(tmp_path / "s.pt")
    stored = nnbsde.load(tmp_path / "s.pt")
    stored.save(tmp_path / "again.pt")
    assert len(centre_contract(stored.problem).initial_state) == 22


@pytest.mark.parametrize("padding", ["", "# a long file has another parser\n" * 4000])
def test_yaml_merges_a_list_in_order(padding, tmp_path):
    (tmp_path / "t.yaml").write_text(
        f"{padding}maturity: 1\npayoff: A + B + C\nname:\nassets:\n"
        "  A: &a {spot: 10, volatility: 20%}\n  B: &b {spot: 20, volatility: 30%, dividend: 1%}\n"
        "  C: {<<: [*a, *b], volatility: 40%}\n"
    )
    found = read_contract_file(tmp_path / "t.yaml", read_terms)
    merged = found.assets[2]
    assert (merged.spot, merged.band(0), merged.yields.at(0)) == (10, (0.4, 0.4), 0.01)
    assert found.name is None
