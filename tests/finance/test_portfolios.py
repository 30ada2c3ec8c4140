"""A portfolio's prices, against the grid and closed forms, and the desk's tools on one."""

import json
from functools import cache

import openpyxl
import pytest
from helpers import EXAMPLES, TINY_ARGUMENTS, agrees, black_scholes, run_in_process, tiny

import nnbsde
from nnbsde import Contract, InputError, Portfolio

pytestmark = pytest.mark.filterwarnings(
    "ignore::nnbsde.SolveWarning", "ignore::nnbsde.InputWarning"
)

ASSETS = {
    "S": {"spot": 100, "volatility": [0.15, 0.3]},
    "T": {"spot": 50, "volatility": [0.2, 0.4]},
}
MARKET = {"valuation_date": "2027-01-04", "rate": 0.02, "assets": ASSETS}
NOTE = {
    "assets": ["S"],
    "maturity": "2027-10-04",
    "events": [{"dates": "quarterly", "when": "S >= start(S)", "pay": 103, "end": True}],
    "payoff": "100 * min(S / start(S) / 0.85, 1)",
}
TRADES = [
    {"id": "=long", "contract": NOTE, "quantity": 2, "start": {"S": 98}},
    {"id": "short", "contract": NOTE, "quantity": -1, "start": {"S": 112}},
]
PUTS = [{"asset": "S", "type": "put", "strike": 90, "maturity": "2028-01-04", "quantity": 0.8}]
AMERICAN = {"assets": ["S"], "maturity": 0.5, "payoff": "max(110 - S, 0)", "exercise": "american"}


def call(strike, asset="S", **terms):
    return {"assets": [asset], "maturity": 1, "payoff": f"max({asset} - {strike}, 0)"} | terms


def notes(*more, market=MARKET, **keys):
    return Portfolio(market=market, trades=[*TRADES, *more], book=PUTS, **keys)


def on_grid(contract, side):
    return nnbsde.finite_difference(contract, side, n_nodes=801).value(contract.assets[0].spot)


@cache
def solved(side):
    return nnbsde.solve(notes(), side=side, solver="fast")


def holds(result, true):
    return result.bracket[0] <= true <= result.bracket[1]


@pytest.mark.parametrize("side", ["upper", "lower"])
def test_the_netted_price_is_the_grids(side):
    result, true = solved(side).result, on_grid(notes(), side)
    assert holds(result, true)
    assert result.value == pytest.approx(true, abs=0.2)
    assert sum(row["share"] for row in result.trades) == pytest.approx(result.value, rel=1e-12)
    other = "lower" if side == "upper" else "upper"
    own = [
        2 * on_grid(Contract(market=MARKET, start={"S": 98}, **NOTE), side),
        -on_grid(Contract(market=MARKET, start={"S": 112}, **NOTE), other),
        on_grid(Contract(market=MARKET, assets=["S"], book=PUTS), side),
    ]
    assert [row["standalone_value"] for row in result.trades] == pytest.approx(own, abs=0.1)
    assert result.standalone_value == pytest.approx(sum(own), abs=0.15)


def test_trades_that_cancel_cost_nothing():
    barriers = {"knock_out": {"above": 140, "rebate": 3}}
    trade = call(100, payoff="if(touched(S < 85), 0, max(S - 100, 0))", **barriers)
    both = [{"contract": trade}, {"contract": trade, "quantity": -1}]
    result = tiny(Portfolio(market=MARKET, trades=both), bracket=True).result
    assert holds(result, 0)
    assert agrees(result, 0)
    assert result.standalone_value > 3


def test_touched_levels_net_as_on_the_grid():
    puts = [call(0, payoff=f"touched(S < {level}) * max(100 - S, 0)") for level in (80, 70)]
    trades = [{"contract": puts[0]}, {"contract": puts[1], "quantity": -1}]
    portfolio = Portfolio(market=MARKET, trades=trades)
    result, true = nnbsde.solve(portfolio, solver="fast").result, on_grid(portfolio, "upper")
    assert holds(result, true)
    assert result.value == pytest.approx(true, rel=0.05)
    assert result.bracket[1] - result.bracket[0] < 0.4 * true


