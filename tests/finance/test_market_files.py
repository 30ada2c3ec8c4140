"""Market files, parameters, and a trade that is carried from its own date to a later one."""

import math
import random
from datetime import date, timedelta

import pytest
import yaml

from nnbsde import InputError, InputWarning
from nnbsde.finance.terms.contract import read_terms
from nnbsde.finance.terms.contract_file import read_contract_file
from nnbsde.finance.terms.market import MarketData, trade_of
from nnbsde.finance.terms.market_file import in_market
from nnbsde.finance.terms.scenarios import read_scenarios
from nnbsde.finance.terms.script.past import TradeEndedError
from nnbsde.finance.terms.summary import contract_summary, schedule_lines

MARKET = {
    "rate": "3%",
    "assets": {
        "A": {"spot": 100, "volatility": [0.2, 0.3]},
        "BRK.B": {"spot": 40, "volatility": 0.25},
        "C": {"spot": 70, "volatility": 0.4, "dividend": "1%"},
    },
    "correlation": {"A, C": [0.1, 0.6], "default": 0.3},
}
TRADE = {"market": "market.yaml", "assets": ["C", "A"], "maturity": 1, "payoff": "max(A - C, 0)"}
STRUCK = date(2027, 1, 4)


@pytest.fixture
def read(tmp_path):
    def reading(trade=(), market=(), **changes):
        for name, keys in (("trade", TRADE | dict(trade)), ("market", MARKET | dict(market))):
            given = {key: value for key, value in keys.items() if value is not None}
            (tmp_path / f"{name}.yaml").write_text(yaml.safe_dump(given, sort_keys=False))
        return read_contract_file(tmp_path / "trade.yaml", read_terms, changes=changes)

    return reading


def alone(spot=100, asset=(), **terms):
    assets = {"A": {"spot": spot, "volatility": [0.2, 0.3], **dict(asset)}}
    return read_terms(**{"assets": assets, "maturity": 1, "payoff": "A"} | terms)


def later(days, spot, history=None, **terms):
    """A trade that was struck at 100, so many days on. `history` is by day."""
    closes = {STRUCK + timedelta(day): {"A": own} for day, own in (history or {}).items()}
    dates = {"trade_date": STRUCK, "valuation_date": STRUCK + timedelta(days)}
    return alone(spot, start=100, history=closes, **dates, **terms)


def test_a_trade_in_a_market_is_the_trade_that_holds_both(read):
    whole = {name: MARKET["assets"][name] for name in "CA"}
    whole["A"] = whole["A"] | {"start": 90}
    expected = read_terms(
        **TRADE | MARKET | {"market": None, "assets": whole, "correlation": [0.1, 0.6]}
    )
    found = read({"start": {"a": 90}})
    assert contract_summary(found) == contract_summary(expected)
    assert contract_summary(read_terms(**found.stated)) == contract_summary(expected)
    assert read_terms(**TRADE | {"market": MARKET}).correlation.high[0, 1] == 0.6


def test_a_markets_other_assets_are_not_read(read):
    broken = MARKET["assets"] | {"D": {"spot": 1, "volatility": {"surface": "none.csv"}}}
    assert [asset.name for asset in read(market={"assets": broken}).assets] == ["C", "A"]


@pytest.mark.parametrize(
    ("trade", "market", "message"),
    [
        ({"rate": "2%"}, {}, r"trade.yaml, line 1: market and the trade both give rate"),
        ({"assets": {"A": {"spot": 1}}}, {}, r"trade.yaml.*only list their names"),
        ({"assets": ["A", "Z"]}, {}, r"trade.yaml.*unknown asset 'Z'"),
        ({"assets": ["A", "a"]}, {}, "each once"),
        ({"market": None}, {}, "or list those of a market"),
        ({"market": "nowhere.yaml"}, {}, "cannot read .*nowhere.yaml"),
        ({"start": 100}, {}, "start must name its assets"),
        ({}, {"rate": "three"}, r"market.yaml, line 1: rate"),
        ({}, {"payoff": "A"}, "unknown key 'payoff'"),
        ({}, {"format": 2}, "upgrade nnbsde"),
        (
            {"assets": ["A"]},
            {"assets": {"A": {"spot": 1, "volatility": 0, "start": 1}}},
            "a trade's",
        ),
        ({"trade_date": "2027-01-04"}, {}, "needs a valuation_date"),
        ({"trade_date": "2027-01-04"}, {"valuation_date": "2027-01-03"}, "is after the valuation"),
    ],
)
def test_a_fault_is_named_in_the_file_that_has_it(read, trade, market, message):
    with pytest.raises(InputError, match=message):
        read(trade, market)


