"""A market whose volatilities lie in bands around surfaces, and the price at their centre."""

import json
import math
from functools import cache

import numpy as np
import pytest
import torch
import yaml
from helpers import EXAMPLES, TINY_ARGUMENTS, black_scholes, one_asset, run_in_process, tiny
from made_up_surfaces import SHAPES, local_volatility, table
from proving_ground.implicit_grid import Index, Trade, price
from surfaces import local_volatility_monte_carlo

import nnbsde
from nnbsde import Contract, InputError
from nnbsde.finance.desk.netting import leg_by_leg
from nnbsde.finance.desk.reserve import reserve
from nnbsde.finance.model.contract import terms_of
from nnbsde.finance.model.market import market_head, with_volatilities
from nnbsde.heads.objective import Hamiltonian
from nnbsde.problem.derivatives import Curvature, Jet
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers

SKEW, RATE = SHAPES["equity skew"], 0.03
SPREAD = "max(S - 90, 0) - max(S - 110, 0)"
SPREAD_TRADE = Trade(1, lambda s: s.clip(90, 110) - 90, [90, 110])
WORKERS = Workers(dtype=torch.float64)


@cache
def fitted():
    contract = one_asset("S", {"surface": table(SKEW, RATE)}, rate=RATE)
    return terms_of(contract).stated["assets"]["S"]["volatility"]["surface"]


def around(**band):
    return {"surface": fitted(), **band}


def on_the_skew(payoff, terms=(), **band):
    return one_asset(payoff, around(**band), rate=RATE, **dict(terms))


def true_price(trade, side, ends=(-0.03, 0.03), is_relative=False):
    """Under the shape's own local volatility, on a grid that shares no code with nnbsde."""

    def band(start, end, spots):
        local = local_volatility(SKEW, np.log(spots / 100) - RATE * (t := (start + end) / 2), t)
        return local + np.array(ends)[:, None] * (local if is_relative else 1)

    index = Index(100.0, RATE, np.ones(1), np.zeros(1), np.full((1, 2), 0.4), band)
    return price(index, trade, side).value


def mixed_market(d, correlation):
    bands = [around(band=[-0.3, 0.04]), [0.1, 0.3], around(relative_band=[-0.2, 0.5])]
    assets = {f"S{i}": {"spot": 100, "volatility": bands[i % 3]} for i in range(d)}
    return Contract(assets=assets, correlation=correlation, payoff="S0", maturity=1, rate=RATE)


class TestTheMarket:
    @pytest.mark.parametrize("dt", [1e-3, 0.1, 1.0])
    def test_a_step_keeps_the_forward_exactly(self, dt):
        market, (points, weights) = mixed_market(3, 0), np.polynomial.hermite_e.hermegauss(100)
        x = torch.tensor([[80.0, 100, 93]], dtype=torch.float64).expand(100, -1)
        dw = torch.from_numpy(points)[:, None].expand(-1, 3) * dt**0.5
        moved = market.transition(0.0, x, market.controls.high.expand(100, -1), dt, dw)
        mean = torch.from_numpy(weights / weights.sum()) @ moved
        torch.testing.assert_close(mean, x[0] * math.exp(RATE * dt), rtol=1e-9, atol=0)

    def test_few_steps_price_a_digital_closely(self):
        """Euler's steps would be 2.5 off."""
        contract, trade = (
            on_the_skew("100 * (S > 100)"),
            Trade(1, lambda s: 100.0 * (s > 100), [100]),
        )
        found = nnbsde.evaluate(contract, lambda t, x: 0 * x, n_paths=2**20, n_steps=8)
        assert found.value == pytest.approx(true_price(trade, "upper", (0, 0)), abs=0.3)

    @pytest.mark.parametrize("sign", [1, -1])
    @pytest.mark.parametrize(("d", "correlation"), [(1, 0), (3, 0), (2, [-0.5, 0.8]), (3, 0.4)])
    def test_the_head_beats_every_other_control(self, d, correlation, sign):
        market, stream = mixed_market(d, correlation), WORKERS.stream(Purpose.PROBE, d)
        root, x = stream.normal(100, d, d), 100 * (stream.normal(100, d) / 3).exp()
        objective = Hamiltonian(market, sign, 0.3, x, Jet(x[:, 0], x, Curvature(root + root.mT)))
        best, others = (
            market_head(objective, market.controls),
            market.controls.sample(500, stream, 0.5, 0),
        )
        assert torch.equal(best, market.controls.project(best))
        beaten = objective.at_points(others).amax(0) > objective(best) + 1e-9
        assert beaten.sum() <= (2 if d > 2 and correlation else 0)  # that head is only a climb

    def test_a_volatility_stops_at_zero(self):
        market, x = mixed_market(1, 0), torch.tensor([[50.0], [110.0]])
        low, none = with_volatilities(market, 0.5, x, torch.full_like(x, -0.3))[:, 0].tolist()
        assert low > 0.1 and none == 0


