"""A market's step, barriers, gamma terms and head come out the same with and without kernels."""

import pytest
import torch
from helpers import assert_near
from made_up_surfaces import SHAPES, table

from nnbsde import Contract
from nnbsde.finance.model.barrier import survivals
from nnbsde.finance.model.market import market_head
from nnbsde.finance.terms.formula.levels import Level
from nnbsde.heads.objective import Hamiltonian
from nnbsde.problem.derivatives import Curvature, Jet
from nnbsde.problem.structure import structure_of
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers

N = 203
SERVED_BY_THE_HEAD = [(1, 0), (4, 0), (2, -0.6), (2, [-1, 1]), (3, 0.5), (6, 0.3), (11, 0.4)]
with_each_market = pytest.mark.parametrize(
    ("d", "correlation"), [*SERVED_BY_THE_HEAD, (4, [0.1, 0.6])]
)
with_each_form = pytest.mark.parametrize("rank", [None, 3])


def market(d, correlation, payoff="S0 + memory"):
    """With states, which have a coordinate beyond the spots, and controls."""
    assets = {
        f"S{i}": {"spot": 100, "volatility": [0.1 + i / 99, 0.3 + i / 50], "dividend": i / 200}
        for i in range(d)
    }
    terms = {"maturity": 1, "rate": 0.03, "payoff": payoff, "variables": {"memory": 2}}
    events = [{"dates": [0.5], "set": {"memory": "S0"}}]
    contract = Contract(assets=assets, correlation=correlation, events=events, **terms)
    stream = Workers().stream(Purpose.PROBE, d)
    x = 100 * (stream.normal(N, len(contract.initial_state)) / 5).exp()
    return contract, x, contract.controls.sample(N, stream, 0.5, 0.0), stream


def gammas(x, rank, stream):
    half = stream.normal(N, size := rank or x.shape[1], size)
    parts = (stream.normal(N, rank, x.shape[1]), stream.normal(*x.shape)) if rank else ()
    return Curvature(half + half.mT, *parts)


@with_each_market
@pytest.mark.parametrize("dt", [0, 1e-4, 0.5])
def test_a_step(both_ways, d, correlation, dt):
    contract, x, a, stream = market(d, correlation)
    dw = stream.normal(N, d) * dt**0.5
    moved = both_ways(lambda: [contract.transition(0.1, x, a, dt, dw)])
    assert_near(*moved, 2e-6)
    given = 0.1, x, a, dt, dw, *moved[0]
    assert_near(*both_ways(lambda: [structure_of(contract).surprise(*given)]), 5e-7)


@with_each_market
def test_a_step_that_flags_touches(both_ways, d, correlation):
    contract, x, a, stream = market(
        d, correlation, "memory + touched(each <= 60) + touched(S0 >= 130)"
    )
    x[:, -2:] = stream.uniform(N, 2) < 0.1
    dw = stream.normal(N, d + 1) * 0.7
    moved = both_ways(lambda: [contract.transition(0.1, x, a, 0.49, dw)])
    assert ((moved[0][0] - x)[:, -2:].sum(0) > 5).all()
    assert_near(*moved, 2e-6)


@with_each_market
@with_each_form
def test_gamma_terms(both_ways, d, correlation, rank):
    contract, x, a, stream = market(d, correlation)
    given = 0.1, x, a, stream.normal(3, N, d), gammas(x, rank, stream)
    assert_near(*both_ways(lambda: structure_of(contract).gamma_terms(*given)), 3e-6)


@with_each_market
def test_barriers(both_ways, d, correlation):
    contract, x, a, stream = market(d, correlation)
    to = x * (stream.normal(*x.shape) / 9).exp()
    to[0], to[1], to[2] = 0, torch.inf, torch.nan
    levels = [
        Level(i % d, 140 + i, True) if i % 3 else Level(i % d, 70 - i, False) for i in range(5)
    ]
    found = both_ways(lambda: list(survivals(levels, x, a, 0.25, to, contract.correlation)))
    assert ((found[0][-1] > 0.05) & (found[0][-1] < 0.95)).sum() > N / 10
    assert_near(*found, 1e-5)


@pytest.mark.parametrize(("d", "correlation"), SERVED_BY_THE_HEAD)
@with_each_form
@pytest.mark.parametrize("sign", [1, -1])
def test_the_head(both_ways, d, correlation, rank, sign):
    contract, x, _, stream = market(d, correlation)
    gamma = gammas(x, rank, stream)
    objective = Hamiltonian(contract, sign, 0.1, x, Jet(x[:, 0], x, gamma))
    assert_near(*both_ways(lambda: [market_head(objective, contract.controls)]), 1e-4)


@pytest.mark.parametrize("d", [3, 5, 10])
@pytest.mark.parametrize("correlation", [[0.3, 0.6], [-1, 1], [0, 1], [-0.1, 0.9]])
def test_the_head_repairs_correlations(both_ways, d, correlation):
    contract, x, _, stream = market(d, correlation)
    objective = Hamiltonian(contract, 1.0, 0.1, x, Jet(x[:, 0], 0 * x, gammas(x, None, stream)))
    (fused,), (plain,) = both_ways(lambda: [market_head(objective, contract.controls)])
    assert torch.linalg.eigvalsh(contract.correlation.chosen(fused.double())).min() > -3e-6
    scores = objective(plain)
    assert (objective(fused) - scores).abs().mean() < 1e-3 * scores.std()


@pytest.mark.parametrize(("d", "correlation"), [(1, 0), (2, [-0.5, 0.8]), (3, 0.4), (8, 0.2)])
@pytest.mark.parametrize("dt", [0, 1e-3, 0.5])
def test_a_step_and_the_head_under_surfaces(both_ways, d, correlation, dt):
    surface = table(SHAPES["equity skew"], 0, [70, 90, 100, 120], [0.2, 1])
    bands = [{"band": [-0.3, 0.04]}, None, {"relative_band": 0.2}] + [None] * 5
    assets = {
        f"S{i}": {"spot": 100, "volatility": {"surface": surface, **band} if band else [0.1, 0.3]}
        for i, band in enumerate(bands[:d])
    }
    contract = Contract(assets=assets, correlation=correlation, payoff="S0", maturity=1)
    stream = Workers().stream(Purpose.PROBE, d)
    x, a = 100 * stream.normal(N, d).exp(), contract.controls.sample(N, stream, 0.5, 0.0)
    dw = stream.normal(N, d) * dt**0.5
    assert_near(*both_ways(lambda: [contract.transition(0.1, x, a, dt, dw) / x]), 1e-5)
    objective = Hamiltonian(contract, 1.0, dt, x, Jet(x[:, 0], x, gammas(x, None, stream)))
    assert_near(*both_ways(lambda: [objective(market_head(objective, contract.controls))]), 1e-4)
