"""What a portfolio's keys, tables and DataFrames mean, and what is refused."""

import shutil

import numpy as np
import openpyxl
import pandas
import pytest
import torch
from helpers import EXAMPLES, run_in_process

from nnbsde import Contract, InputError, InputWarning, Portfolio
from nnbsde.finance.model.contract import terms_of
from nnbsde.finance.terms.portfolio.table import MOST_TRADES
from nnbsde.problem.move import advance
from nnbsde.problem.structure import structure_of

FOLDER = EXAMPLES / "portfolio"
MARKET = str(FOLDER / "market.yaml")
NOTE = str(FOLDER / "autocall.yaml")
CALL = {"assets": ["ACME"], "maturity": 1, "payoff": "max(ACME - 100, 0)"}
ROWS = [
    ["id", "quantity", "assets", "maturity", "start ACME", "start BOLT", "coupon", "barrier"],
    ["A", 2, "ACME", "2027-12-17", 104, "", 1.875, ""],
    ["W", -1.5, "ACME BOLT", "2027-11-19", 98, 42, 2.5, "70%"],
]
LISTED = [
    {"id": "A", "quantity": 2, "assets": ["ACME"], "maturity": "2027-12-17"}
    | {"start": {"ACME": 104}, "parameters": {"coupon": 1.875}},
    {"id": "W", "quantity": -1.5, "assets": ["ACME", "BOLT"], "maturity": "2027-11-19"}
    | {"start": {"ACME": 98, "BOLT": 42}, "parameters": {"coupon": 2.5, "barrier": "70%"}},
]


def meaning(portfolio):
    return [
        (*t[:2], t.terms.maturity, t.terms.parameters, [(a.name, a.start) for a in t.terms.assets])
        for t in terms_of(portfolio).trades
    ]


def as_csv(folder, rows=ROWS, delimiter=",", encoding="utf-8"):
    text = "\r\n".join(delimiter.join(map(str, row)) for row in rows)
    (folder / "t.csv").write_bytes(
        (text if delimiter == "," else text.replace(".", ",")).encode(encoding)
    )
    return folder / "t.csv"


def as_workbook(folder):
    book = openpyxl.Workbook()
    for row in [["Trades of the desk"], [], *ROWS]:
        book.active.append(row)
    book.save(folder / "t.xlsx")
    return folder / "t.xlsx"


def as_frame(_):
    frame = pandas.DataFrame(ROWS[1:], columns=ROWS[0]).replace("", np.nan)
    return frame.assign(maturity=pandas.to_datetime(frame["maturity"])).set_index("id")


@pytest.mark.parametrize(
    "table", [as_csv, lambda folder: as_csv(folder, ROWS, ";", "utf-16"), as_workbook, as_frame]
)
def test_a_table_means_what_the_list_does(table, tmp_path):
    listed = Portfolio(market=MARKET, trades=[each | {"contract": NOTE} for each in LISTED])
    tabled = Portfolio(market=MARKET, trades={"file": table(tmp_path), "contract": NOTE})
    assert meaning(tabled) == meaning(listed)
    assert tabled.state_names == ["ACME", "BOLT", "A", "W"]


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("cupon", 2, r"t.csv, line 2 \(A\): .*did you mean 'coupon'"),
        ("start DAWN", 2, r"line 2 \(A\): .*unknown asset 'DAWN'"),
        ("notional", "many", "line 2, notional"),
        ("", 3, "line 2 has a cell under no heading"),
        ("Quantity", 3, "has a column twice"),
    ],
)
def test_a_tables_faults_are_named(column, cell, message, tmp_path):
    rows = [[*ROWS[0], column], *([*row, cell] for row in ROWS[1:])]
    with pytest.raises(InputError, match=message):
        Portfolio(market=MARKET, trades={"file": as_csv(tmp_path, rows), "contract": NOTE})


