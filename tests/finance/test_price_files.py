"""Price histories, as vendors, spreadsheets and pandas write them."""

from datetime import date

import numpy as np
import pandas
import pytest

import nnbsde
from nnbsde.finance.terms.prices.reader import read_prices
from nnbsde.finance.terms.prices.series import day

DAYS = [date(1999, 12, 30), date(1999, 12, 31), date(2000, 1, 13)]
CLOSES = [1200.5, 1210.25, 1190]
ONE_NAME = {
    "wide": "date,ACME,BOLT\n1999-12-30,1200.5,1\n1999-12-31,1210.25,\n2000-01-13,1190,2\n",
    "newest first, in German": "Kurse\n\nDatum;ACME\n13.01.2000;1.190\n31.12.1999;1.210,25\n"
    "30.12.1999;1.200,5\nQuelle: Bank\n",
    "two-digit years": 'Date,ACME\n12/30/99,"1,200.50"\n12/31/99,1210.25\n1/13/00,1190\n',
    "Yahoo": "Date,Open,High,Low,Close,Adj Close,Volume\n1999-12-30,1,0,0,2401,1200.5,7\n"
    "1999-12-31,1,0,0,2420.5,1210.25,7\n2000-01-03,null,null,null,null,null,null\n"
    "2000-01-13,1,0,0,1190,1190,7\n",
    "Yahoo's page": "Date\tOpen\tClose*\tAdj Close**\nJan 13, 2000\t1\t1\t1,190.00\n"
    "Dec 31, 1999\t0.24 Dividend\nDec 31, 1999\t1\t1\t1,210.25\nDec 30, 1999\t1\t1\t1,200.50\n",
    "yfinance": "Price,Close,Close,Volume,Volume\nTicker,ACME,LOW,ACME,LOW\nDate,,,,\n"
    "1999-12-30,1200.5,1,9,9\n1999-12-31,1210.25,1,9,9\n2000-01-13,1190,1,9,9\n",
    "time zones": "Date,Close,Dividends\n1999-12-30 00:00:00-05:00,1200.5,0\n"
    "1999-12-31 00:00:00-05:00,1210.25,0\n2000-01-13 00:00:00-05:00,1190,0\n",
    "Stooq": "<TICKER>,<PER>,<DATE>,<TIME>,<CLOSE>\nACME.US,D,19991230,000000,1200.5\n"
    "ACME.US,D,19991231,000000,1210.25\nACME.US,D,20000113,000000,1190\n",
    "Stooq in Polish": "Data,Otwarcie,Zamkniecie\n1999-12-30,1,1200.5\n1999-12-31,1,1210.25\n"
    "2000-01-13,1,1190\n",
    "Nasdaq": "Date,Close/Last,Volume\n01/13/2000,$1190,5\n12/31/1999,$1210.25,5\n"
    "12/30/1999,$1200.5,5\n",
    "long": "symbol,date,price\nBOLT,1999-12-30,3\nacme,1999-12-31,1210.25\n"
    "acme,1999-12-30,1200.5\nacme,2000-01-13,1190\nacme,2000-01-13,1190\n",
    "R": '"","ACME.Close","ACME.Adjusted"\n"1999-12-30",1,1200.5\n"1999-12-31",1,1210.25\n'
    '"2000-01-13",1,1190\n',
    "tickers that are words": "Date,LOW,OPEN,ACME\n1999-12-30,1,1,1200.5\n1999-12-31,.,1,1210.25\n"
    "2000-01-13,#N/A,1,1190\n",
}


