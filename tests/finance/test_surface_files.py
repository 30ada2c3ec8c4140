"""Tables and chains of implied volatilities: how they are read, fitted, doubted and refused."""

import csv
import math
import warnings
from datetime import date, timedelta

import numpy as np
import openpyxl
import pytest
import yaml
from helpers import black_scholes, run_in_process
from made_up_surfaces import SHAPES, local_volatility, table
from test_chains import american, european

from nnbsde import Contract, InputError, InputWarning
from nnbsde.finance.model.contract import terms_of
from nnbsde.finance.terms.black import forward_price
from nnbsde.finance.terms.contract import read_terms
from nnbsde.finance.terms.grid_driver import todays_prices
from nnbsde.finance.terms.quotes.quote import Quote
from nnbsde.finance.terms.surface.dupire import N_KNOTS, Dupire, Stage

pytestmark = pytest.mark.filterwarnings("error::nnbsde.InputWarning")

TODAY, SPOT, SHARES, DAYS = date(2027, 1, 4), 250, (0.7, 0.85, 1, 1.1, 1.2), (73, 146, 365)
SKEW = SHAPES["equity skew"]
SMALL = np.array(table(SKEW, 0, [100 * s for s in SHARES], [d / 365 for d in DAYS])["volatilities"])
PRICES, SPANS = [f"{SPOT * share:g}" for share in SHARES], [f"{days}d" for days in DAYS]


def terms_with(surface, spot=100, band=0.02, asset=(), **terms):
    own = {"spot": spot, "volatility": {"surface": surface, "band": band}} | dict(asset)
    return read_terms(**{"assets": {"S": own}, "payoff": "S", "maturity": 1} | terms)


def matrix(corner="strike", strikes=PRICES, expiries=SPANS, cell="{:.3%}", by_expiry=False):
    down, across, values = (expiries, strikes, SMALL) if by_expiry else (strikes, expiries, SMALL.T)
    return [
        [corner, *across],
        *([a, *map(cell.format, b)] for a, b in zip(down, values, strict=True)),
    ]


@pytest.fixture
def read(tmp_path):
    def from_rows(rows, delimiter=",", keys=(), **terms):
        with (tmp_path / "v.csv").open("w", newline="") as file:
            csv.writer(file, delimiter=delimiter).writerows(rows)
        surface = {"file": tmp_path / "v.csv", **dict(keys)}
        return terms_with(surface, **{"spot": SPOT, "valuation_date": TODAY} | terms)

    return from_rows


def assert_is_the_small_table(terms):
    smiles = terms.assets[0].surface.smiles
    assert [s.expiry for s in smiles] == pytest.approx([days / 365 for days in DAYS])
    for smile, expected in zip(smiles, SMALL, strict=True):
        assert smile.strikes == pytest.approx([SPOT * share for share in SHARES])
        assert smile.bids == pytest.approx(expected, abs=1e-5)