@pytest.mark.parametrize(
    ("trade", "message"),
    [
        ({"contract": CALL | {"exercise": "american"}}, "X cannot be netted.*netted: false"),
        ({"contract": CALL | {"callable": {"dates": ["6M"], "pay": 9}}}, "X cannot be netted"),
        ({"contract": CALL | {"currency": "USD"}}, "A is in EUR, and X in USD"),
        ({"contract": CALL | {"quotes": "chain.csv"}}, "move them to the portfolio"),
        ({"contract": CALL | {"assets": {"ACME": {"spot": 1}}}}, "market of its own"),
        ({"contract": CALL | {"payoff": lambda x: x[:, 0]}}, "Python function"),
        ({"contract": CALL | {"payoff": "ACNE"}}, r"trades\[2\] \(X\): payoff"),
        ({"contract": CALL, "id": "a"}, "are both called a"),
        ({"contract": CALL, "id": "acme"}, "take the id acme for a spot"),
        ({"contract": CALL | {"payoff": "log(ACME - 100)"}}, r"\(X\): payoff.*not finite"),
        ({"contract": CALL, "quantity": "5%"}, "quantity"),
        ({"contract": CALL, "netted": "perhaps"}, "true or false"),
        ({"contract": "nowhere.yaml"}, r"\(X\): .*nowhere.yaml"),
        ({}, "contract is missing"),
    ],
)
def test_what_cannot_be_netted_is_named(trade, message):
    first = {"id": "A", "contract": CALL | {"currency": "EUR"}}
    with pytest.raises(InputError, match=message):
        Portfolio(market=MARKET, trades=[first, {"id": "X"} | trade])


def test_too_many_trades_and_none_are_refused():
    with pytest.raises(InputError, match="over the limit"):
        Portfolio(market=MARKET, trades=[{"contract": CALL}] * (MOST_TRADES + 1))
    with pytest.raises(InputError, match="none is left"):
        Portfolio(market=MARKET, trades=[{"contract": CALL, "quantity": 0}])


def test_a_fault_in_a_contracts_file_has_both_lines(tmp_path):
    shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True)
    note = tmp_path / "autocall.yaml"
    note.write_text(note.read_text().replace("pay: coupon", "pay: coupons"))
    with pytest.raises(InputError, match=r"trades.csv, line 2 \(A1\): .*autocall.yaml, line 5"):
        Portfolio.from_file(tmp_path / "portfolio.yaml")


def test_a_trade_that_has_ended_is_left_out_with_a_warning():
    old = {"id": "old", "contract": CALL, "trade_date": "2025-06-02"}
    with pytest.warns(InputWarning, match="old is left out, since the trade matured"):
        portfolio = Portfolio(market=MARKET, trades=[old, {"id": "new", "contract": CALL}])
    assert portfolio.state_names == ["ACME", "new"]


def test_a_trades_assets_keep_those_of_its_contracts_starts_that_apply():
    contract = {"maturity": 1, "payoff": "min(each)", "start": {"ACME": 90, "CRUX": 200}}
    trade = {"contract": contract, "assets": ["ACME", "BOLT"], "start": {"BOLT": 44}}
    assert meaning(Portfolio(market=MARKET, trades=[trade]))[0][-1] == [("ACME", 90), ("BOLT", 44)]


def test_a_books_shares_outlive_its_options_and_the_trades():
    book = [{"asset": "ACME", "type": "put", "strike": 90, "maturity": "3M", "quantity": 1}]
    book += [{"asset": "ACME", "type": "stock", "quantity": 2}]
    trades = terms_of(Portfolio(market=MARKET, trades=[{"contract": CALL}], book=book)).trades
    assert [trade.terms.maturity for trade in trades] == [1, 1]