def test_changes_replace_only_what_they_name(read, tmp_path):
    trade = {"assets": None, "parameters": {"k": "70%", "n": 2}, "payoff": "n * (A > k * 100)"}
    spots = {"a": {"spot": 95}, "BRK": {"B": {"volatility": ["20%", "30%"]}}}
    found = read(trade, assets=spots, parameters={"K": 0.8}, rate="1%")
    assert [asset.spot for asset in found.assets] == [95, 40, 70]
    assert [asset.band(0) for asset in found.assets] == [(0.2, 0.3), (0.2, 0.3), (0.4, 0.4)]
    assert found.parameters == [("k", pytest.approx(0.8), True), ("n", 2, False)]
    assert found.rates.at(0) == 0.01
    (other := tmp_path / "other.yaml").write_text(yaml.safe_dump(MARKET | {"rate": "5%"}))
    assert (
        read_contract_file(tmp_path / "trade.yaml", read_terms, changes={"market": other}).rates.at(
            0
        )
        == 0.05
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"kk": 1}}, "unknown parameter 'kk'"),
        ({"parameters": {"k": 80}}, "write it with a percent sign"),
        ({"parameters": 3}, "one entry at a time"),
        ({"assets": {"Z": {"spot": 1}}}, "unknown asset 'Z'"),
        ({"assets": {"A": {"spot": -1}}}, "with its changes: assets.A.spot must be positive"),
        ({"payoff": "A"}, "unknown key 'payoff'"),
    ],
)
def test_a_bad_change_is_refused(read, changes, message):
    with pytest.raises(InputError, match=message):
        read({"parameters": {"k": "70%"}, "payoff": "A > k * 100"}, **changes)


def test_pillars_give_back_their_own_discount_factors():
    rates = {0.25: 0.02, 1: 0.03, 2: 0.025}
    factors = {t: math.exp(-t * rate) for t, rate in rates.items()}
    for stated in ({"zero_rates": rates}, {"Discount Factors": {0: 1} | factors}):
        curve = alone(rate=stated, maturity=3).rates
        assert [curve.discount(0, t) for t in rates] == pytest.approx(list(factors.values()))
        assert curve.at(2.5) == pytest.approx(0.02)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ({"zero_rates": {1: 0.02}, "discount_factors": {1: 0.9}}, "give either"),
        ({"discount_factors": {1: 97}}, "ambiguous"),
        ({"discount_factors": {0: 0.9, 1: 0.8}}, "1 on the valuation date"),
        ({"zero_rates": {"6M": 0.02, 0.5: 0.03}}, "given twice"),
        ({"zero_rates": [0.02]}, "must map"),
    ],
)
def test_bad_pillars_are_refused(rate, message):
    with pytest.raises(InputError, match=message):
        alone(rate=rate)


def test_a_borrow_cost_lowers_the_forward_as_a_yield_does():
    borrow = [{"until": 0.5, "borrow": "2%"}, {"borrow": "1%"}]
    yields = alone(asset={"dividend": "1%", "borrow": borrow}).assets[0].yields
    assert yields.discount(0, 1) == pytest.approx(math.exp(-0.025))
    with pytest.raises(InputError, match="part of an implied dividend"):
        alone(asset={"dividend": "implied", "borrow": "1%"})


