"""Cash Greeks, theta, the ends of the bands, and the chance of ending."""

import json
import math
from statistics import NormalDist

import numpy as np
import pytest
from helpers import SPREAD, black_scholes, call_spread, one_asset, run_in_process, tiny

import nnbsde


def grid_price(side, low=0.1, high=0.2, t=0.0, spot=100):
    grid = nnbsde.finite_difference(call_spread(volatility=(low, high)), side, t, n_nodes=601)
    return grid.value(spot)


@pytest.mark.parametrize("side", ["upper", "lower"])
def test_greeks_agree_with_bumped_grid_prices(spread, side):
    """Gamma changes sign near today's spot, so it is compared where it is large."""
    for spot in (85, 115):
        hedge = nnbsde.hedge(spread[side], 0, {"S": spot})
        down, price, up = (grid_price(side, spot=spot * move) for move in (0.98, 1, 1.02))
        assert hedge.cash_delta["S"] == pytest.approx((up - down) / 0.04, rel=0.015)
        assert hedge.cash_gamma["S"] == pytest.approx((up - 2 * price + down) / 0.04, rel=0.08)
        tomorrow = grid_price(side, t=1 / 365, spot=spot)
        assert hedge.theta == pytest.approx(tomorrow - price, rel=0.08)
    (band,) = nnbsde.risk(spread[side]).bands
    low = (grid_price(side, low=0.11) - grid_price(side, low=0.09)) / 2
    high = (grid_price(side, high=0.21) - grid_price(side, high=0.19)) / 2
    assert (band.low.value, band.high.value) == pytest.approx((low, high), rel=0.08)


def test_each_asset_and_period_has_its_own_band():
    periods = [{"until": 0.25, "volatility": [0.1, 0.3]}, {"volatility": [0.1, 0.2]}]
    assets = {"A": {"spot": 100, "volatility": periods}, "B": {"spot": 50, "volatility": 0.2}}
    contract = nnbsde.Contract(assets=assets, maturity=1, payoff="max(A-100, 0) - max(B-50, 0)")
    found = nnbsde.risk(nnbsde.solve(contract, solver="fast", bracket=False))
    sigma = math.sqrt(0.25 * 0.3**2 + 0.75 * 0.2**2)

    def vega(spot, sigma):
        return black_scholes(spot, spot, sigma + 0.01, 1) - black_scholes(spot, spot, sigma, 1)

    expected = [
        [0, vega(100, sigma) * 0.25 * 0.3 / sigma],
        [0, vega(100, sigma) * 0.75 * 0.2 / sigma],
        [-vega(50, 0.2), 0],
    ]
    assert [(band.asset, band.until) for band in found.bands] == [("A", 0.25), ("A", 1), ("B", 1)]
    slopes = [[band.low.value, band.high.value] for band in found.bands]
    assert np.array(slopes) == pytest.approx(np.array(expected), abs=0.012)
    assert {t: chance.value for t, chance in found.endings.items()} == pytest.approx({1: 1})


def test_the_chance_of_ending_on_each_date():
    """With no drift in its logarithm, a spot first lies above its start with these chances."""
    events = [{"dates": 4, "when": "S >= 100", "pay": 1, "end": True}]
    found = nnbsde.risk(tiny(one_asset(0, 0.3, rate=0.045, events=events)), n_paths=20_000)
    expected = {0.25: 1 / 2, 0.5: 1 / 8, 0.75: 1 / 16, 1: 5 / 16}
    assert list(found.endings) == list(expected)
    assert all(abs(c.value - expected[t]) < 4 * c.stderr < 0.02 for t, c in found.endings.items())
    assert found.ending_between_dates is None


def test_the_chance_of_a_knock_out():
    found = nnbsde.risk(tiny(one_asset(1, 0.3, rate=0.045, knock_out={"above": 120})))
    early, true = found.ending_between_dates, 2 * NormalDist().cdf(-math.log(1.2) / 0.3)
    assert abs(early.value - true) < 4 * early.stderr < 0.04
    assert early.value + found.endings[1].value == pytest.approx(1)


def test_a_band_from_zero_has_no_slope_there():
    (band,) = nnbsde.risk(tiny(one_asset(SPREAD, (0, 0.2))), n_paths=256).bands
    assert band.low is None
    assert band.high.value > 0


def test_an_exercised_option_has_no_theta():
    put = tiny(one_asset("max(100 - S, 0)", rate=0.1, exercise="american"))
    assert nnbsde.hedge(put, 0.5, {"S": 75}).theta == 0


def test_a_stored_subclass_has_a_theta_between_its_dates(tmp_path):
    class Paying(nnbsde.Contract):
        def running_reward(self, t, x, a):
            return 0 * x[:, 0] + 3.65

    tiny(Paying(assets={"S": {"spot": 1, "volatility": 0.2}}, maturity=1, payoff=0)).save(
        tmp_path / "s"
    )
    assert nnbsde.hedge(nnbsde.load(tmp_path / "s"), 0.123).theta == pytest.approx(-0.01, abs=1e-4)


def test_the_command(book_run, capsys):
    assert run_in_process("risk", book_run, "--paths", 256) == 0
    assert "ACME, high end of 40%" in capsys.readouterr().out
    assert run_in_process("risk", book_run, "--paths", 256, "--json") == 0
    (band,) = nnbsde.risk(nnbsde.load(book_run, side="lower"), n_paths=256).bands
    assert (
        json.loads(capsys.readouterr().out)["lower"]["bands"][0]["low"]["value"] == band.low.value
    )
