"""The functions of the control that the bundled network combines.

Each kind is as rich as its number of controls allows, and has a head that suits it. Those of a
range come in several levels of detail.
"""

from abc import ABC, abstractmethod
from itertools import combinations

import torch
from torch import Tensor

from nnbsde.heads.lattice import lattice
from nnbsde.heads.objective import Objective
from nnbsde.problem.controls import Box, ControlSet, FiniteSet

_MOST_LISTED = 128  # each point of a list is simulated at every state
_MOST_COUPLED = 8  # controls; the features of their pairs grow as the square
# Points along each control at each level of detail, by how many controls can move. Each point of
# the lattice is simulated at every state, so the finest have no more than a few hundred.
_LATTICES = {1: (17, 33, 65, 129), 2: (5, 9, 17), 3: (3, 5, 7)}
_AXES = (3, 9, 17)  # for more controls, whose points lie only on the axes


class ControlFeatures(ABC):
    """Features (n, m) of controls (n, k), with the trial controls that fix their coefficients."""

    head: str
    trials: Tensor  # (trials, k), admissible
    points_along: int | None = None
    has_finer = False

    @abstractmethod
    def __call__(self, a: Tensor) -> Tensor: ...

    def combined(self, x: Tensor, coefficients: Tensor) -> Objective:
        """The sum of the features with `coefficients` (m, n), one column for each state."""
        return _Combination(x, coefficients, self)

    def interpolator(self) -> Tensor:
        """(m, trials): maps the outcomes of the trial controls to the best coefficients."""
        return torch.linalg.pinv(self(self.trials).double(), rtol=1e-5).to(self.trials)


def features_for(controls: ControlSet, like: Tensor, detail: int = 0) -> ControlFeatures:
    """`like` gives the device and the precision. A `detail` above the finest is the finest."""
    n_free = len(controls.free)
    if n_free == 0 or (isinstance(controls, FiniteSet) and len(controls.points) <= _MOST_LISTED):
        return _Listed(controls, like)
    sizes = _LATTICES.get(n_free, _AXES)
    kind = _OnLattice if n_free in _LATTICES else _OnAxes
    features = kind(controls, like, sizes[min(detail, len(sizes) - 1)])
    features.has_finer = detail < len(sizes) - 1
    return features


def most_features(n_controls: int) -> int:
    return max(_LATTICES[3][-1] ** 3, _AXES[-1] * n_controls)


class _Combination(Objective):
    def __init__(self, x: Tensor, coefficients: Tensor, features: ControlFeatures) -> None:
        self.x, self.coefficients, self.features = x, coefficients, features
        self.points_along = features.points_along

    def __call__(self, a: Tensor) -> Tensor:
        return (self.coefficients * self.features(a).T).sum(0)

    def at_points(self, points: Tensor) -> Tensor:
        return self.features(points) @ self.coefficients


class _Listed(ControlFeatures):
    """One feature for each point of a short list, so nothing is assumed."""

    head = "enumeration"

    def __init__(self, controls: ControlSet, like: Tensor) -> None:
        self.trials = controls.landmarks().to(like).unique(dim=0)

    def __call__(self, a: Tensor) -> Tensor:
        nearest = torch.cdist(a, self.trials, p=1).argmin(1)
        return torch.nn.functional.one_hot(nearest, len(self.trials)).to(a)


class _OfRange(ControlFeatures):
    """Along each control that can move, a parabola through every three of `size` even points.

    That is exact for a quadratic, and follows a kink or several peaks as closely as the points lie.
    """

    def __init__(self, controls: ControlSet, like: Tensor, size: int) -> None:
        low, high = controls.low.to(like), controls.high.to(like)
        self.free, self.size, self.points_along = controls.free.to(like.device), size, size
        self.centre, self.reach = (low + high) / 2, (high - low)[self.free] / 2
        nodes = self._controls(self._nodes().to(like))
        self.trials = controls.project(nodes)
        if not self.trials.allclose(nodes):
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
        """The controls that can move, each mapped onto [-1, 1], (free, n)."""
        return ((a - self.centre)[:, self.free] / self.reach).T

    def shares(self, unit: Tensor) -> Tensor:
        """Each point's weight (free, size, n) in the parabola's value at `unit` (free, n)."""
        n_parabolas = self.size // 2
        place = (unit + 1) * n_parabolas
        first = 2 * (place / 2).floor().clamp(0, n_parabolas - 1)
        s = (place - first - 1)[:, None]  # from -1 to 1 across the three points
        weights = torch.cat([s * (s - 1) / 2, 1 - s * s, s * (s + 1) / 2], 1)
        if n_parabolas == 1:
            return weights
        points = first.long()[:, None] + torch.arange(3, device=unit.device)[:, None]
        return unit.new_zeros(len(unit), self.size, unit.shape[1]).scatter(1, points, weights)

    def _controls(self, unit: Tensor) -> Tensor:
        a = self.centre.repeat(len(unit), 1)
        a[:, self.free] += unit * self.reach
        return a


class _OnLattice(_OfRange):
    """For up to three controls, all products: two volatilities times a correlation is one."""

    head = "lattice"

    def _nodes(self) -> Tensor:
        return lattice(self.size, len(self.free)).double() * 2 / (self.size - 1) - 1

    def __call__(self, a: Tensor) -> Tensor:
        product, *others = self.shares(self.unit(a))
        for factor in others:
            product = (product[:, None] * factor).flatten(0, 1)
        return product.T


class _OnAxes(_OfRange):
    """For more controls, a sum over them, and each pair's product unless there are too many."""

    head = "sweep"

    def __init__(self, controls: ControlSet, like: Tensor, size: int) -> None:
        k = len(controls.free)
        pairs = list(combinations(range(k), 2)) if k <= _MOST_COUPLED else []
        self.pairs = torch.tensor(pairs, dtype=torch.long, device=like.device).view(-1, 2).T
        super().__init__(controls, like, size)

    def _nodes(self) -> Tensor:
        axes = torch.eye(len(self.free), dtype=torch.float64, device="cpu")
        steps = torch.linspace(-1, 1, self.size, dtype=torch.float64, device="cpu")
        along = (steps[:, None, None] * axes).flatten(0, 1).unique(dim=0)
        return torch.cat([along, axes[self.pairs.cpu()].sum(0)])

    def __call__(self, a: Tensor) -> Tensor:
        unit = self.unit(a)
        return torch.cat([self.shares(unit).flatten(0, 1), unit[self.pairs].prod(0)]).T

    def combined(self, x: Tensor, coefficients: Tensor) -> Objective:
        return _SumOverAxes(x, coefficients, self)


class _SumOverAxes(_Combination):
    features: _OnAxes

    def along(self, a: Tensor, index: int, levels: Tensor) -> Tensor:
        """Only the terms that hold this control, since the others do not change."""
        features = self.features
        k, size, pairs = len(features.free), features.size, features.pairs
        i = int((features.free == index).nonzero())
        unit = (levels - features.centre[index]) / features.reach[i]
        own = features.shares(unit[None])[0].T @ self.coefficients[i * size : (i + 1) * size]
        holds = (pairs == i).any(0)
        partners = features.unit(a)[pairs.sum(0)[holds] - i]
        return own + unit[:, None] * (self.coefficients[k * size :][holds] * partners).sum(0)