def test_parameters_stand_in_formulas_levels_and_amounts_and_survive_storing():
    values = {"k": 90, "up": "130%", "back": 2, "n": 3}
    book = [{"asset": "A", "type": "put", "strike": "k", "maturity": 1, "quantity": "-n"}]
    terms = {"knock_out": {"above": "UP", "rebate": "back"}, "book": book, "payoff": None}
    stated = alone(parameters=values, **terms).stated
    found = read_terms(**stated | {"parameters": values | {"k": 95}})
    assert (found.positions[0].strike, found.positions[0].quantity) == (95, -3)
    assert (found.knock_outs[0].level, found.knock_outs[0].rebate) == (130, 2)
    touched = alone(parameters={"b": "70%"}, payoff="touched(A <= b * start(A))")
    assert touched.script.watched[0].level == 70


def test_mistakes_in_parameters():
    with pytest.warns(InputWarning, match="parameters.c is unused"):
        alone(parameters={"c": 1})
    for terms, message in [
        ({"parameters": {"a": 1}}, "name is taken"),
        ({"parameters": {"c": "much"}}, "finite number"),
        ({"parameters": {"c": 1}, "solve_for": {"parameter": "c", "price": 1}}, "no term uses c"),
        ({"solve_for": {"parameter": "c", "price": 1}}, "has no parameters"),
        ({"parameters": {"coupon": 1}, "payoff": "cuopon"}, "did you mean 'coupon'"),
    ]:
        with pytest.raises(InputError, match=message):
            alone(**terms)


MEMORY = {
    "variables": {"missed": 0},
    "events": [
        {"dates": "quarterly", "when": "A >= 80", "pay": "2 * (1 + missed)", "set": {"missed": 0}},
        {"dates": "quarterly", "when": "A < 80", "set": {"missed": "missed + 1"}},
        {"dates": "quarterly to 9M", "when": "A >= 110", "pay": 100, "end": True},
    ],
}


def test_past_events_run_on_their_fixings():
    found = later(280, 75, {91: 70, 182: 90, 274: 79}, **MEMORY)
    assert found.script.variables[0].today == 1
    assert list(found.paid.values()) == [4]
    assert found.maturity == pytest.approx(85 / 365)
    assert read_terms(**found.stated).paid == found.paid
    assert list(later(91, 85, **MEMORY).paid.items()) == [(0, 2)]  # today fixes at the spot


def test_each_missing_fixing_is_asked_for_by_name():
    with pytest.raises(InputError, match="fixings of A on 2027-04-05; A on 2027-10-05"):
        later(280, 75, {182: 90}, **MEMORY)
    assert later(100, 75, events=[{"dates": 4, "pay": 2}]).paid  # which needs none


def test_a_trade_that_is_over_says_how():
    with pytest.raises(TradeEndedError, match="ended the trade on 2027-04-05, and paid 102"):
        later(280, 75, {91: 111}, **MEMORY)
    with pytest.raises(TradeEndedError, match="matured on 2028-01-04"):
        later(365, 75)
    with pytest.raises(TradeEndedError, match="knocked out by 2027-01-06") as ended:
        later(5, 100, {2: {"high": 121}}, knock_out={"above": 120, "rebate": 3})
    assert ended.value.last_payment == 3


def test_a_touch_is_read_from_the_lows_and_doubted_without_them():
    terms = {"payoff": "touched(A <= 95)"}
    assert later(30, 99, {10: 94}, **terms).script.variables[0].today == 1
    assert later(30, 99, {30: {"low": 96}}, **terms).script.variables[0].today == 0
    assert not later(1, 101, **terms).doubts
    with pytest.warns(InputWarning, match="taken as not touched from 2027-01-04 to 2027-02-03"):
        later(30, 99, **terms)


