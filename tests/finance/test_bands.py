"""Bands from a price history."""

import json

import numpy as np
import pandas
import pytest
from helpers import run_in_process
from histories import simulated, wandering

import nnbsde
from nnbsde.finance.history import realised
from nnbsde.finance.terms.prices.reader import read_prices

pytestmark = pytest.mark.filterwarnings("ignore::nnbsde.InputWarning")


def test_realised_figures_are_those_of_the_window_whatever_the_holidays():
    prices = simulated(0, 2, [0.2, 0.4], 0.6)
    prices.iloc[::7, 1] = np.nan
    one, other = read_prices(prices).series
    ends = np.array([one.days[-4]])
    window = np.log(prices.dropna().loc[: prices.index[-4]])
    first = window.index[window.index <= prices.index[-4] - pandas.Timedelta(days=90)][-1]
    x, y = window[first:].diff().dropna().T.to_numpy()
    years = (window.index[-1] - first).days / 365
    assert realised.volatility(other, ends, 90) == pytest.approx((y @ y / years) ** 0.5)
    expected = x @ y / (x @ x * (y @ y)) ** 0.5
    assert realised.correlation(one, other, ends, 90) == pytest.approx(expected)


@pytest.mark.parametrize(("coverage", "wanders"), [(0.9, False), (0.9, True), (0.7, True)])
def test_the_coverage_is_as_stated_on_simulated_histories(coverage, wanders):
    """Over 1,300 trials, whose standard error is about a point."""
    held = np.zeros((2, 2))
    for seed in range(12):
        sigma = wandering(seed, 10, 2) if wanders else [0.2, 0.3]
        found = nnbsde.bands(simulated(seed, 10, sigma, 0.5), horizon="1M", coverage=coverage)
        for row, kind in zip(held, (found.volatility, found.correlation), strict=True):
            row += np.sum([(band.held, band.trials) for band in kind.values()], 0)
    assert held[:, 0] / held[:, 1] == pytest.approx(coverage, abs=0.035)


def test_a_trial_knows_nothing_of_what_came_later():
    prices = simulated(1, 6, [0.2])
    wild = prices.copy()
    wild.iloc[-600:] = prices.iloc[-600] * (prices.iloc[-600:] / prices.iloc[-600]) ** 4
    calm, found = (nnbsde.bands(each) for each in (prices, wild))
    before, after = (each.volatility["A"].earlier for each in (calm, found))
    is_early = found.ends[after.windows] - 91.25 <= prices.index[-600].toordinal()
    assert 3 < is_early.sum() < len(is_early) - 3
    assert (before.bands == after.bands).all(1).tolist() == is_early.tolist()


def test_a_stale_price_is_left_out_and_a_constant_one_is_refused():
    prices = simulated(2, 6, [0.2])
    prices.iloc[:200] = prices.iloc[200].to_numpy()
    band = nnbsde.bands(prices).volatility["A"]
    assert 0.1 < band.low < 0.2 < band.high < 0.25
    with pytest.raises(nnbsde.InputError, match="A moves for under 3 times"):
        nnbsde.bands(prices * 0 + 1)


def test_what_makes_a_band_doubtful_warns():
    prices = simulated(3, 2, [0.2, 0.2])
    prices.iloc[-30:, 0] /= 2
    prices.iloc[-15:, 1] = np.nan
    with pytest.warns(nnbsde.InputWarning) as caught:
        found = nnbsde.bands(prices, coverage="95%")
    text = "\n".join(str(each.message) for each in caught)
    assert text == "\n".join(found.warnings)
    for words in "unadjusted split", "older than the valuation date: B", "about 20 horizons":
        assert words in text
    assert not nnbsde.bands(simulated(3, 5, [0.2, 0.2])).warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 21}, "horizon must be a span"),
        ({"horizon": "2d"}, "too few of A's prices"),
        ({"horizon": "1Y"}, "longer history or a shorter horizon"),
        ({"horizon": "9Y"}, "longer history or a shorter horizon"),
        ({"coverage": 95}, "write 95%"),
        ({"coverage": 1}, "coverage must lie"),
        ({"rate": 3}, "write 3%"),
        ({"last": "1990-01-01"}, "widen first and last"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(nnbsde.InputError, match=message):
        nnbsde.bands(simulated(0, 2, [0.2]), **options)


def test_the_command_writes_a_market_that_a_trade_can_use(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    prices = simulated(4, 5, [0.2, 0.4, 0.3], 0.5).set_axis(["NO", "#1: $A$", "C"], axis=1)
    prices.to_csv(name := "two\nlines.csv")
    arguments = "bands", name, "--out", "m.yaml", "--rate", "2%", "--xlsx", "m.xlsx"
    assert run_in_process(*arguments, "--json") == 0
    rows = json.loads(capsys.readouterr().out)["estimates"]
    contract = nnbsde.Contract(market="m.yaml", maturity=1, payoff="min(each)")
    assert contract.state_names == list(prices)
    assert contract.initial_state == pytest.approx(prices.iloc[-1].tolist())
    assert (contract.rate, contract.valuation_date) == (0.02, prices.index[-1].date())
    assert contract.controls.high.tolist() == pytest.approx([row["high"] for row in rows])
    for row, true in zip(rows, [0.2, 0.4, 0.3, 0.5, 0.5, 0.5], strict=True):
        assert row["low"] < true < row["high"]
    assert "next 3M with a chance of 90%" in (tmp_path / "m.yaml").read_text()
    assert (tmp_path / "m_bands.png").read_bytes().startswith(b"\x89PNG")
    assert run_in_process(*arguments, "--assets", "X=C") == 0
    assert "volatility X" in capsys.readouterr().out
    edited = (tmp_path / "m.yaml").read_text().replace("2%", "3%")
    (tmp_path / "m.yaml").write_text(edited)
    assert run_in_process(*arguments) == 2
    assert (tmp_path / "m.yaml").read_text() == edited
