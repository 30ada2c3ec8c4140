"""The normal equations and their solution come out the same with and without the kernels."""

import pytest
import torch
from helpers import assert_near

from nnbsde.regression.gauss_newton import damped_step, normal_equations
from nnbsde.runtime.workers import Workers


def random_rows(p, m):
    return torch.randn(p, m, generator=torch.Generator().manual_seed(p))


@pytest.mark.parametrize(("p", "m"), [(1, 1), (2, 300), (32, 128), (35, 129), (100, 700)])
def test_the_normal_equations(both_ways, p, m):
    chunks = [(rows[1:], rows[0]) for rows in random_rows(p + 1, 2 * m).chunk(2, dim=1)]
    found = both_ways(lambda: normal_equations(chunks, Workers()))
    assert_near(*found, 2e-6)
    assert found[0][0].equal(found[0][0].T)


@pytest.mark.parametrize("p", [1, 2, 31, 32, 33, 63, 64, 65, 96, 200])
@pytest.mark.parametrize("lowest", [0, -1e-5])
def test_a_step_with_a_singular_or_an_indefinite_matrix(both_ways, p, lowest):
    rows = random_rows(p, p // 2).double()
    equations = rows @ rows.T + lowest * torch.eye(p), random_rows(1, p)[0].double()

    def stepped():
        weights = torch.zeros(p)
        _, damping = damped_step([weights], equations, lambda: 0.0, 1.0, 1e-6)
        assert damping == pytest.approx(16e-6 / 3 if lowest else 1e-6 / 3)
        return [weights]

    assert_near(*both_ways(stepped), 3e-7)
