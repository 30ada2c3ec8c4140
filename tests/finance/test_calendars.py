"""Holidays, schedules that roll by them and payments that lag, against QuantLib."""

import math
import random
import sys
from datetime import date, timedelta

import pytest
import QuantLib
import torch
from helpers import one_asset

from nnbsde import Contract, InputError, InputWarning
from nnbsde.finance.model.contract import terms_of
from nnbsde.finance.terms.calendars import read_calendar

TODAY = date(2027, 1, 4)
EXCHANGES = {
    "XNYS": QuantLib.UnitedStates(QuantLib.UnitedStates.NYSE),
    "XLON": QuantLib.UnitedKingdom(QuantLib.UnitedKingdom.Exchange),
    "XECB": QuantLib.TARGET(),
}
ROLLS = {
    "following": QuantLib.Following,
    "modified following": QuantLib.ModifiedFollowing,
    "preceding": QuantLib.Preceding,
    "modified preceding": QuantLib.ModifiedPreceding,
    "unadjusted": QuantLib.Unadjusted,
}


def theirs(names):
    first, *others = (EXCHANGES[name] for name in names)
    return QuantLib.JointCalendar(first, *others) if others else first


def dated(maturity="2036-12-31", payoff="S", **terms):
    return one_asset(payoff, valuation_date=TODAY, maturity=maturity, **terms)


def days_of(contract):
    return [TODAY + timedelta(round(365 * t)) for t in contract.event_times]


def paid_on(contract, t):
    return float(contract.event(t, torch.tensor([[100.0]], dtype=torch.float64))[1])


@pytest.mark.parametrize("name", EXCHANGES)
def test_an_exchange_is_open_when_quantlibs_is(name):
    ours, days = read_calendar(name), [TODAY + timedelta(i) for i in range(3650)]
    is_open = [EXCHANGES[name].isBusinessDay(QuantLib.Date.from_date(day)) for day in days]
    assert list(map(ours.is_open, days)) == is_open


@pytest.mark.parametrize("roll", ROLLS)
def test_random_schedules_are_quantlibs(roll):
    rng = random.Random(roll)
    for _ in range(12):
        names, months = rng.sample(list(EXCHANGES), rng.randint(1, 3)), rng.choice([1, 3, 6])
        first = QuantLib.Date(rng.choice([1, 2, 4, 25, 26, 27]), rng.randint(2, 12), 2027)
        last = first + QuantLib.Period(months * rng.randint(2, 16), QuantLib.Months)
        period, rule = QuantLib.Period(months, QuantLib.Months), QuantLib.DateGeneration.Forward
        expected = QuantLib.Schedule(
            first, last, period, theirs(names), ROLLS[roll], ROLLS[roll], rule, False
        )
        words = f"every {months}M from {first.to_date()} to {last.to_date()}, {roll}"
        contract = dated(calendar=names, events=[{"dates": words, "pay": 1}])
        assert days_of(contract) == [day.to_date() for day in expected], words


def test_daily_means_the_days_on_which_every_exchange_trades():
    contract = dated("2027-12-30", "running_max(S)", calendar=["XNYS", "XLON"], fixings="daily")
    span = map(QuantLib.Date.from_date, (TODAY + timedelta(1), date(2027, 12, 30)))
    expected = theirs(["XNYS", "XLON"]).businessDayList(*span)
    assert days_of(contract) == [day.to_date() for day in expected]


@pytest.mark.parametrize("lag", [1, 2, 5, 30])
def test_a_payment_is_discounted_from_the_business_day_on_which_it_falls(lag):
    coupons = [{"dates": "weekly", "pay": 3}]
    contract = dated("2027-12-23", 100, calendar="XLON", payment_lag=lag, rate=0.1, events=coupons)
    for t, day in zip(contract.event_times, days_of(contract), strict=True):
        due = EXCHANGES["XLON"].advance(QuantLib.Date.from_date(day), lag, QuantLib.Days)
        discount = math.exp(-0.1 * (due.to_date() - day).days / 365)
        assert paid_on(contract, t) == pytest.approx(3 * discount, 1e-12)
    assert float(contract.terminal_reward(torch.ones(1, 1))) == pytest.approx(100 * discount)


def test_an_events_own_lag_replaces_the_contracts():
    events = [{"dates": "2027-03-05", "pay": 1, "payment_lag": 0}]
    contract = dated("2027-06-04", payment_lag=5, rate=0.1, events=events)
    assert paid_on(contract, contract.event_times[0]) == 1


def test_a_payment_that_is_fixed_but_not_yet_made_warns():
    terms = {"trade_date": "2026-12-01", "start": 100, "payment_lag": 5}
    with pytest.warns(InputWarning, match="fixed 3 on 2026-12-30, to be paid on 2027-01-06"):
        dated("2027-06-04", events=[{"dates": "2026-12-30", "pay": 3}], **terms)


def test_a_stored_trade_keeps_its_dates_without_the_library(monkeypatch):
    terms = {"events": [{"dates": "monthly", "pay": 1}], "payment_lag": 10, "rate": 0.1}
    contract = dated("2027-12-23", calendar="XNYS", **terms)
    monkeypatch.setitem(sys.modules, "holidays", None)
    again = Contract(**terms_of(contract).stated)
    assert again.event_times == contract.event_times
    assert paid_on(again, again.horizon) == paid_on(contract, contract.horizon)
    with pytest.raises(InputError, match=r"pip install 'nnbsde\[calendars\]'"):
        dated(calendar="XNYS")


def test_listed_holidays_move_a_schedule_and_a_listed_date_only_warns():
    schedule = [{"dates": "weekly from 2027-01-08 to 2027-01-15", "pay": 1}]
    contract = dated(calendar=["2027-01-08", "2027-01-11"], events=schedule)
    assert days_of(contract) == [date(2027, 1, 12), date(2027, 1, 15)]
    with pytest.warns(InputWarning, match="2027-01-18 is no business day"):
        dated(calendar="xnys", events=[{"dates": ["2027-01-18"], "pay": 1}])
