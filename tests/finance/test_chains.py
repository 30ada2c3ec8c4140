"""Option chains as their sources write them: styles, units, stale rows, and whole chains."""

import math
import random
from dataclasses import replace
from datetime import date, timedelta
from statistics import NormalDist

import numpy as np
import pytest
from helpers import black_scholes, one_asset, run_in_process, tiny

import nnbsde
from nnbsde import Contract, InputError, InputWarning
from nnbsde.finance.model.contract import terms_of
from nnbsde.finance.model.grid import Grid
from nnbsde.finance.model.options.grid_search import holdings_by_grid
from nnbsde.finance.terms.black import forward_price
from nnbsde.finance.terms.contract import read_terms
from nnbsde.problem.base import sign_of

pytestmark = pytest.mark.filterwarnings("error::nnbsde.InputWarning")

MARKET = {"asset": {"dividend": 0.02}, "style": "european"}
TODAY, RATE, YEAR = date(2027, 1, 4), 0.045, "2028-01-04"


def european(kind, strike, t=1.0, sigma=0.25, dividend=0.0, rate=RATE):
    call = black_scholes(100, strike, sigma, t, rate, dividend)
    parity = 100 * math.exp(-dividend * t) - strike * math.exp(-rate * t)
    return call - parity * (kind == "put")


def american(kind, strike, t=1.0, sigma=0.25, dividend=0.0, rate=RATE, n=400):
    """By a binomial tree, with the European price as a control variate."""
    up, way = math.exp(sigma * math.sqrt(t / n)), 1 if kind == "call" else -1
    p = (math.exp((rate - dividend) * t / n) - 1 / up) / (up - 1 / up)
    spots = 100 * up ** np.arange(-n, n + 1, 2.0)
    values = np.tile((way * (spots - strike)).clip(0), (2, 1))
    for _ in range(n):
        values = (p * values[:, 1:] + (1 - p) * values[:, :-1]) * math.exp(-rate * t / n)
        values[0] = np.maximum(values[0], way * ((spots := spots[1:] / up) - strike))
    return european(kind, strike, t, sigma, dividend, rate) + values[0, 0] - values[1, 0]


def chain(price=european, strikes=(90, 100, 110), days=(365,), root=None, **market):
    rows = ["Expiry,Type,Strike,Bid,Ask" + ",Contract" * bool(root)]
    for n in days:
        day = TODAY + timedelta(n)
        for kind in ("call", "put"):
            for k in strikes:
                mid = price(kind, k, n / 365, **market)
                symbol = f",{root}{day:%y%m%d}{kind[0].upper()}{1000 * k:08}" if root else ""
                rows.append(f"{day},{kind},{k},{max(mid - 0.03, 0):.2f},{mid + 0.03:.2f}{symbol}")
    return rows


@pytest.fixture
def read(tmp_path):
    def read(rows, name="ACME", asset=(), trade=(), **long_form):
        (tmp_path / "c.csv").write_text("\n".join(rows))
        terms = {"valuation_date": TODAY, "maturity": YEAR, "rate": RATE}
        terms["assets"] = {name: {"spot": 100, "volatility": [0.18, 0.32], **dict(asset)}}
        terms |= {"payoff": f"{name} > 100", "quotes": {"file": tmp_path / "c.csv", **long_form}}
        return terms_of(Contract(**terms | dict(trade)))

    return read


def volatilities(terms):
    market = terms.assets[0], terms.rates
    return [quote.implied((quote.bid + quote.ask) / 2, *market) for quote in terms.quotes]