def test_the_sum_pays_what_its_trades_do_path_by_path():
    asset = {"spot": 100, "volatility": 0.4, "cash_dividends": [{"date": "4M", "amount": 3}]}
    market = {"assets": {"A": asset, "B": {"spot": 50, "volatility": 0.3}}, "rate": 0.05}
    memory = {"variables": {"missed": 0}, "maturity": 1, "payoff": "min(A, 100) + missed"}
    memory["events"] = [
        {"dates": 4, "when": "A < 90", "set": {"missed": "missed + 1"}},
        {"dates": 4, "when": "A > 105", "pay": "100 + missed", "end": True},
    ]
    knock_out = {"asset": "B", "below": 45, "rebate": 2}
    contracts = {
        2.0: memory,
        -3.0: {"maturity": "9M", "payoff": "max(B - 50, 0)", "knock_out": knock_out},
        0.5: {"maturity": "6M", "payoff": "running_average(A * B)", "fixings": 6, "notional": 7},
    }
    book = [
        {"asset": "A", "type": "stock", "quantity": 4},
        {"asset": "B", "type": "put", "strike": 50, "maturity": "15M", "quantity": -1},
    ]
    trades = [{"contract": keys, "quantity": quantity} for quantity, keys in contracts.items()]
    whole = Portfolio(market=market, trades=trades, book=book)
    times = [0.0, *whole.event_times]
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(len(times), 500, 2, dtype=torch.float64, generator=generator)

    def totals(problem):
        x = torch.tensor(problem.initial_state, dtype=torch.float64).repeat(500, 1)
        a, total, weight = problem.controls.low.repeat(500, 1), 0, 1
        for t, end, draw in zip(times, times[1:], draws, strict=False):
            if t < problem.horizon:
                _, x, reward, kept = advance(problem, t, end, x, a, draw * (end - t) ** 0.5)
                total, weight = total + weight * reward, weight * kept
        return total + weight * problem.terminal_reward(x)

    apart = totals(Contract(market=market, book=book))
    apart += sum(n * totals(Contract(market=market, **keys)) for n, keys in contracts.items())
    torch.testing.assert_close(totals(whole), apart)
    assert [len(part.states) for part in structure_of(whole).parts()] == [2, 1, 3, 1, 1]


def test_books_quotes_surfaces_and_histories_may_be_frames():
    book = [{"asset": "S", "type": "call", "strike": 101.125, "maturity": 1, "quantity": 2}]
    quotes = [{"asset": "S", "type": "put", "strike": 90, "maturity": 1, "bid": 3.4, "ask": 3.8}]
    smile = {"6M": [0.23, 0.2, 0.19], "1Y": [0.22, 0.2, 0.19]}
    inline = {"strikes": [80, 100, 120], "expiries": [*smile], "volatilities": None}
    inline["volatilities"] = [*smile.values()]

    def terms(book, quotes, surface):
        asset = {"spot": 100, "volatility": {"surface": surface, "band": 0.03}}
        return terms_of(Contract(assets={"S": asset}, book=book, quotes=quotes)).stated

    filtered = pandas.DataFrame(book * 3).iloc[[2]]  # its index is no count from 0, and no column
    frames = filtered, pandas.DataFrame(quotes), pandas.DataFrame(smile, index=[80, 100, 120])
    found, expected = terms(*frames), terms(book, quotes, inline)
    assert (found["book"], found["assets"]) == (expected["book"], expected["assets"])
    assert [(q["strike"], q["bid"], q["ask"]) for q in found["quotes"]] == [(90, 3.4, 3.8)]
    closes = pandas.DataFrame({"S": [120.0]}, pandas.DatetimeIndex(["2027-02-04"], name="date"))
    days = {"trade_date": "2027-01-04", "valuation_date": "2027-03-01", "maturity": "2027-06-04"}
    asset = {"S": {"spot": 100, "volatility": 0.2, "start": 90}}
    fixed = {"payoff": "running_max(S)", "fixings": ["2027-02-04", "2027-06-04"]}
    assert Contract(assets=asset, history=closes, **days, **fixed).initial_state == [100, 120]


def test_check_lists_the_trades(capsys):
    assert run_in_process("check", FOLDER / "portfolio.yaml") == 0
    printed = capsys.readouterr()
    assert not printed.err
    assert (
        "trade W2: -1 on ACME from 108, BOLT from 41; until 2027-12-17; coupon is 2.4"
        in printed.out
    )
    assert run_in_process(f"contract={FOLDER / 'portfolio.yaml'}") == 2
    assert "write portfolio=" in capsys.readouterr().err
