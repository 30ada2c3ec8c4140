"""The hedge along a price history."""

import json
import math
from datetime import date, timedelta

import numpy as np
import openpyxl
import pandas
import pytest
from helpers import black_scholes, run_in_process, tiny
from histories import call_hedge, simulated

import nnbsde
from nnbsde.solution import record_of


def fast(contract, **options):
    return nnbsde.solve(contract, solver="fast", bracket=False, **options)


def on_a(payoff=None, band=(0.15, 0.3), days=100, rate=0.04, asset=None, **terms):
    assets = {"A": {"spot": 100, "volatility": list(band), **(asset or {})}}
    return nnbsde.Contract(assets=assets, maturity=f"{days}d", rate=rate, payoff=payoff, **terms)


def through(knots, days=100, **columns):
    """Daily closes on straight lines through `knots`, by day."""
    closes = np.interp(range(days + 1), [*knots], [*knots.values()])
    frame = pandas.DataFrame({"close": closes}, pandas.date_range("2010-03-01", periods=days + 1))
    for name, given in columns.items():
        frame[name] = [given.get(i, close) for i, close in enumerate(closes)]
    return frame


def paid(replay, trader="band", rate=0.04):
    """When the trade ended, and what it paid as of then, from the profit less the hedge's."""
    own = replay.traders[trader]
    days, spots = (own.ends[0] - replay.starts[0]).days, replay.spots[0]
    worth = spots * np.exp(-rate * replay.times)[:, None]
    gains = (own.held[0, :-1] * np.diff(worth, axis=0)).sum()
    sign, growth = 1 if replay.side == "upper" else -1, math.exp(rate * days / 365)
    return days, (own.premium + sign * gains) * growth - sign * own.pnl[0]


@pytest.fixture(scope="module")
def call():
    return fast(on_a("max(A - 100, 0)", days=180, asset={"dividend": 0.02}))


@pytest.mark.parametrize(
    ("options", "own"),
    [
        ({}, {}),
        ({"cost": "30bp"}, {"cost": 0.003}),
        ({"rebalance": "1W", "cost": 0.001}, {"every": 7, "cost": 0.001}),
    ],
)
def test_a_calls_replay_is_a_black_scholes_hedge(call, options, own):
    prices = simulated(0, 4, [0.25]).A.drop(pandas.bdate_range("2001-02-05", periods=3))
    found = nnbsde.replay(call, prices, every="2M", **options)
    assert found.starts[:3] == [date(2001, 1, 1), date(2001, 3, 1), date(2001, 5, 1)]
    for trader, sigma in (found.band, 0.3), (found.reference, 0.225):
        hedges = [call_hedge(prices, day, 180, sigma, 0.04, 0.02, **own) for day in found.starts]
        premiums, profits = np.transpose(hedges)
        assert trader.pnl == pytest.approx(profits, abs=0.01 * premiums[0])
        assert sum(trader.parts.values()) == pytest.approx(trader.pnl)
    assert "not independent" in found.notes[-1]


def test_a_band_on_delta_trades_only_past_it_and_costs_less(call):
    prices = simulated(1, 1, [0.25])
    always, lazy = (nnbsde.replay(call, prices, cost="10bp", delta_band=b).band for b in (0, "8%"))
    wanted, held = always.held[0, :-1, 0], lazy.held[0, :-1, 0]
    is_off = abs(wanted[1:] - held[:-1]) > 0.08
    assert 3 < is_off.sum() < 40
    assert held[1:].tolist() == np.where(is_off, wanted[1:], held[:-1]).tolist()
    assert always.parts["costs"] < 1.3 * lazy.parts["costs"] < 0


def test_a_name_is_not_traded_on_its_own_holiday():
    assets = {name: {"spot": 100, "volatility": [0.2, 0.3]} for name in "AB"}
    solution = tiny(nnbsde.Contract(assets=assets, maturity="30d", payoff="max(A - B, 0)"))
    prices = simulated(2, 0.2, [0.2, 0.2])
    prices.loc[["2001-01-01", "2001-01-10"], "B"] = np.nan
    found = nnbsde.replay(solution, prices)
    assert found.starts == [date(2001, 1, 2)]
    (holiday,) = np.flatnonzero(np.isclose(found.times * 365, 8))
    for figures in found.spots, found.band.held:
        assert (figures[0, holiday] != figures[0, holiday - 1]).tolist() == [True, False]


def test_the_worst_loss_inside_the_band_shrinks_as_rebalancing_gets_finer():
    ask = fast(on_a("max(A - 95, 0) - max(A - 105, 0)", days=30), n_steps=64)
    prices = simulated(3, 2, [0.3], rows_a_day=12)
    spans = "5d", "1d", None
    worst = [-nnbsde.replay(ask, prices, every="1W", rebalance=s).pnl.min() for s in spans]
    assert worst[0] > 1.5 * worst[1] > 3 * worst[2]


