"""The normal equations and their solution come out the same with and without the kernels."""

import pytest
import torch
from helpers import assert_near

from nnbsde.regression.gauss_newton import damped_step, normal_equations
from nnbsde.runtime.workers import Workers

ROUNDED = 3e-4  # a Jacobian is multiplied in 16 bits


def random_rows(p, m):
    return torch.randn(p, m, generator=torch.Generator().manual_seed(p))


@pytest.mark.parametrize(("p", "m"), [(1, 1), (2, 300), (32, 128), (35, 129), (100, 700)])
def test_the_normal_equations(both_ways, p, m):
    chunks = [(rows[1:], rows[0]) for rows in random_rows(p + 1, 2 * m).chunk(2, dim=1)]
    found = both_ways(lambda: normal_equations(chunks, Workers()))
    assert_near(*found, ROUNDED)
    assert found[0][0].equal(found[0][0].T)


@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_rounding_depends_on_no_scale_and_never_overflows(both_ways, size):
    rows = random_rows(40, 700)
    rows[1], rows[2], rows[3], rows[4] = 1, -1, 0, -1.0 * (torch.arange(700) == 300)
    rows[5:20] *= size
    found = both_ways(lambda: normal_equations([(rows[1:], rows[0])], Workers()))
    unit = found[1][0].diagonal().sqrt().clamp_min(1e-30)
    assert_near(*([gram / unit / unit[:, None], slope / unit] for gram, slope in found), 1e-3)


def test_a_singular_matrix_has_no_more_noise_than_in_torch(both_ways):
    rows = random_rows(60, 5) @ random_rows(5, 4096)
    found = both_ways(lambda: normal_equations([(rows, rows[0])], Workers()))
    ours, torchs = (torch.linalg.eigvalsh(gram)[:-5].abs().mean() for gram, _ in found)
    assert ours < torchs


@pytest.mark.parametrize("fault", [torch.nan, torch.inf])
def test_a_derivative_that_is_not_finite_shows_in_the_equations(fault):
    rows = random_rows(4, 300)
    rows[2, 17] = fault
    gram, slope = normal_equations([(rows, rows[0])], Workers())
    assert slope.isfinite().tolist() == gram[0].isfinite().tolist() == [True, True, False, True]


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