class TestLayouts:
    @pytest.mark.parametrize("by_expiry", [False, True])
    @pytest.mark.parametrize(
        "layout",
        [
            {},
            {"corner": ""},
            {"corner": "Implied vol (%)"},
            {"cell": "{:.5f}", "expiries": [0.2, 0.4, 1], "corner": ""},
            {"strikes": ["70%", "85%", "ATM", "110%", "120%"], "expiries": [0.2, 0.4, 1]},
            {"strikes": SHARES, "corner": "Moneyness"},
            {"strikes": [70, 85, 100, 110, 120], "corner": "% of spot"},
            {"expiries": [TODAY + timedelta(days) for days in DAYS]},
            {"expiries": [f"{TODAY + timedelta(days):%d/%m/%Y}" for days in DAYS]},
            {"expiries": DAYS, "corner": "days"},
        ],
    )
    def test_a_table(self, read, layout, by_expiry):
        if layout.get("corner") == "days" and not by_expiry:
            layout = layout | {"corner": "strike / days"}
        assert_is_the_small_table(read(matrix(**layout, by_expiry=by_expiry)))

    def test_bare_percentages_with_commas_under_a_title_and_above_a_remark(self, read):
        rows = matrix()
        rows[1:] = [[row[0], *(c[:-1].replace(".", ",") for c in row[1:])] for row in rows[1:]]
        assert_is_the_small_table(read([["As of", TODAY], [], *rows, ["Source: us"]], ";"))

    def test_one_value_a_row_among_other_assets(self, read):
        rows = [
            [name, days, strike, 100 * value + (name == "T")]
            for name in "TS"
            for days, own in zip(DAYS, SMALL, strict=True)
            for strike, value in zip(PRICES, own, strict=True)
        ]
        assert_is_the_small_table(read([["Ticker", "DTE", "Strike", "Implied vol"], *rows]))
        with pytest.warns(InputWarning, match="no row names S"):
            read([["Ticker", "DTE", "Strike", "IV"], *(row for row in rows if row[0] == "T")])

    def test_a_workbook_beside_its_contract_file(self, tmp_path):
        book = openpyxl.Workbook()
        for i, row in enumerate(
            [["", *SPANS], *([SPOT * s, *v] for s, v in zip(SHARES, SMALL.T, strict=True))]
        ):
            for j, value in enumerate(row):
                book.active.cell(i + 3, j + 2, value).number_format = "0.0%" if i * j else "General"
        book.save(tmp_path / "v.xlsx")
        asset = {"spot": SPOT, "Volatility": {"Surface": "v.xlsx"}}
        terms = {"maturity": 1, "assets": {"S": asset}, "payoff": "S"}
        (tmp_path / "t.yaml").write_text(yaml.safe_dump(terms))
        assert_is_the_small_table(terms_of(Contract.from_file(tmp_path / "t.yaml")))

    def test_shares_that_are_not_called_so_are_doubted_until_they_are(self, read):
        with pytest.warns(InputWarning, match="read as shares of it"):
            assert_is_the_small_table(read(matrix(strikes=SHARES)))
        assert_is_the_small_table(read(matrix(strikes=SHARES), keys={"strikes": "spot"}))

    def test_shares_of_the_forward(self, read):
        terms = read(matrix("K/F", SHARES), rate=0.05)
        assert terms.assets[0].surface.smiles[-1].strikes[2] == pytest.approx(SPOT * math.exp(0.05))

    def test_gaps_and_past_expiries_are_left_out(self, read):
        rows = [[*row, "30%"] for row in matrix()]
        rows[0][-1], rows[1][1], rows[2][2], rows[5][3] = "2026-12-18", "", "n/a", "0"
        assert [len(s.strikes) for s in read(rows).assets[0].surface.smiles] == [4, 4, 4]

    @pytest.mark.parametrize(
        ("rows", "message"),
        [
            (matrix()[:3], "too sparse: .* has 2 from 175 to 212.5"),
            (matrix()[:1], "too sparse: .* has none"),
            (matrix(strikes=[1750, 2125, 2500, 2750, 3250]), "too sparse"),
            (matrix("tenor", ["10D", "25D", "ATM", "25d", "10d"], by_expiry=True), "by delta"),
            (matrix("delta", [10, 25, 50, 75, 90]), "its label says delta"),
            (matrix(strikes=[-0.3, -0.1, 0, 0.1, 0.3]), r"line 2 .*must be above zero"),
            (matrix(cell="-{}"), "line 2 .*must not be negative"),
            (matrix(cell="{}x")[:2] + matrix()[2:], "line 2 .*must be a finite number"),
            ([row[1:] if i == 0 else row for i, row in enumerate(matrix())], "more values than"),
            (matrix("", SHARES, [0.2, 0.4, 1]), "cannot tell the strikes from the expiries"),
            ([["hello"], ["world"]], "no header row"),
            (
                matrix(expiries=["2Y", "6M", "1M"], cell="{:.0%}")[:1]
                + [[k, "9%", "30%", "90%"] for k in PRICES],
                "far from any that is free of arbitrage",
            ),
        ],
    )
    def test_refusals(self, read, rows, message):
        with pytest.raises(InputError, match=message):
            read(rows)


class TestBands:
    SURFACE = table(SKEW, 0, [80, 100, 120], [0.5, 1])

    def periods(self, **band):
        asset = {"spot": 100, "volatility": {"surface": self.SURFACE, **band}}
        return read_terms(assets={"S": asset}, payoff="S", maturity=1).assets[0].periods

    def test_each_form(self):
        assert self.periods() == self.periods(band=0) == ((math.inf, 0, 0),)
        assert self.periods(band="3%") == ((math.inf, -0.03, 0.03),)
        assert self.periods(relative_band=["-10%", "25%"]) == ((math.inf, -0.1, 0.25),)
        by_period = [{"until": "6M", "band": [0, "1%"]}, {"band": 0.02}]
        assert self.periods(band=by_period) == ((0.5, 0, 0.01), (math.inf, -0.02, 0.02))

    @pytest.mark.parametrize(
        ("band", "message"),
        [
            ({"band": 3}, "3 is ambiguous; write 3%"),
            ({"band": "-3%"}, "must hold the surface"),
            ({"band": ["2%", "4%"]}, r"must hold the surface; .* as in \[-2%, 4%\]"),
            ({"relative_band": "150%"}, "below -100%"),
            ({"band": 0, "relative_band": 0}, "not both"),
            ({"bnad": 0}, "band"),
            ({"surface": {"slices": [[1, [0, 1], [0.2]]], "smiles": []}}, "no fitted surface"),
            ({"surface": SURFACE | {"strikes": [80, 100]}}, "one for each strike"),
            ({"surface": 5}, "must be the path"),
        ],
    )
    def test_refusals(self, band, message):
        with pytest.raises(InputError, match=message):
            self.periods(**band)


