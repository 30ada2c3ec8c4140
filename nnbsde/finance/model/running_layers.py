"""A statistic that observes the whole path, as one more dimension of the grid."""

import numpy as np
from numpy.typing import NDArray

from nnbsde.errors import InputError
from nnbsde.finance.terms.arrays import Array
from nnbsde.finance.terms.formula.values import Evaluator
from nnbsde.finance.terms.script.script import Running

_POINTS = 4  # of the polynomial between an average's layers; a line would add to its variance
_SHUFFLE = 7  # which spreads 16 points evenly over a square


class RunningLayers:
    """The first layer has today's value, and the others have the `levels`, in order."""

    def __init__(self, statistic: Running, today: float, spots: Array) -> None:
        self.statistic, way = statistic, statistic.way
        # A path that has reached a node, and not the next, has gone half a cell further on average.
        half = (spots[1] / spots[0]) ** (0.5 * abs(way))
        with np.errstate(all="ignore"):
            ends = [
                Evaluator([spots * f])(statistic.observed) + 0 * spots for f in (half, 1 / half)
            ]
        self._at_nodes = (np.maximum if way > 0 else np.minimum)(*ends)
        self.levels = np.unique(self._at_nodes)
        if not np.isfinite(self.levels).all() or len(self.levels) < _POINTS:
            raise InputError(
                "the finite-difference solver needs a statistic that moves with the spot"
            )
        self._all = np.append(today, self.levels)[:, None]
        is_passed = way * (self._at_nodes - self._all) > 0
        own = np.arange(len(self._all))[:, None]
        self._sources = np.where(is_passed, np.searchsorted(self.levels, self._at_nodes) + 1, own)

    def offsets(self, n_points: int) -> Array:
        """(levels + 1, n_points): where in its layer's cell each point of a spot's cell lies."""
        gaps = np.diff(self.levels)
        widths = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
        order = np.arange(n_points) * _SHUFFLE % n_points
        return np.outer(np.append(0, widths), (order + 0.5) / n_points - 0.5)

    def follow(self, values: Array, t: float, dt: float) -> None:
        """Over the step from `t`, in `values` (portfolios, layers, nodes)."""
        by_level = values.reshape(len(values), len(self._all), -1, values.shape[2])

        def from_layers(layers: NDArray[np.intp]) -> Array:
            return np.take_along_axis(by_level, layers[None, :, None], 1)

        if self.statistic.way:
            values[:] = from_layers(self._sources).reshape(values.shape)
        elif dt > 0:
            later = self._all + self.statistic.weight_of_step(t, dt) * (self._at_nodes - self._all)
            first = np.searchsorted(self.levels, later) - _POINTS // 2
            near = first.clip(0, len(self.levels) - _POINTS) + np.arange(_POINTS)[:, None, None]
            levels, total = self.levels[near], np.zeros_like(by_level)
            for i, layers in enumerate(near):
                others = np.delete(levels, i, 0)
                share = ((later - others) / (levels[i] - others)).prod(0)
                total += share[None, :, None] * from_layers(layers + 1)
            values[:] = total.reshape(values.shape)