@pytest.fixture
def saved(tmp_path):
    def saved(text, name="acme_us_d.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return saved


def assert_is_acme(prices, **options):
    (series,) = read_prices(prices, ["ACME"], **options).series
    assert list(map(day, series.days)) == DAYS
    assert series.close.tolist() == CLOSES


@pytest.mark.parametrize("layout", ONE_NAME)
def test_each_layout_gives_the_same_prices(layout, saved):
    assert_is_acme(saved(ONE_NAME[layout]))


def test_frames_and_workbooks_do_too(tmp_path):
    wide = pandas.DataFrame({"ACME": CLOSES, "LOW": [1, np.nan, 2]}, pandas.to_datetime(DAYS))
    by_field = pandas.concat({"Adj Close": wide, "Low": wide / 2, "Close": 2 * wide}, axis=1)
    long = (
        wide.rename_axis("date").reset_index().melt("date", var_name="ticker", value_name="close")
    )
    for frame in wide, wide.ACME, wide.tz_localize("Asia/Tokyo"), by_field, long:
        assert_is_acme(frame)
    assert_is_acme(by_field.swaplevel(axis=1))
    with pandas.ExcelWriter(path := tmp_path / "prices.xlsx") as book:
        wide.to_excel(book, sheet_name="wide")
        by_field.rename_axis("Date").to_excel(book, sheet_name="fields")
    by_field.to_csv(tmp_path / "prices.csv")
    assert_is_acme(tmp_path / "prices.csv")
    for sheet in "wide", "fields":
        assert_is_acme({"file": path, "sheet": sheet})


def test_adjusted_closes_scale_the_lows_unless_plain_ones_are_asked_for(saved):
    path = saved("Date,Low,Close,Adj Close\n2020-01-02,90,100,50\n2020-01-03,49,51,51\n")
    adjusted, plain = (read_prices(path, adjusted=each) for each in (True, False))
    assert adjusted.series[0].low.tolist() == [45, 49]
    assert adjusted.notes == ["adjusted closes are used for acme"]
    assert not adjusted.series[0].doubts()
    assert "-49% on 2020-01-03, which looks like an unadjusted split" in plain.series[0].doubts()[0]


def test_a_long_pause_is_doubted_but_a_weekend_is_not(saved):
    days = [d for d in pandas.bdate_range("2020-01-01", "2020-04-01") if d.month != 2]
    (series,) = read_prices(pandas.Series(100.0, days, name="A")).series
    assert series.doubts() == [
        "A has no prices between 2020-01-31 and 2020-03-02; each is one move"
    ]


def test_a_days_last_row_is_its_close(saved):
    path = saved("time,A\n2020-01-02 10:00,1\n2020-01-02 4:00 PM,2\n2020-01-03T16:00:00Z,3\n")
    days = read_prices(path).series[0].days - date(2020, 1, 2).toordinal()
    assert days == pytest.approx([-0.25, 0, 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n", "no header row"),
        ("date,ACME\n", "holds none"),
        ("date,ACME\n2020-01-02,5\n", "under two prices"),
        ("date,ACME\n01/02/2020,5\n01/03/2020,5\n", "line 2.*ambiguous"),
        ("date,ACME\n43831,5\n43832,5\n", "line 2.*no date"),
        ("date,ACME\n2020-01-02,5\n2020-01-02,6\n", "line 3.*another price"),
        ("date,ACME\n2020-01-02,5\n2020-01-03,0\n", "line 3.*above zero"),
        ("date,ACME\n2020-01-02,5\n2020-01-03,1,234\n", "line 3 has more cells"),
        ("date,ACME\n2020-01-02,5\n2020-01-03,five\n", "line 3.*finite number"),
        ("date,ACME,acme\n2020-01-02,5,5\n", "given twice"),
        ("date,BOLT,CRUX\n2020-01-02,5,5\n", "choose from BOLT, CRUX.*ACME=BOLT"),
        ("date,ticker,close\n2020-01-02,,5\n", "line 2 has no name"),
    ],
)
def test_faults_are_named(text, message, saved):
    with pytest.raises(nnbsde.InputError, match=message):
        read_prices(saved(text), ["ACME"])


def test_a_trades_past_is_read_from_a_long_table_at_its_plain_closes(saved):
    rows = "date,ticker,close,adj close\n2027-01-05,A,110,55\n2027-01-05,B,20,20\n"
    contract = nnbsde.Contract(
        assets={name: {"spot": 100, "volatility": 0.2} for name in "AB"},
        **{"trade_date": "2027-01-04", "valuation_date": "2027-01-06", "maturity": 1},
        variables={"seen": 0},
        events=[{"dates": ["2027-01-05"], "set": {"seen": "A + B"}}],
        payoff="seen",
        history=saved(rows),
    )
    assert contract.initial_state[2] == 130