def volatilities_on_the_grid(terms, smile):
    asset, t = terms.assets[0], smile.expiry
    quotes = [Quote(0, "put", k, t, (0, 0), 0, 0, "", True) for k in smile.strikes]
    prices = todays_prices(asset, terms.rates, quotes, np.zeros(len(quotes)), 501)
    return np.array([q.implied(p, asset, terms.rates) for q, p in zip(quotes, prices, strict=True)])


def is_near(smile, forward):
    deviations = np.array(smile.bids) * smile.expiry**0.5
    return abs(np.log(np.array(smile.strikes) / forward)) <= 2.5 * deviations


class TestTheFit:
    @pytest.mark.parametrize("name", SHAPES)
    def test_a_tables_own_options_come_back(self, name):
        usual = SHAPES[name](np.zeros(1), 1.0)[0] ** 0.5
        strikes = (100 * np.exp(usual * np.sinh(np.linspace(-1.8, 1.8, 17)) * 0.6)).round(1)
        quoted = table(SHAPES[name], 0.04, strikes.tolist(), [1 / 12, 1 / 6, 0.5, 1])
        terms = terms_with(quoted, band=0, rate=0.04)
        for smile in terms.assets[0].surface.smiles:
            near = is_near(smile, 100 * math.exp(0.04 * smile.expiry))
            assert abs(volatilities_on_the_grid(terms, smile) - smile.bids)[near].max() < 0.001

    def test_with_cash_dividends_and_curves_even_beyond_the_trade(self):
        cash = [{"date": t, "amount": 3} for t in (0.1, 0.5, 0.7, 1.6)]
        rates = [{"until": 0.3, "rate": -0.01}, {"until": 1, "rate": 0.06}]
        quoted, asset = table(SHAPES["flat"], expiries=[0.25, 0.5, 1, 2]), {"cash_dividends": cash}
        terms = terms_with(quoted, band=0, asset=asset, rate=rates)
        for smile in terms.assets[0].surface.smiles[:3]:
            near = is_near(smile, forward_price(terms.assets[0], terms.rates, smile.expiry))
            assert abs(volatilities_on_the_grid(terms, smile) - 0.25)[near].max() < 0.001
        shorter = terms_with(quoted, band=0, asset=asset, rate=rates, maturity=0.4)
        assert shorter.assets[0].surface == terms.assets[0].surface

    def test_news_between_two_near_expiries(self):
        expiries, strikes = [29 / 365, 32 / 365, 33 / 365, 36 / 365, 0.5], list(range(75, 126, 5))
        quoted = table(lambda k, t: 0 * k + 0.04 * t + 0.01 * (t > 0.09), 0, strikes, expiries)
        smiles = terms_with(quoted, maturity=0.5).assets[0].surface.smiles
        assert max(abs(smile.errors).max() for smile in smiles) < 0.0005

    def test_the_local_volatility_is_near_the_true_one(self):
        surface = terms_with(table(SKEW)).assets[0].surface
        for start, end in ((0.25, 0.5), (0.75, 1), (1.5, 2)):
            k = np.linspace(-2, 1.2, 9) * 0.2 * end**0.5
            true = np.mean([local_volatility(SKEW, k, t) ** 2 for t in np.linspace(start, end)], 0)
            assert surface.volatility(start, end, k) == pytest.approx(true**0.5, rel=0.04)

    @pytest.mark.parametrize("slip", [0.1, 0.8, 1.2, 10])
    def test_a_slip_is_named_and_moves_no_other_quote(self, read, slip):
        quoted = table(SKEW)
        values = np.array(quoted["volatilities"]).T
        values[7, 3] *= slip
        rows = [
            ["K", *quoted["expiries"]],
            *([k, *v] for k, v in zip(quoted["strikes"], values, strict=True)),
        ]
        with pytest.warns(InputWarning, match=r"fits 1 of its .* line 9 \(strike 90 at 0.5\) by"):
            smiles = read(rows, spot=100).assets[0].surface.smiles
        assert np.sort(abs(np.concatenate([s.errors for s in smiles])))[-2] < 0.001

    @pytest.mark.parametrize("seed", range(3))
    def test_noisy_quotes_give_prices_free_of_arbitrage(self, seed):
        quoted = table(SKEW, 0, list(range(70, 131, 5)), [0.25, 0.3, 0.5])
        quoted["volatilities"] += 0.004 * np.random.default_rng(seed).normal(size=(3, 13))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            smiles = terms_with(quoted, maturity=0.5).assets[0].surface.smiles
        calls = [
            [black_scholes(100, k, v, s.expiry) for k, v in zip(s.strikes, s.fitted, strict=True)]
            for s in smiles
        ]
        assert np.diff(calls, 2).min() > 0 and np.diff(calls, axis=0).min() > 0

    def test_dupires_derivatives_are_those_of_its_prices(self):
        strikes = np.array([0.8, 0.95, 1.1])
        stages = [Stage(0.3, 0, 0.12, 0.02, strikes[:0]), Stage(0.2, -0.02, 0.15, 0, strikes)]
        dupire, rng = Dupire(stages), np.random.default_rng(0)
        sigma, way = np.full((2, N_KNOTS), 0.2), rng.normal(size=(2, N_KNOTS))
        early, late = dupire.linearised(sigma)
        slope = late.puts @ (late.in_earlier @ early.in_knots @ way[0] + late.in_knots @ way[1])
        up, down = (dupire.prices(sigma * np.exp(h * way)) for h in (1e-5, -1e-5))
        assert slope == pytest.approx((up - down) / 2e-5, abs=0.1 * abs(slope).max())

    @pytest.mark.parametrize(
        ("terms", "message"),
        [
            ({"maturity": 2}, "only for 0.2 years to 1 year, so .* extrapolated"),
            ({"maturity": "1W"}, "only for 0.2 years to 1 year"),
            ({"payoff": "max(75 - S, 0)"}, "level 75 lies beyond its strikes"),
        ],
    )
    def test_a_trade_beyond_the_quotes_is_doubted(self, terms, message):
        with pytest.warns(InputWarning, match=message):
            terms_with(table(SKEW, 0, [80, 100, 120], [0.2, 1]), **terms)


