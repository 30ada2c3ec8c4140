"""A solved trade in another market: its mark, its sensitivities, scenarios, and `solve_for`."""

import math
from functools import cache

import pytest
from helpers import black_scholes, tiny

import nnbsde
from nnbsde import Contract, ExtrapolationWarning, InputError, InputWarning
from nnbsde.finance.desk.reference import reference_beside
from nnbsde.finance.model.contract import terms_of
from nnbsde.plots import scenario_map, waterfall

NOTE = {
    "start": 100,
    "maturity": "9M",
    "parameters": {"coupon": 2, "barrier": "80%"},
    "events": [
        {"dates": "quarterly", "when": "A >= 75", "pay": "coupon"},
        {"dates": "quarterly to 6M", "when": "A >= 100", "pay": 100, "end": True},
    ],
    "payoff": "if(A < barrier * start(A), A, 100)",
}


def market(day="2027-01-04", rate=0.03, history=None, **asset):
    own = {"spot": 100, "volatility": [0.2, 0.3]} | asset
    return {"valuation_date": day, "rate": rate, "assets": {"A": own}, "history": history}


def note(where=None, **terms):
    return Contract(market=where or market(), **NOTE | terms)


def on_grid(contract, side):
    return nnbsde.finite_difference(contract, side, n_nodes=801).value(contract.assets[0].spot)


def holds(result, true, slack=0.02):
    return result.bracket[0] - slack <= true <= result.bracket[1] + slack


@cache
def solved_note(side="upper"):
    return nnbsde.solve(note(), side=side, solver="fast")


@cache
def solved_call():
    call = Contract(market=market(), maturity=1, payoff="max(A - k, 0)", parameters={"k": 100})
    return nnbsde.solve(call, solver="fast")


def by_name(found):
    return {(each.kind, *each.of): each for each in found}


def test_a_kept_policy_marks_a_nearby_market_inside_its_bracket(tmp_path):
    moved = market(spot=97, volatility=[0.21, 0.31])
    new = nnbsde.reprice(solved_note(), moved)
    result, true = new.result, on_grid(note(moved), "upper")
    assert result.notes == ["The policy was kept, and priced on fresh paths in this market."]
    assert holds(result, true)
    assert result.value == pytest.approx(true, abs=0.15)
    assert reference_beside(new, 1).value == pytest.approx(
        on_grid(note(market(spot=97, volatility=0.26)), "upper"), abs=0.2
    )
    with pytest.warns(ExtrapolationWarning, match="from an earlier market"):
        nnbsde.hedge(new)
    new.save(tmp_path / "s.pt")
    assert nnbsde.load(tmp_path / "s.pt", problem=note(moved)).result == result
    assert waterfall(result).axes[0].get_title() == "ask"


def test_a_far_market_trains_again_and_says_so():
    moved = market(volatility=[0.1, 0.5])
    result = nnbsde.reprice(solved_note(), moved).result
    assert "trained again from its old weights, because keeping it widened" in result.notes[0]
    assert result.trained_width is None
    assert holds(result, on_grid(note(moved), "upper"), slack=0.05)


def test_marks_from_day_to_day_carry_the_trade_and_its_cash():
    """The first date is 91.25 days out, and so falls a few hours after the mark of its day."""
    first = nnbsde.reprice(solved_note(), market("2027-04-05", spot=90))
    second = nnbsde.reprice(first, last := market("2027-04-07", spot=88))
    assert first.result.explain["cash paid"] == -2
    assert second.result.explain["cash paid"] == 0
    stated = note(last | {"history": {"2027-04-05": {"A": 90}}}, trade_date="2027-01-04")
    assert terms_of(second.problem).event_dates == terms_of(stated).event_dates
    assert holds(second.result, on_grid(stated, "upper"))
    for mark, before in ((first, solved_note()), (second, first)):
        change = mark.result.value - before.result.value
        assert sum(mark.result.explain.values()) == pytest.approx(change)
        assert abs(mark.result.explain["left over"]) < 0.2