def test_each_part_takes_what_it_is_named_for(call):
    def parts(prices):
        found = nnbsde.replay(call, prices, every="1M").band
        return {name: part.mean() for name, part in found.parts.items()}

    def fair(sigma):
        return black_scholes(100, 100, sigma, 180 / 365, 0.04, 0.02)

    for sigma in 0.05, 0.22, 0.5:
        found, nearest = parts(simulated(4, 20, [sigma])), min(max(sigma, 0.15), 0.3)
        assert sum(found.values()) == pytest.approx(fair(0.3) - fair(sigma), abs=0.5)
        share = (nearest**2 - sigma**2) / (0.3**2 - sigma**2)
        assert found["outside"] == pytest.approx(share * sum(found.values()), abs=0.2)
        assert abs(found["gaps"]) < 0.02
    crashed = simulated(5, 0.5, [0.2])
    crashed.iloc[5:] *= 0.8
    found = parts(crashed)
    assert found["gaps"] < -3 < abs(found["outside"]) < 0.2


PATH = {0: 100, 20: 110, 50: 85, 100: 104}
TRADES = {
    "an autocall": (
        {
            "payoff": "A",
            "events": [{"dates": ["10d", "20d"], "when": "A > 108", "pay": 7, "end": True}],
        },
        (20, 7),
    ),
    "coupons earn interest": (
        {"events": [{"dates": ["20d", "50d"], "when": "A > 90", "pay": 5}]},
        (100, 5 * math.exp(0.04 * 80 / 365)),
    ),
    "a date between two days": (
        {
            "variables": {"v": 0},
            "events": [{"dates": [49.7 / 365], "set": {"v": "A"}}],
            "payoff": "v",
        },
        (100, 85),
    ),
    "a knock-out": (
        {"payoff": "A", "knock_out": {"asset": "A", "below": 90.2, "rebate": 3}},
        (44, 3),
    ),
    "a window": (
        {"payoff": "A", "knock_out": {"asset": "A", "below": 90, "watch": "continuous from 80d"}},
        (100, 104),
    ),
    "a touch": ({"payoff": "10 * touched(A > 109) + touched(A < 80)"}, (100, 10)),
    "extremes": ({"payoff": "running_max(A) - running_min(A)", "fixings": "continuous"}, (100, 25)),
    "an average": ({"payoff": "running_average(A)", "fixings": "continuous"}, (100, 97.5)),
    "exercise": ({"payoff": "max(200 - A, 0)", "exercise": ["20d"]}, (20, 90)),
    "an issuer's call": (
        {"payoff": "100 + A / 100", "callable": {"dates": ["50d"], "pay": 60}},
        (50, 60),
    ),
}


@pytest.mark.parametrize("name", TRADES)
@pytest.mark.filterwarnings("ignore::nnbsde.SolveWarning")
def test_the_trade_pays_and_ends_as_its_terms_say(name):
    terms, expected = TRADES[name]
    found = nnbsde.replay(tiny(on_a(**terms), side="lower"), through(PATH))
    for trader in found.traders:
        assert paid(found, trader) == pytest.approx(expected, abs=2e-3)
    assert not found.band.held[0, found.times * 365 > expected[0] - 0.01].any()


@pytest.mark.filterwarnings("ignore::nnbsde.SolveWarning")
def test_a_low_touches_a_level_that_no_close_does_and_that_day_is_a_gap():
    solution = tiny(on_a("A", knock_out={"asset": "A", "below": 80}))
    closes, lows = (nnbsde.replay(solution, through(PATH, **k)) for k in ({}, {"low": {60: 79}}))
    assert [*paid(closes), *paid(lows)] == pytest.approx([100, 104, 60, 0], abs=2e-3)
    assert "only closes are watched" in closes.notes[-1]
    assert closes.band.parts["gaps"] == 0
    assert lows.band.parts["gaps"] > 30


@pytest.mark.filterwarnings("ignore::nnbsde.SolveWarning")
def test_a_portfolios_trades_end_apart():
    out = {
        "maturity": "100d",
        "payoff": "A",
        "knock_out": {"asset": "A", "below": 90.2, "rebate": 3},
    }
    trades = [{"contract": out, "quantity": 2}, {"contract": {"maturity": "100d", "payoff": "A"}}]
    market = {"assets": {"A": {"spot": 100, "volatility": [0.15, 0.3]}}}
    found = nnbsde.replay(tiny(nnbsde.Portfolio(market=market, trades=trades)), through(PATH))
    assert paid(found, rate=0) == pytest.approx((100, 110))


