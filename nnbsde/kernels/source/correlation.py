"""`finance/model/correlation.py`. A market's kind of correlation gives each block's mixing."""

from dataclasses import dataclass
from typing import Annotated

from nnbsde.kernels.compiler.arrays import Array, tabulated, working
from nnbsde.kernels.compiler.control import span, total, when
from nnbsde.kernels.compiler.values import WHOLE, Value, Variable, at_least, where
from nnbsde.kernels.constants import CHOLESKY_LIFT
from nnbsde.kernels.source.curvature import Gamma, Hessian
from nnbsde.kernels.source.products import product


@dataclass
class _Anchored:
    anchor: Annotated[Array, "assets assets"]

    @property
    def size(self) -> Value:
        return self.anchor.shape[0]

    @property
    def n_controls(self) -> Value:
        return self.size

    def chosen(self, a: Array) -> Array:
        return self.anchor


@dataclass
class Independent(_Anchored):
    def root(self, matrix: Array) -> Array:
        return matrix

    def correlate(self, root: Array, dw: Array) -> Array:
        return dw

    def curvature_rate(self, matrix: Array, moves: Array, gamma: Gamma) -> Value:
        diagonal = gamma.diagonal()
        return total(self.size, lambda i: diagonal[i] * moves[i] * moves[i])


@dataclass
class Fixed(_Anchored):
    anchor_root: Annotated[Array, "assets assets"]

    def root(self, matrix: Array) -> Array:
        return self.anchor_root

    def correlate(self, root: Array, dw: Array) -> Array:
        return product(root.entry, self.size, dw)

    def curvature_rate(self, matrix: Array, moves: Array, gamma: Gamma) -> Value:
        weighted = gamma.weighted_product(matrix, moves)
        return total(self.size, lambda i: weighted[i] * moves[i])


@dataclass
class Uncertain(_Anchored):
    @property
    def n_controls(self) -> Value:
        return self.size * (self.size + 1) // 2

    def chosen(self, a: Array) -> Array:
        d = self.size
        matrix, pair = working(d, d), Variable(d, WHOLE)
        for i in span(d):
            matrix[i, i] = 1.0
            for j in span(i + 1, d):
                matrix[i, j] = matrix[j, i] = a[pair]
                pair += 1
        return matrix

    def root(self, matrix: Array) -> Array:
        """Cholesky's lower triangle. Two assets need no lift, since nothing divides by the last."""
        d = self.size
        root, lift = working(d, d), where(d > 2, CHOLESKY_LIFT, 0.0)
        for i in span(d):
            for j in span(i + 1):
                rest = Variable(where(j.equals(i), 1.0, matrix[i, j] / (1 + lift)))
                for k in span(j):
                    rest += -root[i, k] * root[j, k]
                root[i, j] = at_least(rest, 0.0).sqrt()
                with when(j < i):
                    root[i, j] = rest / root[j, j]
        return root

    def correlate(self, root: Array, dw: Array) -> Array:
        return tabulated(lambda i: total(i + 1, lambda j: root[i, j] * dw[j]), self.size)

    def curvature_rate(self, matrix: Array, moves: Array, gamma: Gamma) -> Value:
        weighted = Hessian(gamma.dense()).weighted_product(matrix, moves)
        return total(self.size, lambda i: weighted[i] * moves[i])


Correlation = Independent | Fixed | Uncertain
