"""Reads a contract's correlations, and refuses bands that hold no valid matrix."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from nnbsde.errors import FieldError
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.arrays import Array
from nnbsde.finance.terms.assets import asset_index

MOST_ASSETS_WITH_UNCERTAIN_CORRELATION = 30  # each path then factors a matrix at every step
ROUNDING = 1e-7  # how far below zero a valid matrix's eigenvalue may lie
# (smallest eigenvalue aimed for, iterations allowed). A roomy matrix is the more useful, so
# those come first. The last try decides whether to refuse, so it is given the most time.
_SEARCHES = ((0.3, 200), (0.1, 200), (0.01, 200), (1e-3, 200), (0.0, 2000))


@dataclass(frozen=True)
class CorrelationBands:
    """Each pair's `low` and `high` (d, d), between which lies at least one valid matrix."""

    low: Array
    high: Array

    def among(self, assets: Sequence[int]) -> "CorrelationBands":
        pairs = np.ix_(assets, assets)
        return CorrelationBands(self.low[pairs], self.high[pairs])

    def stated(self) -> list[Any]:
        """As `read_correlation` takes them."""
        return np.stack([self.low, self.high], 2).tolist()


def read_correlation(correlation: Any, names: Sequence[str]) -> CorrelationBands:
    d, bands = len(names), _bands(correlation, names)
    if d > MOST_ASSETS_WITH_UNCERTAIN_CORRELATION and not np.array_equal(bands.low, bands.high):
        raise FieldError(
            "correlation",
            f": bands are limited to {MOST_ASSETS_WITH_UNCERTAIN_CORRELATION} assets; "
            f"with {d}, give each pair one number",
        )
    valid_matrix_between(bands.low, bands.high, np)
    return bands


def correlation_among(correlation: Any, names: Sequence[str], chosen: Sequence[int]) -> Any:
    """The stated `correlation` of all `names`, stated for the `chosen` ones alone."""
    return _bands(correlation, names).among(chosen).stated()


def _bands(correlation: Any, names: Sequence[str]) -> CorrelationBands:
    d = len(names)
    given: dict[tuple[int, int], tuple[float, float]] = {}
    entries: Iterator[tuple[int, int, Any]] = iter(())
    default = correlation
    if isinstance(correlation, Mapping):
        defaults = [value for key, value in correlation.items() if fields.folded(key) == "default"]
        default, entries = defaults[0] if defaults else 0, _named_pairs(correlation, names)
    elif isinstance(correlation, list | tuple) and any(
        isinstance(row, list | tuple) for row in correlation
    ):
        default, entries = 0, _matrix_entries(correlation, d)
    bounds = np.tile(np.array(_band(default, "correlation")), (d, d, 1))
    for i, j, value in entries:
        field = f"correlation of {names[i]} and {names[j]}"
        band = _band(value, field)
        if i == j and band != (1, 1):
            raise FieldError(field, " must be 1; name two different assets")
        if given.setdefault((min(i, j), max(i, j)), band) != band:
            raise FieldError(field, " is given twice, with different values; keep one")
        bounds[i, j] = bounds[j, i] = band
    bounds[range(d), range(d)] = 1
    return CorrelationBands(bounds[..., 0].copy(), bounds[..., 1].copy())


def _band(value: Any, field: str) -> tuple[float, float]:
    low, high = numbers.band(value, field, math.inf)
    if low < -1 or high > 1:
        raise FieldError(field, " must lie between -1 and 1; write 50% or 0.5 for a half")
    return low, high


def _named_pairs(pairs: Mapping[Any, Any], names: Sequence[str]) -> Iterator[tuple[int, int, Any]]:
    """From `A B: value` (or `A, B` or `A/B`) and from `A: {B: value}`."""
    assets = {fields.folded(name): name for name in names}
    listed: list[tuple[Sequence[Any], Any]]
    for key, value in pairs.items():
        if isinstance(value, Mapping):
            listed = [((key, other), entry) for other, entry in value.items()]
        elif fields.folded(key) == "default":
            continue
        else:
            parts = key if isinstance(key, tuple) else re.split(r" ?[,/] ?", fields.tidy(key))
            listed = [(parts if len(parts) == 2 else fields.tidy(key).split(), value)]
        for pair, entry in listed:
            if len(pair) != 2:
                raise FieldError(
                    "correlation", f": {key!r} must name two assets, as in 'ACME, BOLT'"
                )
            first, second = (asset_index(name, assets, "correlation") for name in pair)
            yield first, second, entry


def _matrix_entries(rows: Sequence[Any], d: int) -> Iterator[tuple[int, int, Any]]:
    if len(rows) != d or any(not isinstance(row, list | tuple) or len(row) != d for row in rows):
        raise FieldError(
            "correlation", f": a matrix needs {d} rows of {d}, in the order of the assets"
        )
    return ((i, j, entry) for i, row in enumerate(rows) for j, entry in enumerate(row))


def valid_matrix_between(low: Any, high: Any, library: ModuleType) -> Any:
    """A correlation matrix well inside the valid ones, or else an error.

    It is found by raising the eigenvalues and returning to the bands, in turn. `library` is
    numpy or torch, whichever `low` and `high` (d, d) belong to.
    """
    matrix = library.eye(len(low), dtype=low.dtype).clip(low, high)
    for margin, n_iterations in [(0.0, 1)] if (low == high).all() else _SEARCHES:
        for _ in range(n_iterations):
            values, vectors = library.linalg.eigh(matrix)
            if values[0] >= margin / 2 - ROUNDING / 10:
                return matrix
            lifted = (vectors * values.clip(min=margin + 1e-6)) @ vectors.T
            matrix = ((lifted + lifted.T) / 2).clip(low, high)
    raise FieldError(
        "correlation",
        ": no valid (positive semi-definite) matrix lies within these bounds; widen "
        f"them or move them towards zero. With {len(low)} assets, one correlation for all pairs "
        f"cannot be below {-1 / (len(low) - 1):.3g}",
    )