@pytest.mark.parametrize("amount", [3, "4%"])
def test_a_forward_is_hedged_across_a_dividend_on_any_path(amount):
    forward = on_a("A", asset={"cash_dividends": [{"date": "40d", "amount": amount}]})
    found = nnbsde.replay(fast(forward), simulated(6, 2, [0.3]), every="3M")
    assert found.pnl == pytest.approx(0, abs=0.03)


def test_options_that_match_the_trade_leave_nothing_to_history():
    quote = {"asset": "A", "type": "call", "strike": 100, "maturity": "100d", "bid": 5, "ask": 5.2}
    ask = fast(on_a("max(A - 100, 0)", quotes=[quote]))
    found = nnbsde.replay(ask, simulated(7, 2, [0.45]), every="2M")
    assert found.pnl == pytest.approx(0, abs=0.15)
    assert found.reference.pnl.mean() < -3


def test_options_are_hedged_on_after_the_trade_has_ended():
    quote = {
        "asset": "A",
        "type": "call",
        "strike": 100,
        "maturity": "150d",
        "bid": 5.6,
        "ask": 5.7,
    }
    ask = fast(on_a("max(A - 100, 0)", quotes=[quote]))
    found = nnbsde.replay(ask, simulated(8, 10, [0.22]), every="1M")
    assert found.band.ends[0] == found.starts[0] + timedelta(100)
    assert found.band.held[:, found.times * 365 > 101].any()
    assert found.pnl.min() > -0.3
    assert found.pnl.std() < 0.9


def test_leaving_the_trained_range_warns_and_marks_the_start(call):
    prices = through({0: 100, 200: 100, 300: 8, 400: 8}, 400)
    with pytest.warns(nnbsde.ExtrapolationWarning, match="A outside the range") as caught:
        found = nnbsde.replay(call, prices, every="6M")
    assert found.band.is_extrapolated.tolist() == [False, True]
    assert "from 1 of 2 starts: 2010-09-01" in found.warnings[0]
    assert caught[0].filename == __file__


def test_a_calls_hedge_holds_far_beyond_the_trained_range(call):
    prices = through({0: 100, 120: 400, 200: 400}, 200).close
    with pytest.warns(nnbsde.ExtrapolationWarning, match="A outside the range"):
        found = nnbsde.replay(call, prices)
    assert found.band.held[0, 60:170, 0] == pytest.approx(1, abs=0.05)


def test_the_trained_range_leaves_out_the_few_farthest_paths(call, tmp_path):
    call.save(tmp_path / "call.pt")
    for solution in call, nnbsde.load(tmp_path / "call.pt"):
        farthest = record_of(solution).high.amax(0)
        with pytest.warns(nnbsde.ExtrapolationWarning, match="A lies far outside"):
            solution.value(0.45, farthest)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"last": "2001-05-01"}, "end on 2001-05-01.*until 2001-06-30"),
        ({"last": "2001-05-01", "every": "1M"}, "end on 2001-05-01"),
        ({"every": 1}, "every must be a span"),
        ({"rebalance": "0d"}, "rebalance must be a span"),
        ({"cost": 5}, "ambiguous"),
        ({"cost": "-1bp"}, "cost must lie"),
        ({"delta_band": -1}, "negative"),
        ({"assets": {"Z": "A"}}, "unknown asset 'Z'"),
    ],
)
def test_bad_options_are_named(call, options, message):
    with pytest.raises(nnbsde.InputError, match=message):
        nnbsde.replay(call, simulated(0, 1, [0.2]), **options)


def test_fridays_close_serves_a_maturity_at_the_weekend(call):
    assert nnbsde.replay(call, simulated(0, 1, [0.2]), last="2001-06-29").band.ends == [
        date(2001, 6, 30)
    ]


def test_the_command_prints_and_draws_what_python_returns(book_run, tmp_path, capsys):
    prices = simulated(9, 3, [0.25, 0.2])
    prices.to_csv(path := tmp_path / "prices.csv")
    files = "--output", tmp_path / "r.png", "--xlsx", tmp_path / "r.xlsx"
    arguments = "replay", book_run, "--prices", path, "--assets", "acme=B", "--every", "1Y", *files
    assert run_in_process(*arguments, "--json") == 0
    printed = json.loads(capsys.readouterr().out)
    assert set(printed) == {"upper", "lower"}
    bid = nnbsde.replay(nnbsde.load(book_run, side="lower"), prices.B, every="1Y")
    assert printed["lower"]["pnl"] == pytest.approx(bid.pnl, abs=1e-4)
    assert printed["upper"]["reference"]["pnl"] == pytest.approx(-bid.reference.pnl, abs=0.05)
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")
    assert openpyxl.load_workbook(tmp_path / "r.xlsx")["replays"].max_row == 1 + 4 * len(bid.pnl)
    assert run_in_process(*arguments, "--show", "2002-01-01") == 0
    assert "seller's worst starts" in capsys.readouterr().out