class TestAmericanQuotes:
    @pytest.mark.parametrize("seed", range(6))
    def test_the_premium_agrees_with_a_binomial_tree(self, seed):
        draw, kind = random.Random(seed).uniform, ("put", "call")[seed % 2]
        strike, t, sigma = draw(85, 115), draw(0.1, 2), draw(0.2, 0.6)
        dividend, rate = (draw(0, 0.01), draw(0.03, 0.08))[:: 1 if kind == "put" else -1]
        option = kind, strike, t, sigma, dividend, rate
        price = american(*option)
        quote = {"type": kind, "strike": strike, "maturity": t, "bid": price, "ask": price}
        terms = {"dividend": dividend, "rate": rate, "quotes": [quote | {"style": "american"}]}
        (found,) = terms_of(one_asset("S", (0.1, 0.7), **terms)).quotes
        assert found.bid == pytest.approx(european(*option), abs=0.03 * found.premiums[0] + 0.002)

    def test_a_call_is_exercised_just_before_a_large_dividend(self, read):
        price, dividend = european("call", 90, 0.5), {"date": 0.5, "amount": 20}
        rows = ["Expiry,Type,Strike,Bid,Ask,Style", f"0.55,call,90,{price:.2f},{price:.2f},A"]
        (quote,) = read(rows, asset={"cash_dividends": [dividend]}).quotes
        normals = np.array([NormalDist().inv_cdf((i + 0.5) / 2000) for i in range(2000)])
        spots = 100 * np.exp((RATE - 0.25**2 / 2) * 0.5 + 0.25 * 0.5**0.5 * normals) - 20
        held = np.mean([black_scholes(spot, 90, 0.25, 0.05, RATE) for spot in spots])
        assert quote.bid == pytest.approx(held * math.exp(-RATE * 0.5), abs=0.1)

    def test_the_style_comes_from_a_column_the_contract_or_the_symbol(self, read):
        header, *rows = chain(american)
        with_column = [f"{header},Kind of Exercise", *(f"{row},American" for row in rows)]
        for terms in (
            read(with_column, style="european"),
            read([header, *rows], style="american"),
            read(chain(american, root="ACME")),
            read(chain(root="ACME"), style="european"),
            read(chain(root="SPXW"), name="SPX"),
            read(chain(american, root="OEX"), name="OEX"),
        ):
            assert volatilities(terms) == pytest.approx([0.25] * 6, abs=5e-4)

    def test_an_unknown_style_is_named_as_the_cause_or_doubted(self, read):
        for strikes in ((90, 100, 110), (*range(50, 85, 5), 100)):  # even if only a few clash
            refused = pytest.raises(InputError, match="early exercise would explain this")
            with pytest.warns(InputWarning, match="has no style"), refused:
                read(chain(american, strikes))
        with pytest.warns(InputWarning, match="the 110 put has no style"):
            read([row for row in chain(american) if "call" not in row])
        assert not read([row for row in chain() if "put" not in row]).doubts

    def test_a_premium_that_the_asks_do_not_show_is_left_in_them(self, read):
        with pytest.warns(InputWarning, match="so it is left in their asks"):
            put = read(chain(root="ACME")).quotes[-1]
        assert put.bid < put.listed[0] - 0.5 and put.ask == put.listed[1]

    @pytest.mark.slow
    def test_a_european_put_is_bid_without_the_premium_and_is_stored_so(self, read, tmp_path):
        rows = [row for row in chain(american, root="ACME") if "call" not in row]
        terms = read(rows, trade={"payoff": "max(110 - ACME, 0)"})
        assert [q.limits for q in read_terms(**terms.stated).quotes] == [
            q.limits for q in terms.quotes
        ]
        bid = tiny(Contract(**terms.stated), side="lower", n_steps=16)
        assert bid.result.value == pytest.approx(european("put", 110) - 0.03, abs=0.03)
        bid.save(tmp_path / "s.pt")
        assert nnbsde.hedge(nnbsde.load(tmp_path / "s.pt")).price == nnbsde.hedge(bid).price