def test_each_cause_of_a_calls_change_is_black_scholes():
    moved = market("2027-02-03", 0.04, spot=103, volatility=[0.2, 0.31], dividend=0.01)
    result, left = nnbsde.reprice(solved_call(), moved).result, 1 - 30 / 365
    steps = [(100, 0.3, 1, 0.03), (100, 0.3, left, 0.03), (103, 0.3, left, 0.03)]
    steps += [(103, 0.31, left, 0.03), (103, 0.31, left, 0.04), (103, 0.31, left, 0.04, 0.01)]
    prices = [black_scholes(spot, 100, *rest) for spot, *rest in steps]
    for i, cause in enumerate(["time", "spot A", "volatility A", "rates", "dividends"]):
        assert result.explain[cause] == pytest.approx(prices[i + 1] - prices[i], abs=0.03), cause
    assert result.explain["correlation"] == 0


def test_a_parameter_that_turns_the_payoff_negative_keeps_no_old_limit():
    contract = Contract(
        market=market(volatility=0.2),
        maturity=1,
        payoff="max(A - 100, 0) + c",
        parameters={"c": 1},
        solve_for={"parameter": "c", "price": -5},
    )
    result = tiny(contract, bracket=True).result
    assert result.solved == pytest.approx(
        (-5 - black_scholes(100, 100, 0.2, 1, 0.03)) * math.exp(0.03), abs=0.2
    )
    assert result.bracket[1] < 0
    assert any("other sign" in each for each in result.warnings)


def test_a_book_that_splits_is_marked_group_by_group_as_its_names_expire():
    def shared(day, spot):
        assets = {name: {"spot": spot, "volatility": [0.2, 0.3]} for name in "ABC"}
        return {"valuation_date": day, "assets": assets, "history": {"2027-02-03": {"A": 104}}}

    book = [
        {"asset": name, "type": "call", "strike": 100, "maturity": term, "quantity": 1}
        for name, term in zip("ABC", ["30d", 1, 1], strict=True)
    ]
    old = nnbsde.solve(
        Contract(market=shared("2027-01-04", 100), book=book), solver="fast", n_steps=16
    )
    result = nnbsde.reprice(old, shared("2027-02-13", 102)).result
    call = black_scholes(102, 100, 0.3, 325 / 365)
    assert result.trained_width
    assert holds(result, 2 * call, slack=0)
    assert (result.explain["cash paid"], result.explain["spot A"]) == (-4, 0)
    assert result.explain["spot B"] == pytest.approx(
        call - black_scholes(100, 100, 0.3, 325 / 365), abs=0.03
    )
    found = by_name(nnbsde.sensitivities(old, n_paths=512))
    assert not any(key[0] == "correlation" or len(key) > 2 for key in found)


@pytest.mark.parametrize(
    ("moved", "message"),
    [
        (market("2027-01-03"), "before the run's"),
        (market(None), "the run has one and this market none"),
        (market("2027-04-07"), "lacks the fixings of A on 2027-04-05"),
        (market("2027-04-05", spot=101), "ended the trade on 2027-04-05, and paid 102"),
        (market() | {"assets": {"B": {"spot": 1, "volatility": 0}}}, "unknown asset 'A'"),
    ],
)
def test_a_market_that_cannot_mark_the_trade_is_refused(moved, message):
    with pytest.raises(InputError, match=message):
        nnbsde.reprice(solved_note(), moved)


def test_what_cannot_be_moved_is_refused():
    quote = {"type": "call", "strike": 100, "maturity": 1, "bid": 11, "ask": 11.2}
    hedged = tiny(Contract(market=market(), maturity=1, payoff="max(A - 100, 0)", quotes=[quote]))
    with pytest.raises(InputError, match="rests on the day's option prices"):
        nnbsde.reprice(hedged, market())
    vega = by_name(nnbsde.sensitivities(hedged, n_paths=512))["volatility", "A"]
    assert abs(vega.value) < 0.03  # against 0.39 without the call that is held
    with pytest.raises(InputError, match="needs the network of solver=default"):
        nnbsde.reprice(tiny(note(), network="q"), market())


