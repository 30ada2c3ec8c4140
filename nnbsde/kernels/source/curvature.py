"""`problem/derivatives.py`: one block's Hessians, dense or factored, and the tensors for them."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

from nnbsde.kernels.compiler.arrays import Array, Block, indices, tabulated, working
from nnbsde.kernels.compiler.control import span, total
from nnbsde.kernels.compiler.values import Value, Variable, where
from nnbsde.kernels.source.products import product


class Hessian(NamedTuple):
    matrix: Array  # (d, d)

    def dense(self) -> Array:
        return self.matrix

    def diagonal(self) -> Array:
        return tabulated(lambda i: self.matrix[i, i], self.matrix.shape[0])

    def along(self, v: Array) -> Value:
        d = v.shape[0]
        return total(d, lambda i: v[i] * total(d, lambda j: self.matrix[i, j] * v[j]))

    def weighted_product(self, weights: Array, v: Array) -> Array:
        d = v.shape[0]
        return tabulated(lambda i: total(d, lambda j: self.matrix[i, j] * weights[i, j] * v[j]), d)


class FactoredHessian(NamedTuple):
    core: Array  # (r, r)
    factor: Array  # (r, d)
    diagonal_part: Array  # (d,)

    def dense(self) -> Array:
        r, d = self.factor.shape
        found = working(d, d)
        for i in span(d):
            mixed = self._core_times(self.factor.at(i, 1))
            for j in span(i + 1):
                entry = Variable(where(j.equals(i), self.diagonal_part[i], 0.0))
                for k in span(r):
                    entry += mixed[k] * self.factor[k, j]
                found[i, j] = found[j, i] = entry
        return found

    def diagonal(self) -> Array:
        def entry(i: Value) -> Value:
            return Hessian(self.core).along(self.factor.at(i, 1)) + self.diagonal_part[i]

        return tabulated(entry, *self.diagonal_part.shape)

    def along(self, v: Array) -> Value:
        r, d = self.factor.shape
        reduced = tabulated(lambda k: total(d, lambda i: self.factor[k, i] * v[i]), r)
        squares = total(d, lambda i: self.diagonal_part[i] * v[i] * v[i])
        return Hessian(self.core).along(reduced) + squares

    def weighted_product(self, weights: Array, v: Array) -> Array:
        """For `weights` that all paths share."""
        r, d = self.factor.shape
        found = tabulated(lambda i: self.diagonal_part[i] * v[i], d)
        for k in span(r):
            scaled = working(d)
            for i in span(d):
                scaled[i] = self.factor[k, i] * v[i]
            right = product(weights.entry, d, scaled)
            for i in span(d):
                left = Variable(0.0)
                for other in span(r):
                    left += self.core[other, k] * self.factor[other, i]
                found[i] += left * right[i]
        return found

    def _core_times(self, v: Array) -> Array:
        r = v.shape[0]
        return tabulated(lambda k: total(r, lambda j: self.core[k, j] * v[j]), r)


Gamma = Hessian | FactoredHessian


@dataclass
class Dense:
    core: Annotated[Array, "n d d"]

    def read(self, block: Block, size: Value) -> Hessian:
        """Of the first `size` coordinates."""
        return Hessian(block.read(self.core.leading(size, size)))

    def write(self, block: Block, hessian: FactoredHessian) -> None:
        _write(block, self.core, hessian.dense())


@dataclass
class Factored:
    core: Annotated[Array, "n r r"]
    factor: Annotated[Array, "n r d"]
    diagonal_part: Annotated[Array, "n d"]

    def read(self, block: Block, size: Value) -> FactoredHessian:
        parts = self.core, self.factor.leading(size), self.diagonal_part.leading(size)
        return FactoredHessian(*map(block.read, parts))

    def write(self, block: Block, hessian: FactoredHessian) -> None:
        for tensor, part in zip((self.core, self.factor, self.diagonal_part), hessian, strict=True):
            _write(block, tensor, part)


def _write(block: Block, tensor: Array, lanes: Array) -> None:
    for index in indices(lanes.shape):
        block.write(tensor, lanes[index], *index)
