"""Newton's head finds the same controls with and without its kernel."""

import pytest
import torch
from helpers import assert_near

from nnbsde import Box
from nnbsde.heads.newton import newton_head
from nnbsde.heads.objective import Objective


class Coupled(Objective):
    """A quartic whose top lies within the box for some states, and on its faces for others."""

    def __init__(self, k, n, bend):
        generator = torch.Generator().manual_seed(k)
        self.x, self.bend = torch.randn(n, k, generator=generator), bend
        self.roots = torch.eye(k) + torch.randn(n, k, k, generator=generator) / (3 * k)

    def __call__(self, a):
        mixed = (self.roots * a[:, None]).sum(2)
        return (self.x * a - self.bend * (mixed**2 + mixed**4 / 9)).sum(1)


@pytest.mark.parametrize(("k", "n"), [(1, 5), (2, 70), (3, 33), (7, 40)])
@pytest.mark.parametrize("bend", [1, 0, -1])
def test_concave_linear_and_convex_objectives(both_ways, k, n, bend):
    box = Box([-0.5] * k, [1.0] * k)
    assert_near(*both_ways(lambda: [newton_head(Coupled(k, n, bend), box)]), 2e-5)