def test_a_calls_sensitivities_are_black_scholes():
    terms = {"spot": 100, "strike": 100, "sigma": 0.3, "maturity": 1, "rate": 0.03, "dividend": 0}

    def slope(key, size=1e-3):
        up, down = (black_scholes(**terms | {key: terms[key] + h}) for h in (size, -size))
        return (up - down) / (2 * size)

    expected = {("delta", "A"): slope("spot"), ("parameter", "k"): slope("strike")}
    expected |= {("volatility", "A"): slope("sigma") / 100, ("rate",): slope("rate") / 100}
    expected |= {("dividend", "A"): slope("dividend") / 100, ("gamma", "A"): slope("sigma") / 3000}
    found = by_name(nnbsde.sensitivities(solved_call(), n_paths=4096))
    assert {key: each.value for key, each in found.items()} == pytest.approx(expected, rel=0.03)


def test_correlation_and_cross_gamma_are_margrabes():
    def price(a=100, b=100, rho=0.2):
        return black_scholes(a, b, math.sqrt(0.2**2 + 0.3**2 - 2 * rho * 0.2 * 0.3), 1)

    assets = {"A": {"spot": 100, "volatility": 0.2}, "B": {"spot": 100, "volatility": 0.3}}
    contract = Contract(assets=assets, correlation=[0.2, 0.6], maturity=1, payoff="max(A - B, 0)")
    solution = nnbsde.solve(contract, solver="fast", bracket=False)
    found = by_name(nnbsde.sensitivities(solution, n_paths=4096))
    cross = (price(101, 101) + price(99, 99) - price(101, 99) - price(99, 101)) / 4
    assert found["gamma", "A", "B"].value == pytest.approx(cross, rel=0.05)
    assert found["correlation", "A", "B"].value == pytest.approx(
        price(rho=0.205) - price(rho=0.195), rel=0.04
    )


def test_an_input_at_its_limit_moves_one_way():
    assets = {name: {"spot": 100, "volatility": 0.2} for name in "AB"}
    contract = Contract(assets=assets, correlation=1, maturity=1, payoff="A * B / 100")
    found = by_name(nnbsde.sensitivities(tiny(contract), n_paths=4096))["correlation", "A", "B"]
    assert found.value == pytest.approx(0.04 * math.exp(0.04), abs=4 * found.stderr)
    assert found.stderr < 0.01


@pytest.mark.slow
def test_a_vanillas_vega_lies_at_its_own_expiry():
    smile = {"strikes": [70, 85, 100, 115, 130], "expiries": [0.25, 0.5, 1, 2]}
    smile["volatilities"] = [[0.27, 0.235, 0.21, 0.195, 0.19]] * 4
    where = market(None, 0, volatility={"surface": smile})
    solution = nnbsde.solve(
        Contract(market=where, maturity=1, payoff="max(A - 100, 0)"), solver="fast"
    )
    found = [each.value for each in nnbsde.sensitivities(solution) if each.kind == "surface"]
    vega = black_scholes(100, 100, 0.215, 1) - black_scholes(100, 100, 0.205, 1)
    assert found == pytest.approx([0, 0, vega], abs=0.03 * vega)
    (up,) = nnbsde.scenarios(solution, {"up": {"volatility": 0.05}})
    assert up.value == pytest.approx(black_scholes(100, 100, 0.26, 1), abs=0.05)


@pytest.mark.slow
def test_a_barriers_slope_is_the_grids_though_the_kept_policy_loses_there():
    found = by_name(nnbsde.sensitivities(solved_note("lower")))["parameter", "barrier"]
    ends = (note(parameters={"coupon": 2, "barrier": level}) for level in ("83%", "77%"))
    up, down = (on_grid(contract, "lower") for contract in ends)
    assert found.value == pytest.approx((up - down) / 6, rel=0.05)