def test_shares_are_each_trades_price_in_the_common_worst_case():
    """Two calls less one of them are convex, so all meet the highest volatility."""
    trades = [{"contract": call(100), "quantity": n} for n in (2, -1)]
    trades += [{"contract": call(50, "T"), "quantity": -1}]
    result = nnbsde.solve(Portfolio(market=MARKET, trades=trades), solver="fast").result
    dear, cheap = black_scholes(100, 100, 0.3, 1, 0.02), black_scholes(50, 50, 0.2, 1, 0.02)
    shares = [row["share"] for row in result.trades]
    assert shares == pytest.approx([2 * dear, -dear, -cheap], rel=0.01)
    assert "2 groups" in result.notes[0]
    assert nnbsde.reference(Portfolio(market=MARKET, trades=trades)).value == pytest.approx(
        black_scholes(100, 100, 0.225, 1, 0.02) - black_scholes(50, 50, 0.3, 1, 0.02), abs=0.02
    )


def test_a_trade_that_is_not_netted_counts_at_its_own_worst_case(tmp_path):
    sold = {"id": "put", "contract": AMERICAN, "quantity": -2, "netted": False}
    portfolio = Portfolio(market=MARKET, trades=[{"contract": call(100)}, sold])
    nnbsde.solve(portfolio, solver="fast").save(tmp_path / "s.pt")
    solution, put = nnbsde.load(tmp_path / "s.pt"), Contract(market=MARKET, **AMERICAN)
    grids = nnbsde.finite_difference(put, "lower", n_nodes=401)
    plain = nnbsde.finite_difference(Contract(market=MARKET, **call(100)), n_nodes=401)
    assert holds(solution.result, plain.value(100) - 2 * grids.value(100))
    assert solution.result.trades[1]["share"] == pytest.approx(-2 * grids.value(100), rel=0.005)
    delta = plain.delta(100) - 2 * grids.delta(100)
    assert nnbsde.hedge(solution).delta["S"] == pytest.approx(delta, rel=0.02)
    with pytest.warns(UserWarning, match="leave out the trades that are not netted: put"):
        nnbsde.risk(solution, n_paths=64)
    with pytest.raises(InputError, match="cannot serve put"):
        solution.evaluate(64)
    moved = MARKET | {"assets": ASSETS | {"S": ASSETS["S"] | {"spot": 101}}}
    change = nnbsde.reprice(solution, moved).result.explain["spot S"]
    assert change == pytest.approx(delta, rel=0.1)


def test_a_saved_portfolio_answers_for_the_trades_that_are_alive(tmp_path):
    solved("upper").save(tmp_path / "s.pt")
    loaded = nnbsde.load(tmp_path / "s.pt", problem=notes())
    assert loaded.result == solved("upper").result
    assert nnbsde.hedge(loaded) == nnbsde.hedge(solved("upper"))
    grid, found = nnbsde.finite_difference(notes(), n_nodes=801), nnbsde.hedge(loaded)
    assert found.delta["S"] == pytest.approx(grid.delta(100), abs=0.1)
    late = nnbsde.hedge(loaded, "2027-11-04", {"S": 92})  # only the puts are left
    put = black_scholes(92, 90, 0.3, 61 / 365, 0.02) - 92 + 90 * 0.99666
    assert late.price == pytest.approx(0.8 * put, rel=0.02)
    rest = nnbsde.hedge(loaded, "2027-05-04", {"=long": 0, "short": 0}).price
    assert 0 < rest < 5


@pytest.mark.parametrize("quantity", [1, -1])
def test_one_more_trade_costs_the_change_in_the_grids_price(quantity):
    trade = {"contract": NOTE, "quantity": quantity, "start": {"S": 106}}
    found = nnbsde.one_more(solved("upper"), trade)
    true = on_grid(notes(trade), "upper") - on_grid(notes(), "upper")
    assert found.change == pytest.approx(true, abs=0.7)
    assert quantity * found.price <= quantity * found.standalone_price


def test_one_more_trade_on_a_new_asset_needs_the_market():
    with pytest.raises(InputError, match="unknown asset 'T'"):
        nnbsde.one_more(solved("upper"), call(50, "T"))
    found = nnbsde.one_more(solved("upper"), call(50, "T"), market=MARKET)
    assert found.price == pytest.approx(black_scholes(50, 50, 0.4, 1, 0.02), rel=0.005)
    with pytest.raises(InputError, match="another date"):
        nnbsde.one_more(
            solved("upper"), call(50, "T"), market=MARKET | {"valuation_date": "2027-01-05"}
        )