@pytest.mark.parametrize("seed", range(5))
def test_a_carried_trade_is_the_one_that_is_stated_as_under_way(seed):
    draw = random.Random(seed)
    days = sorted(draw.sample(range(1, 365), 8))
    age = draw.choice([d for d in range(days[1] + 1, days[-1]) if d not in days])
    spots = {day: draw.uniform(80, 120) for day in days if day < age}
    terms = {
        "payoff": "running_max(A) - running_average(A) + realised_variance(A)",
        "fixings": [STRUCK + timedelta(day) for day in [0, *days]],
        "maturity": STRUCK + timedelta(365),
    }
    past = {STRUCK + timedelta(day): spot for day, spot in ({0: 100} | spots).items()}
    stated = alone(
        97, start=100, valuation_date=STRUCK + timedelta(age), past_fixings=past, **terms
    )
    carried = later(age, 97, spots, **terms)
    assert schedule_lines(carried) == schedule_lines(stated)
    assert [v.today for v in carried.script.variables] == pytest.approx(
        [v.today for v in stated.script.variables]
    )


def test_a_new_spot_moves_neither_levels_nor_variables():
    terms = alone(variables={"first": "A"}, payoff="A - first", knock_out={"below": "70%"})
    moved = read_terms(**in_market(trade_of(terms), MarketData.of(terms).with_spot(0, 80).stated()))
    assert (moved.assets[0].spot, moved.knock_outs[0].level) == (80, 70)
    assert moved.script.variables[0].today == 100


def test_a_history_may_be_a_file(tmp_path):
    rows = "Date;Other;a;A low\n05.04.2027;1;70,5;n/a\n13.04.2027;1;72;61,5\n01.01.2020;1;x;\n"
    (path := tmp_path / "closes.csv").write_text(rows)
    dates = {"trade_date": STRUCK, "valuation_date": "2027-04-13", "history": path}
    found = alone(72, start=100, payoff="touched(A <= 62) + missed", **MEMORY, **dates)
    assert [variable.today for variable in found.script.variables] == [1, 1]


def test_lists_in_a_scenario_give_every_combination():
    stated = {"g": {"spots": {"a": ["-10%", 0], "default": "+1%"}, "volatility": ["1%", "2%"]}}
    found = read_scenarios(stated, ["A", "B"])
    assert found[1].name == "g, spots A -10%, volatility +2 points"
    assert found[1].shocks == {"spots A": -0.1, "spots": 0.01, "volatility": 0.02}
    assert len(found) == 4


@pytest.mark.parametrize(
    ("shocks", "message"),
    [
        ({"spots": "80%"}, r"write \+80% for a rise, or -20%"),
        ({"spots": "-100%"}, "stay above zero"),
        ({"volatility": 10}, "ambiguous"),
        ({"spot": "-1%"}, "did you mean 'spots'"),
        ({"spots": {"Z": "-1%"}}, "unknown asset"),
        ({"rate": [i / 1e4 for i in range(201)]}, "limit of 200"),
    ],
)
def test_a_bad_scenario_is_refused(shocks, message):
    with pytest.raises(InputError, match=message):
        read_scenarios({"x": shocks}, ["A"])


@pytest.mark.parametrize("schedule", ["every 2M from 4M to 10M", ["8M"], "monthly to 11M"])
def test_schedules_that_meet_share_their_date_whatever_the_rounding(schedule):
    events = [
        {"dates": "every 2M", "pay": 1},
        {"dates": schedule, "pay": 2},
        {"dates": 3, "pay": 3},
    ]
    on_date = [own for t, own in alone(events=events).script.by_date.items() if 0.66 < t < 0.67]
    assert [[event.pay.text for event in own] for own in on_date] == [["1", "2", "3"]]


def test_a_history_that_cannot_be_used_warns():
    events = [{"dates": ["2027-02-01", "2027-06-01"], "set": {"n": "n + 1"}}]
    terms = {"variables": {"n": 0}, "events": events, "payoff": "n", "valuation_date": "2027-03-01"}
    with pytest.warns(InputWarning, match="no trade_date. So history is not used"):
        alone(history={"2027-02-01": {"A": 90}}, **terms)


def test_a_surfaces_expiries_move_no_date_that_is_stored():
    table = {"strikes": [80, 100, 120], "expiries": ["8M", 1], "volatilities": [[0.2] * 3] * 2}
    events = [{"dates": "every 2M to 10M", "pay": 1}]
    found = alone(asset={"volatility": {"surface": table}}, events=events)
    assert read_terms(**found.stated).event_dates == found.event_dates
