"""The functions of the control that the bundled network combines.

Each kind is as rich as its number of controls allows, and has a head that suits it.
"""

from abc import ABC, abstractmethod
from itertools import combinations

import torch
from torch import Tensor

from nnbsde.heads.lattice import POINTS_ALONG, lattice
from nnbsde.problem.controls import Box, ControlSet, FiniteSet

_MOST_LISTED = 128  # each point of a list is simulated at every state
_MOST_COUPLED = 8  # controls; the features of their pairs grow as the square


class ControlFeatures(ABC):
    """Features (n, m) of controls (n, k), with the trial controls that fix their coefficients."""

    head: str
    trials: Tensor  # (trials, k), admissible

    @abstractmethod
    def __call__(self, a: Tensor) -> Tensor: ...


def features_for(controls: ControlSet, like: Tensor) -> ControlFeatures:
    """`like` gives the device and the precision."""
    n_free = int((controls.high > controls.low).sum())
    if n_free == 0 or (isinstance(controls, FiniteSet) and len(controls.points) <= _MOST_LISTED):
        return _Listed(controls, like)
    return (_Patches if n_free in POINTS_ALONG else _Quadratics)(controls, like)


def most_features(n_controls: int) -> int:
    return max(_MOST_LISTED, 2 * n_controls + 1)


class _Listed(ControlFeatures):
    """One feature for each point of a short list, so nothing is assumed."""

    head = "enumeration"

    def __init__(self, controls: ControlSet, like: Tensor) -> None:
        self.trials = controls.landmarks().to(like).unique(dim=0)

    def __call__(self, a: Tensor) -> Tensor:
        nearest = torch.cdist(a, self.trials, p=1).argmin(1)
        return torch.nn.functional.one_hot(nearest, len(self.trials)).to(a)


class _OfRange(ControlFeatures):
    """Features of the controls that can move, each mapped onto [-1, 1]."""

    def __init__(self, controls: ControlSet, like: Tensor) -> None:
        low, high = controls.low.to(like), controls.high.to(like)
        self.free = (high > low).nonzero()[:, 0]
        self.centre, self.reach = (low + high) / 2, (high - low)[self.free] / 2
        nodes = self._nodes().to(like)
        self.trials = controls.project(self._controls(nodes))
        if not self.trials.allclose(self._controls(nodes)):
            # Some nodes are not admissible, and those that stand in for them may coincide.
            with torch.device("cpu"):
                spread = torch.quasirandom.SobolEngine(len(self.free)).draw(len(nodes))
            further = controls.project(self._controls(2 * spread.to(like) - 1))
            self.trials = torch.cat([self.trials, further])
        if not isinstance(controls, Box):
            self.head = "enumeration"

    @abstractmethod
    def _nodes(self) -> Tensor:
        """Points (m, free) of [-1, 1] at which the features are independent."""

    def unit(self, a: Tensor) -> Tensor:
        return (a - self.centre)[:, self.free] / self.reach

    def _controls(self, unit: Tensor) -> Tensor:
        a = self.centre.repeat(len(unit), 1)
        a[:, self.free] += unit * self.reach
        return a


class _Patches(_OfRange):
    """For up to three controls: a parabola through every three points of a lattice, along each.

    That is exact for a quadratic, and for a product such as two volatilities and a correlation.
    It also follows a kink or several peaks, as closely as the lattice allows.
    """

    head = "lattice"

    def _nodes(self) -> Tensor:
        size = POINTS_ALONG[len(self.free)]
        return lattice(size, len(self.free)).double() * 2 / (size - 1) - 1

    def __call__(self, a: Tensor) -> Tensor:
        n_patches = POINTS_ALONG[len(self.free)] // 2
        place = (self.unit(a).T + 1) * n_patches
        first = 2 * (place / 2).floor().clamp(0, n_patches - 1)
        s = (place - first - 1)[:, None]  # from -1 to 1 across the patch
        shares = torch.cat([s * (s - 1) / 2, 1 - s * s, s * (s + 1) / 2], 1)
        nodes = first.long()[:, None] + torch.arange(3, device=a.device)[:, None]
        along = a.new_zeros(len(place), 2 * n_patches + 1, len(a)).scatter(1, nodes, shares)
        product = along[0]
        for factor in along[1:]:
            product = (product[:, None] * factor).flatten(0, 1)
        return product.T


class _Quadratics(_OfRange):
    """For more controls: a quadratic, which leaves out the pairs if there are too many."""

    def __init__(self, controls: ControlSet, like: Tensor) -> None:
        k = int((controls.high > controls.low).sum())
        self.pairs = list(combinations(range(k), 2)) if k <= _MOST_COUPLED else []
        self.head = "quadratic" if self.pairs else "separable"
        super().__init__(controls, like)

    def _nodes(self) -> Tensor:
        axes = torch.eye(len(self.free), dtype=torch.float64, device="cpu")
        both = [(axes[i] + axes[j])[None] for i, j in self.pairs]
        return torch.cat([0 * axes[:1], axes, -axes, *both])

    def __call__(self, a: Tensor) -> Tensor:
        u = self.unit(a)
        first, second = ([pair[i] for pair in self.pairs] for i in (0, 1))
        return torch.cat([torch.ones_like(u[:, :1]), u, u * u, u[:, first] * u[:, second]], 1)
