"""The methods that the benchmarks set beside ours must solve the same problems."""

import numpy as np
import pytest
from helpers import black_scholes
from peers import basket
from peers.suite import spread_on_grid
from peers.two_asset_grid import ask_on_grid

import nnbsde
from nnbsde.experiments.reference_values import TRUE_VALUES


def test_the_grid_prices_the_papers_spread():
    assert spread_on_grid(50) == pytest.approx(TRUE_VALUES["outperformer_spread"]["upper"], 0.002)


@pytest.mark.parametrize("correlation", [-0.5, 0.3])
def test_the_grid_gives_margrabes_price_at_the_top_of_the_band(correlation):
    found = ask_on_grid(lambda a, b: np.maximum(b - a, 0), 100, (0.1, 0.2), correlation, 1, 50)
    deviation = 0.2 * (2 - 2 * correlation) ** 0.5
    assert found == pytest.approx(black_scholes(100, 100, deviation, 1), 0.02)


def test_quantlib_and_the_solver_price_the_same_basket():
    true = basket.by_quadrature()
    assert basket.by_monte_carlo("lowdiscrepancy", 2**14 - 1, 0) == pytest.approx(true, 0.001)
    assert nnbsde.solve(basket.contract(), solver="fast").result.value == pytest.approx(true, 0.002)