class TestColumns:
    @pytest.mark.parametrize(
        "header",
        [
            "Call Symbol,Call Size,Call Bid,Call Ask,Strike,Put Symbol,Put Size,Put Bid,Put Ask",
            "Calls,Size (Calls),Bid (Calls),C Ask,Strike,Puts,P_SIZE,Puts Bid,Ask Put",
            "Code,Size,Bid,Ask,Strike,Code,Size,Bid,Ask",
        ],
    )
    def test_each_side_keeps_its_symbol_and_size(self, header, read):
        row = "XSP280104C00100000,2,11.9,12.2,100,XSP280104P00100000,3,7.5,7.8"
        call, put = read([header, row], name="XSP").quotes
        assert (call.type, call.bid_size, put.type, put.ask_size) == ("call", 200, "put", 300)

    def test_puts_may_stand_on_the_left_and_a_total_below(self, read):
        rows = ["Note,Puts,Bid,Ask,Strike,Calls,Bid,Ask", "Total,,7.5,7.8,100,,11.9,12.2"]
        rows.insert(1, ",XSP280104P00100000,7.5,7.8,100,XSP280104C00100000,11.9,12.2")
        assert [(q.type, q.bid) for q in read(rows, name="XSP").quotes] == [
            ("put", 7.5),
            ("call", 11.9),
        ]

    def test_two_sizes_are_the_bids_and_the_asks(self, read):
        (quote,) = read(["Expiry,Type,Strike,Size,Bid,Ask,Size", "1,C,100,2,11.9,12.2,7"]).quotes
        assert (quote.bid_size, quote.ask_size) == (2, 7)

    @pytest.mark.parametrize("name", ["Depth Size", "Deliverable", "Opt Style"])
    def test_a_column_that_may_matter_is_not_ignored_in_silence(self, name, read):
        rows = [f"Expiry,Type,Strike,Bid,Ask,Last Size,{name}", "1,C,100,11.9,12.2,1,5"]
        with pytest.warns(InputWarning, match=f"the column '{name}' is ignored, but may give"):
            read(rows)
        assert not read(rows, columns={name: "ignore"}).doubts

    def test_a_rows_own_expiry_counts_and_a_clash_is_named(self, read):
        rows = ["lastTradeDateOrContractMonth,right,strike,bid,ask", "20280104,C,100,11.9,12.2"]
        with pytest.warns(
            InputWarning, match="line 2: the row's own maturity counts, and it clashes"
        ):
            assert read(rows, maturity="2027-12-17").quotes[0].maturity == 1
        assert not read(rows, maturity=YEAR, type="call").doubts

    @pytest.mark.parametrize(
        ("cells", "asks"),
        [
            (["0.24,0.26", "0,4.25", "0,2.9"], [0.26, 4.25, 2.9]),
            (["24,26", "2.5,31"], [0.26, 0.31]),
        ],
    )
    def test_a_column_has_one_unit(self, cells, asks, read):
        terms = read(["Expiry,Type,Strike,Bid IV,Ask IV", *(f"1,put,100,{each}" for each in cells)])
        market = terms.assets[0], terms.rates
        assert [q.implied(q.ask, *market) for q in terms.quotes] == pytest.approx(asks)
        assert terms.quotes[1].bid < 1

    def test_minus_one_is_no_price(self, read):
        with pytest.warns(InputWarning, match="the bid is empty, so it is only bought"):
            (quote,) = read(["Expiry,Type,Strike,Bid,Ask,Bid Size", "1,C,250,-1.0,0.05,-1"]).quotes
        assert quote.limits == (-math.inf, 0.05)

    @pytest.mark.parametrize(("prices", "bid"), [("0.119,0.122", 11.9), ("11.9,12.2", 11.9)])
    def test_prices_in_coin_or_in_money(self, prices, bid, read):
        rows = ["instrument_name,best_bid_price,best_ask_price,best_bid_amount"]
        (quote,) = read([*rows, f"SOL-4JAN28-100-C,{prices},2.5"], name="SOL").quotes
        assert (quote.bid, quote.bid_size, quote.maturity) == (pytest.approx(bid), 2.5, 1)

    def test_volatilities_count_before_prices_in_coin(self, read):
        rows = ["symbol,bid,ask,bid_iv,ask_iv", "SOL-USD-280104-100-C,0.1,0.14,25,25"]
        assert read(rows, name="SOL").quotes[0].bid == pytest.approx(european("call", 100))

    @pytest.mark.parametrize("cell", ["ACME1280104C00100000,", "ACME280104C00100000,true"])
    def test_an_adjusted_series_is_left_out(self, cell, read):
        rows = ["Bid,Ask,Symbol,nonStandard", "11.9,12.2,ACME280104C00100000,false", f"1,2,{cell}"]
        with pytest.warns(InputWarning, match="line 3: an adjusted series"):
            assert len(read(rows).quotes) == 1

    @pytest.mark.parametrize("expiry", ["Jan 4", ""])
    def test_a_heading_gives_the_year_or_the_whole_date(self, expiry, read):
        rows = ["group,expiryDate,Type,Strike,Bid,Ask", '"January 4, 2028",,,,,']
        rows += [
            f",{expiry},C,100,11.9,12.2",
            "Expiry: 4 JAN 29 (731 days)",
            f",{expiry},C,100,17,19",
        ]
        assert [round(365 * quote.maturity) for quote in read(rows).quotes] == [365, 731]