@pytest.mark.parametrize(
    ("band", "ends"), [("band", (-0.02, 0.05)), ("relative_band", (-0.2, 0.1))]
)
@pytest.mark.parametrize("side", ["upper", "lower"])
def test_the_grid_and_the_solver_agree_with_an_independent_grid(band, ends, side):
    contract = on_the_skew(SPREAD, **{band: ends})
    true = true_price(SPREAD_TRADE, side, ends, band != "band")
    assert nnbsde.finite_difference(contract, side, n_nodes=401).value(100) == pytest.approx(
        true, abs=0.02
    )
    result = nnbsde.solve(contract, side=side, solver="fast").result
    assert result.value == pytest.approx(true, abs=0.05) and not result.policy_is_bound
    assert result.bracket[0] < true < result.bracket[1]
    assert 0.01 < result.bracket_parts["surface"] < 0.06
    assert sum(result.bracket_parts.values()) == pytest.approx(np.ptp(result.bracket))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "changes"),
    [
        ({"knock_out": {"below": 75}}, {"barrier": 75}),
        pytest.param(
            {"knock_in": {"below": 75}}, {"barrier": 75, "knocks_in": True}, marks=pytest.mark.study
        ),
        ({"exercise": "american"}, {"is_american": True}),
    ],
)
def test_barriers_and_exercise(terms, changes):
    contract = on_the_skew("max(100 - S, 0)", terms, band=0.03)
    trade = Trade(1, lambda s: (100 - s).clip(0), [100, 75], **changes)
    true, result = true_price(trade, "upper"), nnbsde.solve(contract, solver="fast").result
    assert result.bracket[0] < true < result.bracket[1]
    assert result.value == pytest.approx(true, rel=0.02)
    assert nnbsde.reference(contract).value == pytest.approx(
        true_price(trade, "upper", (0, 0)), rel=0.01
    )


@pytest.fixture(scope="module")
def ask():
    return nnbsde.solve(on_the_skew(SPREAD, band=0.03), solver="fast", bracket=False)


class TestTheDesk:
    def test_greeks_hold_the_local_volatility_fixed(self, ask):
        grid = nnbsde.finite_difference(ask.problem, t=0.5, n_nodes=401)
        for spot, offset in ((85, 0.03), (112, -0.03)):
            found = nnbsde.hedge(ask, 0.5, {"S": spot})
            assert found.delta["S"] == pytest.approx(grid.delta(spot), abs=0.02)
            local = local_volatility(SKEW, math.log(spot / 100) - RATE / 2, 0.5)
            assert found.volatility["S"] == pytest.approx(local + offset, abs=0.015)

    def test_what_each_end_of_the_band_costs(self, ask):
        (band,) = nnbsde.risk(ask).bands
        for end, moved in ((band.low, (-0.028, 0.03)), (band.high, (-0.03, 0.032))):
            change = true_price(SPREAD_TRADE, "upper", moved) - true_price(SPREAD_TRADE, "upper")
            assert end.value == pytest.approx(5 * change, rel=0.12)

    def test_the_hedge_breaks_even_in_the_worst_case_and_gains_in_the_others(self, ask):
        rows = {r["scenario"]: r for r in nnbsde.backtest(ask).summary() if r["hedge"] == "band"}
        assert abs(rows["worst_case"]["mean"]) < 4 * rows["worst_case"]["stderr"]
        assert min(rows[name]["mean"] for name in ("low", "high", "wandering")) > 0.3

    def test_a_saved_solution_holds_its_surface(self, ask, tmp_path):
        ask.save(tmp_path / "ask.pt")
        again = nnbsde.load(tmp_path / "ask.pt")
        assert again.evaluate(256) == ask.evaluate(256)
        assert again.problem.assets[0].surface.smiles == ask.problem.assets[0].surface.smiles

    def test_a_books_legs_each_take_an_end_of_the_band(self):
        legs = [
            {"asset": "S", "type": "put", "strike": k, "maturity": 1, "quantity": n}
            for k, n in ((90, 2), (70, -1))
        ]
        book = Contract(
            assets={"S": {"spot": 100, "volatility": around(band=0.03)}}, rate=RATE, book=legs
        )
        long, short = (
            true_price(Trade(1, lambda s, k=k: (k - s).clip(0), [k]), side)
            for k, side in ((90, "upper"), (70, "lower"))
        )
        assert leg_by_leg(book, "upper") == pytest.approx(2 * long - short, abs=0.02)