def chain(price, days=(45, 182, 365), strikes=range(70, 136, 5), dividend=0.03):
    rows = [["Expiry", "Type", "Strike", "Bid", "Ask"]]
    for n in days:
        for strike in strikes:
            t = n / 365
            sigma = (SKEW(math.log(strike / 100) - (0.045 - dividend) * t, t) / t) ** 0.5
            for kind in ("call", "put"):
                mid = price(kind, strike, t, sigma, dividend, 0.045)
                sides = (max(round(mid + half, 2), 0) for half in (-0.02, 0.02))
                rows.append([TODAY + timedelta(n), kind, strike, *sides])
    return rows


MARKET = {"spot": 100, "rate": 0.045, "asset": {"dividend": "implied"}}


class TestChains:
    @pytest.mark.parametrize("price", [european, american])
    def test_the_forwards_and_the_smiles_come_from_the_chain(self, read, price):
        terms = read(chain(price), keys={"style": price.__name__}, **MARKET)
        asset = terms.assets[0]
        assert forward_price(asset, terms.rates, 1) == pytest.approx(
            100 * math.exp(0.015), abs=0.03
        )
        for smile in asset.surface.smiles:
            t, near = smile.expiry, np.subtract(smile.asks, smile.bids) < 0.005
            true = np.sqrt(SKEW(np.log(np.array(smile.strikes) / 100) - 0.015 * t, t) / t)
            assert abs(smile.fitted - true)[near].max() < 0.002
        assert read_terms(**terms.stated).assets == terms.assets

    def test_a_stale_row_is_named_without_a_warning(self, read):
        rows = chain(european)
        line = next(
            i for i, row in enumerate(rows, 1) if row[:3] == [TODAY + timedelta(182), "put", 90]
        )
        rows[line - 1][3:] = [each + 1 for each in rows[line - 1][3:]]
        (note,) = (
            n for n in read(rows, keys={"style": "european"}, **MARKET).notes if "misses" in n
        )
        assert note.endswith(tuple("0123456789")) and f": line {line} by -" in note

    def test_a_wrong_forward_and_an_unknown_style_are_doubted(self, read):
        with pytest.warns(InputWarning) as doubts:
            read(chain(american), **MARKET | {"asset": {"dividend": 0.025}})
        said = " ".join(str(each.message) for each in doubts)
        assert "calls and puts imply" in said and "surface: {file: ..., style: european}" in said


def test_check_shows_the_band_and_the_fits_errors(tmp_path, capsys):
    asset = {"spot": 100, "volatility": {"surface": table(SKEW), "band": ["-2%", "4%"]}}
    terms = {"maturity": 1, "assets": {"S": asset}, "payoff": "S"}
    (tmp_path / "t.yaml").write_text(yaml.safe_dump(terms))
    assert run_in_process("check", tmp_path / "t.yaml") == 0
    out = capsys.readouterr().out
    assert "volatility [local - 2 points, local + 4 points]" in out and "largest error" in out
    (row,) = (line.split() for line in out.splitlines() if line.startswith("1 year "))
    assert row[6] == f"{SKEW(0, 1) ** 0.5:.2%}" and abs(float(row[8])) < 0.05