class TestHistories:
    HEADER = "underlying_symbol,quote_date,root,expiration,strike,option_type,bid_eod,ask_eod"

    def rows(self, *days_and_roots):
        cells = enumerate(days_and_roots)
        return [self.HEADER] + [
            f"ACME,{day},{root},{YEAR},100,C,{12 + i / 10},12.5" for i, (day, root) in cells
        ]

    def test_the_valuation_dates_rows_count(self, read):
        days = "2027-01-03", "2027-01-04 15:45:00", "2027-01-05"
        terms = read(self.rows(*((day, "ACME") for day in days)))
        assert [quote.bid for quote in terms.quotes] == [12.1]
        assert any("2027-01-03, 2027-01-05" in note for note in terms.notes)

    def test_another_days_rows_warn(self, read):
        with pytest.warns(InputWarning, match="quotes are of 2026-12-31"):
            terms = read(self.rows(("2026-12-30", "ACME"), ("2026-12-31", "ACME")))
        assert [quote.bid for quote in terms.quotes] == [12.1]

    def test_a_root_of_its_own_column_marks_an_adjusted_series(self, read):
        with pytest.warns(InputWarning, match="line 2: an adjusted series"):
            terms = read(self.rows((TODAY, "ACME1"), (TODAY, "ACME")))
        assert [quote.bid for quote in terms.quotes] == [12.1]


class TestStaleRows:
    @pytest.mark.parametrize("prices", ["12.9,13.0", "11.0,11.1", "30,31", "12.2,11.9"])
    def test_one_is_left_out_by_its_line(self, prices, read):
        rows = chain(strikes=range(85, 120, 5))
        rows[4] = f"{YEAR},call,100,{prices}"
        with pytest.warns(InputWarning, match="line 5: the 100 call .*, so it is left out"):
            terms = read(rows, style="european")
        assert volatilities(terms) == pytest.approx([0.25] * 13, abs=5e-4)

    def test_many_are_refused_with_a_band(self, read):
        with pytest.raises(InputError, match=r"A band of \[18%, 4\d.*would admit them"):
            read(chain(sigma=0.4), style="european")


class TestWholeChains:
    ROWS = chain(strikes=range(50, 181), days=(30, 91, 182, 273, 365, 730), dividend=0.02)

    def test_the_quotes_are_chosen_around_the_trades_dates_and_levels(self, read):
        coupon = {"dates": ["2027-07-01"], "when": "ACME > 117", "pay": 5}
        trade = {"payoff": "max(83 - ACME, 0)", "events": [coupon]}
        terms = read(self.ROWS, trade=trade, **MARKET)
        chosen = {(round(365 * q.maturity), q.strike): q for q in terms.quotes}
        assert len(chosen) == 24 and {days for days, _ in chosen} == {182, 365}
        assert (chosen[365, 83].type, chosen[365, 83].reason) == ("put", "near the level 83")
        assert (chosen[182, 117].type, chosen[182, 117].reason) == ("call", "near the level 117")
        assert any("24 of the 1,572 quotes on ACME are chosen" in note for note in terms.notes)

    def test_a_stale_row_is_not_chosen(self, read):
        place = next(i for i, row in enumerate(self.ROWS) if row.startswith(f"{YEAR},put,100,"))
        mid = european("put", 100, dividend=0.02) - 0.15
        rows = [
            *self.ROWS[:place],
            f"{YEAR},put,100,{mid - 0.03:.2f},{mid:.2f}",
            *self.ROWS[place + 1 :],
        ]
        with pytest.warns(InputWarning, match=f"line {place + 1}: the 100 put is out of line"):
            found = volatilities(read(rows, **MARKET))
        assert len(found) > 20 and max(abs(each - 0.25) for each in found) < 1e-3

    def test_a_forward_that_the_chain_contradicts_warns(self, read):
        with pytest.warns(InputWarning, match=r"is 102\.7\d*, but calls and puts imply 102\.5"):
            read(self.ROWS, asset={"dividend": 0.018}, trade={"payoff": "ACME < 70"}, style="E")

    def test_filters(self, read):
        limits = {"min_expiry": "11M", "max_expiry": YEAR, "min_strike": "90%", "max_strike": 140}
        quotes = read(self.ROWS, **limits, max_spread="2%", **MARKET).quotes
        assert {q.maturity for q in quotes} == {1}
        assert (min(q.strike for q in quotes), max(q.strike for q in quotes)) == (90, 140)
        assert 0.019 < max(2 * (q.ask - q.bid) / (q.ask + q.bid) for q in quotes) <= 0.02
        with pytest.raises(InputError, match="none is within the limits"):
            read(self.ROWS[:9], max_strike=10)

    def test_check_says_which_and_why(self, read, tmp_path, capsys):
        (tmp_path / "c.csv").write_text("\n".join(chain(strikes=range(50, 181), root="SPXW")))
        (tmp_path / "t.yaml").write_text(
            f"valuation_date: {TODAY}\nmaturity: {YEAR}\nrate: {RATE}\npayoff: SPX < 90\n"
            "assets: {SPX: {spot: 100, volatility: [10%, 40%], dividend: implied}}\nquotes: c.csv"
        )
        assert run_in_process("check", tmp_path / "t.yaml") == 0
        (line,) = (each for each in capsys.readouterr().out.splitlines() if "SPX 90 put" in each)
        assert "European by symbol" in line and line.endswith("near the level 90")