class TestQuotes:
    @staticmethod
    def put(strike, points=0.0):
        sigma = SKEW(math.log(strike / 100) - RATE, 1) ** 0.5 + points / 100
        bid, ask = (f"{100 * sigma + half:.3f}%" for half in (-0.1, 0.1))
        return {"type": "put", "strike": strike, "maturity": 1, "bid": bid, "ask": ask}

    def test_one_outside_the_band_is_refused_with_a_band_that_admits_it(self):
        on_the_skew("S", {"quotes": [self.put(70, 2.5)]}, band=0.03)
        with pytest.raises(InputError, match=r"(?s)outside its band.*A band of \[-3%, [45]\.\d%\]"):
            on_the_skew("S", {"quotes": [self.put(70, 4)]}, band=0.03)

    @pytest.mark.slow
    def test_a_trade_that_they_replicate_costs_what_they_do(self):
        contract = on_the_skew(
            "max(110 - S, 0) - max(90 - S, 0)", {"quotes": [self.put(90), self.put(110)]}, band=0.03
        )
        low, high = terms_of(contract).quotes
        result = nnbsde.solve(contract, solver="fast").result
        assert result.value == pytest.approx(high.ask - low.bid, abs=0.03)


class TestTheReference:
    def test_with_flat_bands_it_is_black_scholes_at_their_middle(self):
        found = nnbsde.reference(one_asset("max(S - 105, 0)", (0.1, 0.3), rate=RATE))
        assert abs(found.value - black_scholes(100, 105, 0.2, 1, RATE)) < 4 * found.stderr < 0.02

    def test_an_uneven_band_has_the_surface_for_its_centre(self):
        found = nnbsde.reference(on_the_skew(SPREAD, band=[0, 0.08]))
        assert found.value == pytest.approx(true_price(SPREAD_TRADE, "upper", (0, 0)), abs=0.02)

    def test_a_subclasss_own_members_are_not_ignored(self):
        contract = one_asset("S")
        contract.running_reward = lambda t, x, a: x[:, 0]
        with pytest.raises(InputError, match="own running_reward"):
            nnbsde.reference(contract)

    @pytest.mark.study
    def test_the_worst_of_agrees_with_a_plain_monte_carlo(self):
        contract = Contract.from_file(EXAMPLES / "worst_of_on_surfaces.yaml")
        found, paid = nnbsde.reference(contract), local_volatility_monte_carlo(contract, 60_000, 1)
        assert abs(found.value - paid.mean()) < 3.5 * math.hypot(found.stderr, paid.std() / 245)

    def test_the_command_leads_with_it_and_needs_no_file_again(self, tmp_path, capsys):
        (tmp_path / "v.csv").write_text((EXAMPLES / "surfaces" / "acme.csv").read_text())
        asset = {"spot": 100, "volatility": {"surface": "v.csv", "band": "3%"}}
        terms = {"maturity": 1, "assets": {"S": asset}, "payoff": SPREAD}
        (tmp_path / "t.yaml").write_text(yaml.safe_dump(terms))
        run = f"contract={tmp_path / 't.yaml'}", f"hydra.run.dir={tmp_path / 'run'}"
        assert run_in_process(*run, *TINY_ARGUMENTS) == 0
        lines = [line.split() for line in capsys.readouterr().out.splitlines()[2:6]]
        assert [line[0] for line in lines] == ["value", "lower", "reference", "upper"]
        found = json.loads((tmp_path / "run" / "result.json").read_text())
        assert 0 < found["reference_stderr"] < 0.02
        for side, sign in (("upper", 1), ("lower", -1)):
            assert found[side]["reserve"] == sign * (found[side]["value"] - found["reference"]) > 0
        (tmp_path / "v.csv").unlink()
        assert run_in_process("report", tmp_path / "run") == 0
        page = (tmp_path / "run" / "report.html").read_text()
        headings = ["Price", "The reserve", "The hedge", "The surface", "The trade"]
        places = [page.index(f"<h2>{heading}</h2>") for heading in headings]
        assert places == sorted(places)


class TestTheReserve:
    def test_its_parts_add_up_to_it(self, ask):
        found, centre = reserve(ask, 1024), true_price(SPREAD_TRADE, "upper", (0, 0))
        assert found.total.value == pytest.approx(ask.result.value - centre, rel=0.06)
        assert float(found.earned.sum()) == pytest.approx(found.total.value)
        assert found.by_correlation is None

    @pytest.mark.parametrize(("side", "sign"), [("upper", 1), ("lower", -1)])
    def test_an_exchange_option_owes_it_to_one_asset_and_the_correlation(self, side, sign):
        assets = {
            "A": {"spot": 100, "volatility": [0.27, 0.33]},
            "B": {"spot": 100, "volatility": 0.2},
        }
        contract = Contract(
            assets=assets, correlation=[0.2, 0.4], payoff="max(A - B, 0)", maturity=1
        )
        found = reserve(tiny(contract, side=side, n_steps=24, n_paths=2048), 1024)

        def margrabe(sigma, rho):
            return black_scholes(100, 100, (sigma**2 + 0.04 - 0.4 * rho * sigma) ** 0.5, 1)

        alone = [margrabe(0.3 + sign * 0.03, 0.3), margrabe(0.3, 0.3 - sign * 0.1)]
        parts = [found.by_asset["A"].value, found.by_correlation.value]
        assert parts == pytest.approx([sign * (v - margrabe(0.3, 0.3)) for v in alone], rel=0.15)
        assert found.by_asset["B"].value == 0