def test_a_mark_drops_a_trade_that_was_called():
    later = MARKET | {"valuation_date": "2027-04-06", "history": {"2027-04-04": {"S": 101}}}
    result = nnbsde.reprice(solved("upper"), later).result
    left = TRADES[1] | {"trade_date": "2027-01-04"}
    assert holds(result, on_grid(Portfolio(market=later, trades=[left], book=PUTS), "upper"))
    assert [row["id"] for row in result.trades] == ["short", "book"]
    called = solved("upper").result.trades[0]["share"]
    assert result.explain["trades that ended"] == pytest.approx(-called, rel=0.03)
    assert abs(result.explain["left over"]) < 1


def test_a_scenario_keeps_the_rebate_of_a_trade_that_it_ends():
    barrier = call(100, knock_out={"below": 80, "rebate": 5})
    trades = [{"id": "out", "contract": barrier, "quantity": 2}, {"contract": call(70)}]
    (crash,) = nnbsde.scenarios(
        tiny(Portfolio(market=MARKET, trades=trades)), {"crash": {"spots": -0.25}}
    )
    assert crash.value == pytest.approx(10 + black_scholes(75, 70, 0.3, 1, 0.02), rel=0.02)
    assert "The shock ends out." in crash.warnings


@pytest.mark.slow
def test_quotes_hedge_the_whole():
    price = black_scholes(100, 100, 0.22, 1, 0.02)
    quote = {"asset": "S", "type": "call", "strike": 100, "maturity": 1, "bid": price, "ask": price}
    trades = [{"contract": call(100), "quantity": n} for n in (3, -1)]
    solution = nnbsde.solve(Portfolio(market=MARKET, trades=trades, quotes=[quote]), solver="fast")
    result = solution.result
    assert result.quotes[0]["quantity"] == pytest.approx(2, rel=0.02)
    assert result.value == pytest.approx(2 * price, rel=0.01)
    assert sum(row["share"] for row in result.trades) == pytest.approx(result.value)
    assert result.trades[-1]["id"] == "options on S"


def test_answers_become_frames_and_workbooks(tmp_path):
    ask, bid = solved("upper"), solved("lower")
    prices, trades = nnbsde.to_frame([bid, ask]), nnbsde.to_frame([bid, ask], "trades")
    assert list(prices["bracket high"]) == [bid.result.bracket[1], ask.result.bracket[1]]
    assert trades.groupby("side")["share"].sum()["upper"] == pytest.approx(ask.result.value)
    rungs = nnbsde.to_frame({"upper": nnbsde.ladder(ask, {"S": "90:110:10"})})
    assert list(rungs["state S"]) == [90, 100, 110]
    assert rungs["delta S"][1] == pytest.approx(nnbsde.hedge(ask).delta["S"], rel=1e-4)
    risk = nnbsde.risk(ask, n_paths=64)
    assert nnbsde.to_frame(risk)["high"][0] == risk.bands[0].high.value
    nnbsde.to_workbook([ask, risk], tmp_path / "a.xlsx")
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    assert book.sheetnames == ["prices", "trades", "bands", "endings"]
    assert (book["trades"]["B2"].value, book["trades"]["B2"].data_type) == ("=long", "s")
    with pytest.raises(InputError, match="unknown table 'trade'"):
        nnbsde.to_frame(ask, "trade")


@pytest.mark.slow
def test_the_commands(tmp_path, capsys):
    folder, run = EXAMPLES / "portfolio", tmp_path / "run"
    sizes = [each for each in TINY_ARGUMENTS if each != "report=false"]
    assert (
        run_in_process(f"portfolio={folder / 'portfolio.yaml'}", *sizes, f"hydra.run.dir={run}")
        == 0
    )
    assert "saved by netting" in capsys.readouterr().out
    assert "<h2>The trades</h2>" in (run / "report.html").read_text()
    result = json.loads((run / "result.json").read_text())
    bid, ask = result["lower"], result["upper"]
    assert bid["standalone_value"] < bid["value"] < result["reference"] < ask["value"]
    assert ask["value"] < ask["standalone_value"]
    for action in (
        ["query", run, "--time", "2027-05-03", "A1=0", "--ladder", "--xlsx", tmp_path / "q.xlsx"],
        ["risk", run, "--quick", "--paths", 64, "--xlsx", tmp_path / "r.xlsx"],
        ["add", run, folder / "autocall.yaml", "assets=[BOLT]", "--paths", 256, "--side", "upper"],
        ["reprice", run, "--market", folder / "market.yaml", "--out", tmp_path / "mark"],
        ["report", run, "--output", tmp_path / "p.xlsx"],
        ["backtest", run, "--paths", 64, "--side", "lower"],
    ):
        assert run_in_process(*action) == 0, capsys.readouterr().err
    assert len(list(tmp_path.glob("*.xlsx"))) == 3
