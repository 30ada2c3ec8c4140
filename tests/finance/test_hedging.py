import math

import pytest
from helpers import EXAMPLES, black_scholes, one_asset, tiny

import nnbsde
from nnbsde.finance.desk.netting import leg_by_leg


def test_greeks_are_in_the_users_units():
    contract = one_asset("max(S - 5000, 0)", spot=5000, rate=0.03, valuation_date="2027-01-01")
    quote = nnbsde.hedge(
        nnbsde.solve(contract, solver="fast", bracket=False), "2027-03-15", {"s": 5200}
    )
    down, price, up = (black_scholes(5200 + h, 5000, 0.2, 0.8, 0.03) for h in (-1, 0, 1))
    assert quote.price == pytest.approx(price, rel=0.01)
    assert quote.delta["S"] == pytest.approx((up - down) / 2, abs=0.01)
    assert quote.gamma["S"]["S"] == pytest.approx(up - 2 * price + down, rel=0.08)
    assert quote.volatility["S"] == pytest.approx(0.2)


@pytest.mark.parametrize("side", ["upper", "lower"])
def test_the_band_hedge_never_loses_on_average_and_black_scholes_does(spread, side):
    rows = {(r["hedge"], r["scenario"]): r for r in nnbsde.backtest(spread[side]).summary()}
    worst = rows["band", "worst_case"]
    assert abs(worst["mean"]) < 4 * worst["stderr"] + 0.06
    assert worst["deviation"] < 1
    assert all(rows["band", scenario]["mean"] > 1 for scenario in ("low", "high", "wandering"))
    assert rows["black_scholes", "worst_case"]["mean"] < -1.5


@pytest.mark.parametrize(
    "terms",
    [
        {"payoff": "max(S - 100, 0)", "dividend": 0.06},
        {"payoff": "max(100 - S, 0)", "exercise": "american"},
        {"payoff": "max(S - 100, 0)", "knock_out": {"below": 90}},
    ],
)
def test_without_uncertainty_the_hedge_breaks_even(terms):
    solution = nnbsde.solve(
        one_asset(volatility=0.2, rate=0.08, **terms), solver="fast", bracket=False
    )
    for row in nnbsde.backtest(solution, mid=solution).summary():
        assert abs(row["mean"]) < 4 * row["stderr"] + 0.04
        assert row["deviation"] < 1.2


@pytest.mark.slow
def test_queries_know_of_barriers_exercise_and_fixings():
    barrier = tiny(nnbsde.Contract.from_file(EXAMPLES / "up_and_out_call.yaml"))
    assert nnbsde.hedge(barrier, 0.5, {"ACME": 121}).price == 0
    american = nnbsde.solve(
        nnbsde.Contract.from_file(EXAMPLES / "american_put.yaml"), solver="fast", bracket=False
    )
    deep = nnbsde.hedge(american, 0.5, {"ACME": 68})
    assert (deep.price, deep.delta["ACME"]) == pytest.approx((32, -1))
    asian = tiny(nnbsde.Contract.from_file(EXAMPLES / "asian_basket.yaml"))
    with pytest.raises(nnbsde.InputError, match="also give running_average"):
        nnbsde.hedge(asian, 0.6)
    quote = nnbsde.hedge(asian, 0.6, {"running_average": 88})
    assert 0.1 <= quote.correlation["ACME", "BOLT"] <= 0.6 + 1e-6
    assert all(math.isfinite(row["mean"]) for row in nnbsde.backtest(asian, n_paths=64).summary())


def test_a_lone_legs_own_price_is_the_grids_under_a_surface():
    smile = {
        "strikes": [80, 100, 120],
        "expiries": [0.5, 1],
        "volatilities": [[0.25, 0.2, 0.18]] * 2,
    }
    assets = {"S": {"spot": 100, "volatility": {"surface": smile, "band": "2%"}}}
    for kind in ("call", "digital"):
        book = [{"asset": "S", "type": kind, "strike": 100, "maturity": 1, "quantity": 1}]
        contract = nnbsde.Contract(assets=assets, book=book, rate=0.02)
        true = nnbsde.finite_difference(contract, "upper", n_nodes=401).value(100)
        assert leg_by_leg(contract, "upper") == pytest.approx(true, rel=5e-3)
