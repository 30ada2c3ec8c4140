"""The model's own laws, on seeded random payoffs. The slack is 1.5% of the band's width."""

import random

import pytest
from helpers import fast, one_asset

import nnbsde
from nnbsde.finance.desk.netting import leg_by_leg


def random_legs(seed):
    draw = random.Random(seed)
    return [(sign * draw.uniform(0.5, 2), draw.uniform(85, 115)) for sign in (1, -1, 1)]


def payoff(legs, scale=1):
    return " + ".join(f"{q} * max(S - {k * scale}, 0)" for q, k in legs)


@pytest.fixture(scope="module", params=range(2))
def case(request):
    legs = random_legs(request.param)
    upper, lower = (fast(one_asset(payoff(legs)), side=side) for side in ("upper", "lower"))
    slack = 0.015 * (upper.value - lower.value) + 4 * upper.policy_stderr
    return legs, upper.value, lower.value, slack


def test_lower_is_below_upper(case):
    _, upper, lower, _ = case
    assert lower < upper


def test_the_ask_is_minus_the_bid_of_the_opposite(case):
    legs, upper, _, slack = case
    opposite = fast(one_asset(f"-({payoff(legs)})"), side="lower", seed=1)
    assert -opposite.value == pytest.approx(upper, abs=slack)


def test_scaling_and_cash(case):
    legs, upper, _, slack = case
    scaled = fast(one_asset(f"3 * ({payoff(legs, 50)}) + 1000", spot=5000), seed=2)
    assert (scaled.value - 1000) / 150 == pytest.approx(upper, abs=slack)


def test_a_wider_band_widens_the_prices(case):
    legs, upper, lower, _ = case
    wider = one_asset(payoff(legs), [0.08, 0.23])
    assert fast(wider, side="lower").value < lower < upper < fast(wider).value


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_book_costs_no_more_than_its_legs(seed):
    kinds = [("call", 1), ("put", 0.5), ("digital", 1)]
    book = [
        {"asset": "S", "type": kind, "strike": k, "maturity": maturity, "quantity": q}
        for (kind, maturity), (q, k) in zip(kinds, random_legs(seed), strict=True)
    ]
    contract = one_asset(None, maturity=None, book=book, rate=0.03)
    assert fast(contract).value < leg_by_leg(contract, "upper")
    assert fast(contract, side="lower").value > leg_by_leg(contract, "lower")


@pytest.mark.parametrize("kind", ["call", "put", "digital", "digital_put", "forward"])
def test_one_leg_nets_nothing(kind):
    leg = {"asset": "S", "type": kind, "strike": 95, "maturity": 0.5, "quantity": -2}
    contract = one_asset(None, maturity=None, book=[leg], rate=0.03, dividend=0.01)
    for side in ("upper", "lower"):
        grid = nnbsde.finite_difference(contract, side).value(100)
        assert leg_by_leg(contract, side) == pytest.approx(grid, abs=2e-3)