def test_scenarios_are_priced_like_marks_and_one_may_end_the_trade():
    terms = {
        "maturity": 0.5,
        "payoff": "max(100 - A, 0)",
        "knock_out": {"below": "70%", "rebate": 2},
    }
    solution = nnbsde.solve(Contract(market=market(), **terms), solver="fast")
    shocks = {"dip": {"spots": -0.1, "volatility": 0.1}, "crash": {"spots": -0.35}}
    dip, crash = found = nnbsde.scenarios(solution, shocks)
    shocked = Contract(market=market(spot=90, volatility=[0.3, 0.4]), start=100, **terms)
    assert holds(dip, on_grid(shocked, "upper"))
    assert dip.change == pytest.approx(dip.value - solution.result.value)
    assert (crash.value, crash.policy) == (2, "ended")
    labels = scenario_map({"upper": found}).axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == ["dip", "crash"]


def test_solve_for_finds_a_calls_strike_on_each_side_and_at_the_reference():
    found = nnbsde.solve_for(solved_call().problem, "k", 6, solver="fast", n_steps=16)
    for name, sigma in (("lower", 0.2), ("reference", 0.25), ("upper", 0.3)):
        result = found[name].result
        cheap, dear = (black_scholes(100, k, sigma, 1, 0.03) for k in result.solved_interval[::-1])
        assert cheap <= 6 <= dear, name
        assert dear - cheap < 0.3
        assert terms_of(found[name].problem).parameters[0].value == result.solved


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "side", "price"), [("coupon", "lower", 99), ("barrier", "upper", 101)]
)
def test_a_solved_interval_holds_the_grids_root(name, side, price):
    contract = note(solve_for={"parameter": name, "price": price})
    result = nnbsde.solve(contract, side=side, solver="fast").result
    ends = (note(parameters=NOTE["parameters"] | {name: end}) for end in result.solved_interval)
    low, high = sorted(on_grid(each, side) for each in ends)
    assert low - 0.02 <= price <= high + 0.02
    assert high - low < 0.6


def test_a_price_out_of_reach_is_refused_with_those_that_can_be_reached():
    digital = {"maturity": 1, "payoff": "10 * (A > k)", "parameters": {"k": 100}}
    target = {"parameter": "k", "price": 12}
    with pytest.raises(
        InputError, match=r"price 12\. .* from about -?0(\.0\d*)?, .* to about 9\.70"
    ):
        tiny(Contract(market=market(), solve_for=target, **digital))
    with pytest.raises(InputError, match=r"at 110, to about .*, at 90$"):
        tiny(Contract(market=market(), solve_for=target | {"between": [90, 110]}, **digital))


def test_a_likely_touch_between_two_marks_warns():
    solution = tiny(Contract(market=market(), maturity=1, payoff="touched(A <= 95)"))
    with pytest.warns(InputWarning, match="taken as not touched"):
        result = nnbsde.reprice(solution, market("2027-02-03", spot=99)).result
    assert "taken as not touched" in result.warnings[0]


def test_a_mark_stands_even_if_its_change_cannot_be_split():
    paying = market(cash_dividends=[{"date": 0.5, "amount": 40}])
    solution = tiny(Contract(market=paying, maturity=1, payoff="A"))
    result = nnbsde.reprice(solution, market(spot=35)).result
    assert list(result.explain) == ["cash paid", "left over"]
    assert result.value == pytest.approx(35, abs=0.1)


def test_a_parameter_that_would_change_the_state_is_left_out():
    """The two levels share one flag only while they are equal."""
    payoff = "touched(A <= b) + A * touched(A <= 80)"
    solution = tiny(Contract(market=market(), maturity=1, payoff=payoff, parameters={"b": 80}))
    with pytest.warns(UserWarning, match="parameter b can move neither way"):
        found = by_name(nnbsde.sensitivities(solution, n_paths=64))
    assert ("parameter", "b") not in found
