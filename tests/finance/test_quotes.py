"""Reading quotes, and refusing those that the band cannot explain."""

import math
import re

import openpyxl
import pytest
from helpers import EXAMPLES, black_scholes, one_asset, run_in_process

from nnbsde import Contract, InputError, InputWarning
from nnbsde.finance.model.contract import terms_of

TRADE = """\
valuation_date: 2027-01-04
maturity: 2028-01-04
assets:
  ACME: {spot: 100, volatility: [10%, 30%]}
payoff: 10 * (ACME >= 100)
quotes: chain.csv
"""
PLAIN = """\
asset,type,strike,maturity,bid,ask
ACME,call,95,2027-06-18,8.1,8.3
ACME,put,95,2027-06-18,3.1,3.3
"""
EXPORTS = {
    "symbols": """\
contractSymbol,lastTradeDate,strike,lastPrice,bid,ask,volume,impliedVolatility,contractSize
ACME270618C00095000,2027-01-04 15:59:00+00:00,95.0,8.2,8.1,8.3,12,0.2,REGULAR
ACME270618P00095000,2027-01-04 15:58:00+00:00,95.0,3.2,3.1,3.3,,0.2,REGULAR
""",
    "side by side": """\
ACME Corp,Last: 100.00,Change: 0.5
"Date: January 4, 2027",Bid: 99.9,Ask: 100.1,Size: 3*5

Expiration Date,Calls,Last Sale,Bid,Ask,IV,Strike,Puts,Last Sale,Bid,Ask,IV
Fri Jun 18 2027,ACME270618C00095000,8.2,8.1,8.3,0.2,95.00,ACME270618P00095000,3.2,3.1,3.3,0.2
""",
    "named halves": "Expiry;Strike;Call Bid;Call Ask;Put Bid;Put Ask\n"
    "18.06.2027;95;8,1;8,3;3,1;3,3\n",
    "other words": "Right\tK\tExpiry\tBid Price\tOffer\nC\t95\t6/18/27\t$8.10\t$8.30\n"
    "P\t95\t6/18/27\t$3.10\t$3.30\nQuotes are delayed by some minutes\n",
}


@pytest.fixture
def read(tmp_path):
    def read(chain=PLAIN, trade=TRADE):
        (tmp_path / "chain.csv").write_text(chain)
        (tmp_path / "t.yaml").write_text(trade)
        return terms_of(Contract.from_file(tmp_path / "t.yaml")).quotes

    return read


def plain(quotes):
    return [(q.type, q.strike, round(365 * q.maturity), q.bid, q.ask) for q in quotes]


def calls(volatilities, half_spread=0.02, maturity=1):
    mids = {k: black_scholes(100, k, sigma, maturity) for k, sigma in volatilities.items()}
    terms = {"type": "call", "maturity": maturity}
    return [
        terms | {"strike": k, "bid": m - half_spread, "ask": m + half_spread}
        for k, m in mids.items()
    ]


@pytest.mark.parametrize("name", EXPORTS)
def test_exports_give_the_same_quotes(name, read):
    expected = [("call", 95, 165, 8.1, 8.3), ("put", 95, 165, 3.1, 3.3)]
    assert plain(read(EXPORTS[name])) == plain(read()) == expected


def test_a_workbook_whose_terms_the_contract_completes(read, tmp_path):
    book = openpyxl.Workbook()
    for row in (["Strike", "Bid", "Ask", "Bid Size", "Ask Size"], [95, 8.1, 8.3, 2, 5]):
        book.active.append(row)
    book.save(tmp_path / "c.xlsx")
    long_form = "[{file: c.xlsx, type: call, maturity: 2027-06-18, multiplier: 100}, chain.csv]"
    first, *others = read(trade=TRADE.replace("chain.csv", long_form))
    assert plain([first]) == plain(others[:1])
    assert (first.bid_size, first.ask_size, others[0].ask_size) == (200, 500, math.inf)


