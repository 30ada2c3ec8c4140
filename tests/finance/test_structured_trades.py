"""Structured trades against closed forms, the grid, and Monte Carlo that was written apart."""

import json
import math
from statistics import NormalDist

import plain_monte_carlo
import pytest
from helpers import (
    EXAMPLES,
    QUICK,
    TINY_ARGUMENTS,
    black_scholes,
    earns,
    one_asset,
    run_in_process,
    tiny,
)

import nnbsde
from nnbsde.finance.desk.reference import centre_contract

# Each example, and what a query must give after its first dates.
TRADES = {
    "phoenix": ["missed=1"],
    "worst_of_autocallable": ["touched=1"],
    "cliquet": ["last=90", "total=8%"],
    "target_redemption_forward": ["gained=0.03"],
    "knock_in_put": [],
    "dividend_spread": [],
}


def example(name):
    return nnbsde.Contract.from_file(EXAMPLES / f"{name}.yaml")


@pytest.mark.parametrize("name", TRADES)
def test_a_band_of_zero_width_gives_plain_monte_carlo(name):
    paid = getattr(plain_monte_carlo, name)()
    assert earns(centre_contract(example(name)), paid.mean(), paid.std() / len(paid) ** 0.5)


@pytest.mark.parametrize(("name", "variables"), TRADES.items())
def test_each_example_is_resumed_saved_queried_and_backtested(name, variables, tmp_path, capsys):
    sizes = QUICK | {"checkpoint": tmp_path / "steps"}
    whole = tiny(example(name), **sizes)
    for early in sorted((tmp_path / "steps").glob("step-*.pt"))[:2]:
        early.unlink()
    resumed = tiny(example(name), **sizes)
    assert resumed.result.policy_value == whole.result.policy_value
    resumed.save(tmp_path / "s.pt")
    loaded = nnbsde.load(tmp_path / "s.pt")
    assert loaded.evaluate(256) == whole.evaluate(256)
    later = 0.6 * whole.problem.horizon
    assert run_in_process("query", tmp_path / "s.pt", "--time", later, *variables, "--json") == 0
    expected = nnbsde.hedge(whole, later, dict(each.split("=") for each in variables))
    assert json.loads(capsys.readouterr().out)["upper"]["price"] == expected.price
    # Whatever the hedge, its gains have mean zero. So the worst case gives back the policy's value.
    worst = nnbsde.backtest(loaded, n_paths=1024, mid=loaded).summary()[-2]
    error = math.hypot(worst["stderr"], whole.result.policy_stderr)
    assert worst["premium"] - worst["mean"] == pytest.approx(
        whole.result.policy_value, abs=4 * error + 0.2 * worst["deviation"]
    )


def test_a_query_names_the_variables_that_it_needs(tmp_path, capsys):
    contract = f"contract={EXAMPLES / 'phoenix.yaml'}"
    assert run_in_process(contract, *TINY_ARGUMENTS, "side=upper", f"hydra.run.dir={tmp_path}") == 0
    assert run_in_process("query", tmp_path, "--time", "1M") == 0
    assert run_in_process("query", tmp_path, "--time", "4M") == 2
    assert "also give missed" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "upper", "lower", "share"),
    [
        ("phoenix", 103.38, 95.27, 0.02),  # the grid's error at a jump is of the first order
        ("knock_in_put", 8.536, 1.0214, 0.001),
        ("dividend_spread", 11.0665, 6.7702, 0.001),
    ],
)
def test_the_grid_gives_the_true_values(name, upper, lower, share):
    for side, true in (("upper", upper), ("lower", lower)):
        found = nnbsde.finite_difference(example(name), side, n_nodes=401).value(100)
        assert found == pytest.approx(true, abs=share * (upper - lower))


@pytest.mark.study
@pytest.mark.parametrize(("side", "true"), [("upper", 103.38), ("lower", 95.27)])
def test_the_fast_preset_brackets_a_phoenix(side, true):
    solution = nnbsde.solve(example("phoenix"), side=side, solver="fast")
    low, high = solution.result.bracket
    assert low < true < high
    assert solution.result.value == pytest.approx(true, abs=0.04 * (103.38 - 95.27))


def chance_of_touching(level, sigma, rate, discount_rate):
    """E[exp(-discount_rate T); T < 1] for the time T at which a spot of 100 reaches `level`."""
    distance, drift = math.log(level / 100) / sigma, (rate - sigma**2 / 2) / sigma
    root = math.sqrt(drift**2 + 2 * discount_rate)
    return sum(
        math.exp(distance * (drift - way * root)) * NormalDist().cdf(way * root - distance)
        for way in (1, -1)
    )


@pytest.mark.parametrize(
    ("terms", "true"),
    [
        (
            {"payoff": 0, "knock_out": {"above": 120, "rebate": 5}},
            5 * chance_of_touching(120, 0.25, 0.1, 0.1),
        ),
        (
            {"payoff": 0, "knock_out": {"above": 120, "rebate": 5, "rebate_at": "maturity"}},
            5 * chance_of_touching(120, 0.25, 0.1, 0) * math.exp(-0.1),
        ),
        (
            {"payoff": 2, "knock_in": {"above": 120, "rebate": 5}},
            (5 - 3 * chance_of_touching(120, 0.25, 0.1, 0)) * math.exp(-0.1),
        ),
        (
            {"payoff": "5 * touched(S >= 120)"},
            5 * chance_of_touching(120, 0.25, 0.1, 0) * math.exp(-0.1),
        ),
    ],
)
def test_rebates_and_touches(terms, true):
    contract = one_asset(volatility=0.25, rate=0.1, **terms)
    assert earns(contract, true, n_steps=12)
    grid = nnbsde.finite_difference(contract, n_nodes=401)
    assert grid.value(100) == pytest.approx(true, rel=0.002)


@pytest.mark.parametrize("watch", ["continuous", 4])
def test_in_and_out_add_up_to_the_plain_option(watch):
    barrier, terms = {"below": 85, "watch": watch}, {"volatility": 0.25, "rate": 0.02}
    parts = (
        one_asset("max(S - 95, 0)", **terms, **{k: barrier}) for k in ("knock_in", "knock_out")
    )
    total = sum(nnbsde.finite_difference(part, n_nodes=601).value(100) for part in parts)
    assert total == pytest.approx(black_scholes(100, 95, 0.25, 1, 0.02), rel=0.002)


def test_a_forward_start_is_worth_an_option_on_the_rest_of_its_time():
    reset = [{"dates": ["3M"], "set": {"strike": "S"}}]
    contract = one_asset("max(S - strike, 0)", 0.2, variables={"strike": "S"}, events=reset)
    assert earns(contract, black_scholes(100, 100, 0.2, 0.75))


def test_a_book_and_fixings_can_be_written_as_events():
    book = [{"asset": "S", "type": "put", "strike": 90, "maturity": 0.5, "quantity": 2}]
    short = one_asset("running_average(S)", 0.2, fixings=4, book=book)
    events = [
        {"dates": 4, "set": {"total": "total + S / 4"}},
        {"dates": [0.5], "pay": "2 * max(90 - S, 0)"},
    ]
    long = one_asset("total", 0.2, variables={"total": 0}, events=events)
    one, other = (nnbsde.evaluate(c, lambda t, x: x[:, :1], n_steps=4) for c in (short, long))
    assert one.value == pytest.approx(other.value, rel=1e-5)