@pytest.mark.parametrize("side", ["upper", "lower"])
@pytest.mark.slow
def test_the_search_does_not_feed_on_the_grids_error_between_near_strikes(side, monkeypatch):
    quotes = [
        {"type": "put", "strike": k, "maturity": 1, "bid": mid - 0.05, "ask": mid + 0.05}
        for k in (85, 88.5, 90, 91, 94)
        for mid in [european("put", k, rate=0)]
    ]
    contract, found = one_asset("100 * (S < 90)", (0.1, 0.6), quotes=quotes), []

    def searched(contract, sign, model, settings, progress):
        found.append(
            holdings_by_grid(contract, sign, model, replace(settings, n_steps=128), progress)
        )
        return found[0]

    monkeypatch.setattr("nnbsde.finance.model.options.instruments.holdings_by_grid", searched)
    tiny(contract, side=side)
    (held, _, known), sign, quotes = found[0], sign_of(side), terms_of(contract).quotes
    (fine,) = Grid(contract, sign, 1501, quotes, 6).today(-sign * np.array([held]))
    true = fine + sign * sum(quote.cost(n) for quote, n in zip(quotes, held, strict=True))
    assert known[0] <= true <= known[1] and sum(known) / 2 == pytest.approx(true, abs=0.2)


def test_a_whole_chain_can_hedge_a_book(tmp_path):
    (tmp_path / "chain.csv").write_text("\n".join(chain(strikes=np.arange(70, 130, 0.5))))
    leg = {"asset": "S", "type": "digital", "strike": 95, "maturity": 1, "quantity": 100}
    asset = {"spot": 100, "volatility": [0.2, 0.3]}
    quotes = {"file": tmp_path / "chain.csv", "style": "european"}
    terms = read_terms(
        assets={"S": asset}, book=[leg], quotes=quotes, rate=RATE, valuation_date=TODAY
    )
    assert "near the level 95" in {quote.reason for quote in terms.quotes}


def test_a_later_dividend_gives_an_earlier_quote_no_slack():
    asset = {"spot": 100, "volatility": [0.1, 0.2], "cash_dividends": [{"date": 0.9, "amount": 1}]}
    quote = {"type": "call", "strike": 100, "maturity": 0.5, "bid": "20.04%", "ask": "21%"}
    with pytest.raises(InputError, match="outside its band"):
        Contract(assets={"S": asset}, payoff="S", maturity=1, quotes=[quote])


class TestImpliedDividends:
    @pytest.mark.parametrize(
        ("price", "early", "cash"),
        [
            (european, 0.05, []),
            (european, 0.05, [{"date": 0.7, "amount": 1}]),
            (american, 0.03, []),
        ],
    )
    def test_the_forwards_come_from_parity(self, price, early, cash, read):
        rows = chain(price, days=(182,), dividend=early) + chain(price, dividend=0.03)[1:]
        asset = {"dividend": "Implied", "cash_dividends": cash}
        terms = read(rows, asset=asset, style=price.__name__)
        for again in (terms, read_terms(**terms.stated)):
            found = [forward_price(again.assets[0], again.rates, t) for t in (182 / 365, 1)]
            true = [100 * math.exp((RATE - q) * t) for q, t in ((early, 182 / 365), (0.03, 1))]
            assert found == pytest.approx(true, abs=0.02)

    def test_it_needs_pairs_and_says_where_they_end(self, read):
        with pytest.raises(InputError, match="implied needs quotes with the prices of a call and"):
            read(chain()[:3], asset={"dividend": "implied"})
        with pytest.warns(InputWarning, match=r"only up to 2027-07-05, .* yield of (1.99|2.00)%"):
            read(chain(days=(182,), dividend=0.02), asset={"dividend": "implied"}, style="E")

    def test_the_solver_and_the_grid_follow_a_yield_by_period(self):
        dividend = [{"until": 0.25, "dividend": 0.1}, {"dividend": 0.02}]
        contract = one_asset("max(S - 100, 0)", 0.25, dividend=dividend, rate=RATE)
        true = european("call", 100, dividend=0.04)
        assert nnbsde.finite_difference(contract, n_nodes=201).value(100) == pytest.approx(
            true, rel=1e-3
        )
        assert tiny(contract).result.value == pytest.approx(true, rel=0.01)