@pytest.mark.parametrize(
    ("header", "cells"),
    [("bid,ask", "19%,21%"), ("Bid IV,Ask IV", "0.19,0.21"), ("IV Bid,IV Ask", "19,21")],
)
def test_prices_from_implied_volatilities(header, cells, read):
    trade = TRADE.replace("{spot", "{dividend: 1%, spot") + "rate: 3%"
    (quote,) = read(f"type,strike,maturity,{header}\ncall,110,6M,{cells}\n", trade)
    expected = [black_scholes(100, 110, sigma, 0.5, 0.03, 0.01) for sigma in (0.19, 0.21)]
    assert [quote.bid, quote.ask] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("row", "message", "n_quotes"),
    [
        ("ACME,call,100,2027-06-18,,", "line 4: the quote is empty, so it is left out", 2),
        ("ACME,call,100,2027-06-18,0,0", "line 4: the quote is empty", 2),
        ("ACME,call,100,2026-12-18,1,2", "line 4: the quote expired on 2026-12-18", 2),
        ("ACME,call,100,2027-06-18,5,-", "line 4: the ask is empty, so it is only sold", 3),
    ],
)
def test_useless_rows_of_a_file_warn_by_line(row, message, n_quotes, read):
    with pytest.warns(InputWarning, match=message):
        assert len(read(PLAIN + row)) == n_quotes


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3.1,3.3", "3.3,3.1", "line 3: the quote is crossed"),
        ("3.1,3.3", "-2,3.3", "line 3: bid must not be negative"),
        ("3.1,3.3", "3.1,x", "line 3: ask must be a finite number"),
        ("3.1,3.3", "3,1,3,3", "line 3 has a value under no column"),
        ("ACME,put", "BOLT,put", "line 3: unknown asset"),
        ("ACME,put", "ACME,forward", "line 3: a quote needs"),
        (",ask", ",last", "line 1: ask is missing"),
        (",ask", ",ask,Barrier", "not plain"),
        ("2027-06-18", "2026-06-18", "all are empty or expired"),
        ("\nACME", "\n# ACME", "has no quotes"),
        ("strike,maturity,bid,ask", "a,b,c,d", "no header row"),
    ],
)
def test_what_is_refused_in_a_file(old, new, message, read):
    with pytest.raises(InputError, match=message):
        read(PLAIN.replace(old, new))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("maturity: 1, bid: 9, ask: 8", "crossed"),
        ("maturity: 1, bid: , ask: ", "is empty"),
        ("maturity: 1, bid: 8", "the ask is empty"),
        ("maturity: 2027-01-04, bid: 7, ask: 8", "expired"),
        ("maturity: 1, bid: 7, ask: 8, sise: 2", "unknown key 'sise'"),
    ],
)
def test_a_listed_quote_is_refused_by_line(terms, message, read):
    rows = (
        f"\n  - {{type: call, strike: 100, {t}}}" for t in ("maturity: 1, bid: 7, ask: 8", terms)
    )
    with pytest.raises(InputError, match=f"line 8: .*{message}"):
        read(trade=TRADE.replace(" chain.csv", "".join(rows)))


def refusal(quotes, **terms):
    with pytest.raises(InputError, match="no price exists") as caught:
        one_asset("S", quotes=quotes, **terms)
    text = str(caught.value)
    band = re.search(r"A band of \[(.*)%, (.*)%\] would admit", text)
    named = [int(n) for n in re.findall(r"quotes\[(\d+)\]", text)]
    return named, band and (float(band[1]) / 100, float(band[2]) / 100)


@pytest.mark.parametrize(
    ("quotes", "at_fault"),
    [
        (calls({90: 0.23, 100: 0.19, 110: 0.16}), [1]),
        (calls({100: 0.15}) + calls({100: 0.08}, maturity=0.25), [2]),
        (calls({80: 0.19, 95: 0.19, 105: 0.14}), [2, 3]),  # each lies in the band, but not the skew
        (
            calls({100: 0.19}, maturity=0.5) + calls({100: 0.14}),
            [1, 2],
        ),  # nor this forward variance
        ([{"type": "digital", "strike": 100, "maturity": 1, "bid": 0.7, "ask": 0.71}], [1]),
    ],
)
def test_quotes_that_the_band_cannot_explain_are_named_with_a_band_that_can(quotes, at_fault):
    named, band = refusal(quotes)
    assert named == at_fault
    assert band[1] / band[0] < 5
    assert terms_of(one_asset("S", band, quotes=quotes)).quotes


@pytest.mark.parametrize(
    "quotes",
    [
        calls({95: 0.14, 100: 0.17, 105: 0.14}),  # a butterfly with a negative price
        calls({100: 0.19}, maturity=0.9) + calls({100: 0.15}),
        [*calls({100: 0.15}), calls({100: 0.16})[0] | {"type": "put"}],
        [{"type": "call", "strike": 80, "maturity": 1, "bid": 19, "ask": 19.5, "size": 1}],
    ],
)
def test_no_band_admits_an_arbitrage(quotes):
    named, band = refusal(quotes)
    assert named
    assert band is None


def test_quotes_from_a_market_within_the_band_are_accepted():
    strikes = range(70, 145, 5)
    smile = [q for t in (0.1, 0.5, 2) for q in calls(dict.fromkeys(strikes, 0.2), 0.0, t)]
    smile = [quote for quote in smile if quote["bid"] > 1e-3]
    assert len(terms_of(one_asset("S", (0.15, 0.2), quotes=smile)).quotes) == len(smile)


def test_check_shows_implied_volatilities_even_if_it_then_refuses(tmp_path, capsys):
    text = (EXAMPLES / "hedged_digital.yaml").read_text()
    assert run_in_process("check", EXAMPLES / "hedged_digital.yaml") == 0
    assert re.search("100 call .* 14.88% to 15.13% +10.00% to 20.00%\n", capsys.readouterr().out)
    (tmp_path / "t.yaml").write_text(text.replace("20%", "14%"))
    assert run_in_process("check", tmp_path / "t.yaml") == 2
    printed = capsys.readouterr()
    assert printed.out.count("above the band") == 3
    assert "would admit them" in printed.err
